"""A font that has a text's characters. Without matplotlib, there is only Pillow's, for ASCII."""

from functools import cache, lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import cast

from PIL import ImageFont

from gal_det.errors import printable


@cache
def _default() -> str:
    import matplotlib

    return str(Path(matplotlib.get_data_path(), "fonts/ttf/DejaVuSans.ttf"))


@cache
def installed_fonts() -> list[str]:
    """List the fonts, plain sans-serif ones first. Fonts of last resort only draw signs for missing
    characters."""
    from matplotlib.font_manager import findSystemFonts

    paths = [path for path in findSystemFonts() if "lastresort" not in path.lower()]
    return sorted(paths, key=lambda p: ("bold" in p.lower(), "sans" not in p.lower(), p))


@lru_cache(maxsize=8)
def _characters(path: str) -> frozenset[int]:
    from matplotlib.ft2font import FT2Font

    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):
        return frozenset()
    return frozenset(font.get_charmap() if font.scalable else ())


@cache
def _file_with(characters: frozenset[int]) -> str | None:
    if not characters or characters <= _characters(_default()):
        return _default()
    wanted = characters | {ord("0")}
    return next((path for path in installed_fonts() if wanted <= _characters(path)), None)


def _file_for(text: str) -> str | None:
    return _file_with(frozenset(ord(character) for character in text if not character.isascii()))


def legible(text: str, number: int | None) -> str:
    """Return the text if a font has it; else the class's number, or without one, the text's
    escapes."""
    text = printable(text).replace("\n", " ")
    if text.isascii() or (find_spec("matplotlib") and _file_for(text)):
        return text
    return (
        text.encode("ascii", "backslashreplace").decode() if number is None else f"class {number}"
    )


@cache
def _sized(path: str, size: int) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(path, size)


def font_for(text: str, size: int) -> ImageFont.FreeTypeFont:
    if not find_spec("matplotlib"):
        return cast(ImageFont.FreeTypeFont, ImageFont.load_default(size))
    return _sized(_file_for(text) or _default(), size)


def font_family(text: str) -> str:
    """Return the same font, by the name that matplotlib knows it under."""
    from matplotlib.font_manager import FontProperties, fontManager

    path = _file_for(text) or _default()
    if path != _default():
        fontManager.addfont(path)  # its own list is cached, and may be older than the font
    return FontProperties(fname=path).get_name()
