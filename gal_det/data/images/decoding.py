"""What Pillow alone gets wrong or refuses: more than 8 bits, HEIC, and JPEGs with a cut tail."""

import io
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

import numpy as np
from PIL import Image, UnidentifiedImageError

from gal_det.pipeline.preprocessing import Levels

_END_OF_JPEG = b"\xff\xd9"
_MOST_LOST = 0.02  # of a cut JPEG's pixels, besides its last block
# Pillow hands some others to programs, which bytes from a stranger must not reach.
_PLAIN_FORMATS = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "GIF", "PPM", "JPEG2000", "AVIF")
_OUTLIERS = 0.05  # percent of an image's values at either end, such as hot pixels


class InMemory(str):
    """An image file's content, in the place of a path. Its text only names it in messages."""

    content: bytes
    file_name: str | None

    @classmethod
    def of(cls, content: bytes, file_name: str | None = None) -> Self:
        image = cls(file_name or "(in memory)")
        image.content, image.file_name = content, file_name
        return image


def open_image(path: str) -> Image.Image:
    if isinstance(path, InMemory):
        try:
            return Image.open(io.BytesIO(path.content), formats=_PLAIN_FORMATS)
        except UnidentifiedImageError:
            raise OSError(f"it is none of {', '.join(_PLAIN_FORMATS)}") from None
    try:
        return Image.open(path)
    except UnidentifiedImageError:
        if not path.lower().endswith((".heic", ".heif")):
            raise
    try:
        from pillow_heif import register_heif_opener
    except ImportError:
        raise OSError("HEIC needs `pip install pillow-heif`, or convert it to JPEG") from None
    register_heif_opener()
    return Image.open(path)


def without_tail(path: str, opened: Image.Image, error: OSError) -> Image.Image:
    """Read a JPEG that lacks its end marker and next to nothing else, and raise `error` for any
    other. What is lost shows as the pixels that depend on the bytes put in the place of the
    missing."""
    if opened.format not in ("JPEG", "MPO"):
        raise error
    content = path.content if isinstance(path, InMemory) else Path(path).read_bytes()
    data = content.rstrip(b"\xff")  # half a marker
    plain = Image.open(io.BytesIO(data + _END_OF_JPEG))
    filler = np.random.default_rng(0).integers(255, size=plain.width * plain.height, dtype=np.uint8)
    filled = Image.open(io.BytesIO(data + filler.tobytes() + _END_OF_JPEG))
    a, b = (np.asarray(image.convert("L"), dtype=np.int16) for image in (plain, filled))
    if (np.abs(a - b) > 4).sum() > _MOST_LOST * a.size + 16 * 16:
        raise error
    return plain


def _raw_mode(tile: Any) -> str:
    return str(tile.args[0] if isinstance(tile.args, tuple) else tile.args)


def _low_bytes(image: Any) -> np.ndarray:
    """Read the low bytes. Pillow keeps the high byte of 16-bit colour. Told the other byte order,
    it keeps the low."""

    def swapped(tile: Any) -> Any:
        mode = _raw_mode(tile)
        mode = mode[:-1] + ("L" if mode.endswith("B") else "B")
        return tile._replace(args=(mode, *tile.args[1:]) if isinstance(tile.args, tuple) else mode)

    with Image.open(image.filename or image.fp) as again:
        again.seek(image.tell())
        again.tile = [swapped(tile) for tile in again.tile]
        return np.asarray(again)


def deep_values(image: Image.Image, *, colour: bool) -> np.ndarray | None:
    """Return the pixels of an image with more than 8 bits, or else None. 16-bit `colour` can be had
    only from a file that is not yet loaded."""
    if image.mode.startswith("I") or image.mode == "F":
        return np.asarray(image)
    tiles = getattr(image, "tile", None)
    if (
        colour
        and tiles
        and getattr(image, "fp", None)
        and re.fullmatch(r"RGB[AX]?;16[BLN]", _raw_mode(tiles[0]))
    ):
        low = _low_bytes(image)
        return (np.asarray(image).astype(np.uint16) << 8 | low)[..., :3]
    return None


def as_eight_bits(values: np.ndarray, levels: Levels | None) -> np.ndarray:
    """Scale to 8 bits. Without `levels`, integers run to 65,535 and floats to 1 or 255."""
    scaled = np.nan_to_num(values.astype(np.float32))
    top = 65535 if values.dtype.kind != "f" else 1 if scaled.max() <= 1 else 255
    low, high = levels or (0, top)
    return ((scaled - low) * (255 / (high - low))).round().clip(0, 255).astype(np.uint8)


def used_levels(images: Iterable[np.ndarray | None]) -> Levels | None:
    """Return the range that these images' values use; None if they all have 8 bits."""
    ends = []
    for values in images:
        if values is not None and (finite := values[np.isfinite(values)]).size:
            ends.append(np.percentile(finite, [0, _OUTLIERS, 100 - _OUTLIERS, 100]))
    if not ends:
        return None
    least, low, _, _ = np.min(ends, axis=0)
    _, _, high, most = np.max(ends, axis=0)
    low, high = (low, high) if high > low else (least, most)
    return (float(low), float(high)) if high > low else None
