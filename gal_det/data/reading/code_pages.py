"""Which encoding a text file is in, where it is not UTF-8 and does not say."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from gal_det.errors import UserError

log = logging.getLogger(__name__)

_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{4}|[\ufffd\u0192\u201a\u02c6\u2020\u2021]|[a-z][³¹][a-z]"
    r"|(?<![A-Za-z\d])(?!°[CF]|µ)[\xa1-\xff]{2,}(?![A-Za-z])"
)
_LONG = 200  # bytes outside ASCII, from which on a statistical detector is sure
_CYRILLIC = ("cp1251", "koi8_r", "cp866")
# The two-byte codes of each standard's everyday characters.
_EVERYDAY = {
    "gb18030": re.compile(rb"[\xb0-\xd7][\xa1-\xfe]"),
    "cp949": re.compile(rb"[\xb0-\xc8][\xa1-\xfe]"),
    "cp950": re.compile(rb"[\xa4-\xc6]."),
    "cp932": re.compile(rb"[\x82\x83\x88-\x98].|\x81\x5b"),
}


@dataclass
class _Reading:
    stated: str
    guessed: str = ""


_reading: ContextVar[_Reading | None] = ContextVar("reading", default=None)


@contextmanager
def reading_as(encoding: str) -> Iterator[None]:
    """Set the encoding of text files. Inside, text that is not UTF-8 has this encoding. With "auto"
    it is guessed once, so that a class name means the same in all of a data set's files."""
    outer = _reading.get()
    stated = "" if encoding == "auto" else encoding
    token = _reading.set(outer if outer and outer.stated == stated else _Reading(stated))
    try:
        yield
    finally:
        _reading.reset(token)


def stated_encoding() -> str:
    return reading.stated if (reading := _reading.get()) else ""


def _cyrillic_fit(text: str) -> float:
    """Rate how much this looks like Cyrillic words. Words are mostly small letters, and about two
    in five of those are vowels."""
    words = re.findall(r"[^\x00-\x7f]+", text)
    letters = "".join(words)
    sound = sum(len(word) for word in words if re.fullmatch(r"[А-ЯЁІЇЄ]?[а-яёіїєґ]+", word))
    capitals = sum(len(word) for word in words if re.fullmatch(r"[А-ЯЁ]+", word))
    vowels = len(re.findall(r"(?i)[аеёиоуыэюяії]", letters)) / len(letters)
    return (sound + 0.5 * capitals) / len(letters) * (0.95 if 0.2 <= vowels <= 0.6 else 0.6)


def _east_asian_fit(text: str, encoding: str) -> float:
    from charset_normalizer.constant import COMMON_CJK_CHARACTERS

    characters = re.findall(r"[^\x00-\x7f]", text)
    everyday = sum(bool(_EVERYDAY[encoding].fullmatch(c.encode(encoding))) for c in characters)
    common = sum(c in COMMON_CJK_CHARACTERS for c in characters) / len(characters)
    if encoding == "cp949":  # Hangul has half of Chinese's codes, so a long run of them is telling
        common = max(1 - 0.85 ** (len(characters) - 3), 0)
    return 0.85 * everyday / len(characters) + 0.15 * common


def _fit(sample: bytes, encoding: str) -> float:
    """Rate from 0 to 1 how much the sample looks like words in that encoding's languages."""
    try:
        text = sample.decode(encoding)
        return _cyrillic_fit(text) if encoding in _CYRILLIC else _east_asian_fit(text, encoding)
    except (UnicodeError, ZeroDivisionError):
        return 0.0


def _candidates(sample: bytes) -> list[str]:
    """Return the likeliest encoding, and any that are nearly as likely."""
    if not _NOT_WESTERN.search(sample.decode("cp1252", errors="replace")):
        return ["cp1252"]  # a detector cannot tell it from its neighbours by a few accents
    fits = {name: _fit(sample, name) for name in (*_EVERYDAY, *_CYRILLIC)}
    ranked = sorted(fits, key=fits.__getitem__, reverse=True)
    likely = [name for name in ranked if fits[name] > max(fits[ranked[0]] - 0.15, 0.6)]
    if likely and len(re.findall(rb"[\x80-\xff]", sample)) < _LONG:
        return likely
    from charset_normalizer import from_bytes

    found = [m.encoding for m in from_bytes(sample) if not m.encoding.startswith("utf")]
    return list(dict.fromkeys([*found[:1], *likely]))


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _example(sample: bytes, encoding: str) -> str:
    found = re.search(r"\w{0,12}[^\x00-\x7f]\w{0,12}", sample.decode(encoding, errors="replace"))
    return found[0] if found else ""


def guess(data: bytes, path: Path) -> str:
    """Guess an encoding. It says what it chose, and whether that is unsure."""
    reading = _reading.get() or _Reading("")
    lines = b" ".join(line for line in data.splitlines() if not line.isascii())
    found = re.finditer(rb"\w{0,20}[\x80-\xff][^\s\",;<>]{0,200}", lines)
    words = dict.fromkeys(word[0] for word in islice(found, 5000))  # a repeat is no more evidence
    sample = b" ".join(words)
    as_utf8 = sample.decode(errors="replace")
    valid = len(re.findall(r"[\xa0-\u017f]", as_utf8))
    if valid >= max(as_utf8.count("\ufffd"), 1) and not reading.guessed:
        line = data.decode(errors="replace").partition("\ufffd")[0].count("\n") + 1
        raise UserError(
            f"{path} is UTF-8, except for a byte in line {line}. Retype that line; or if it is in"
            " another encoding, name that in DATASETS.ENCODING."
        )
    if reading.guessed and _decodes(data, reading.guessed):
        return reading.guessed
    if not (candidates := _candidates(sample)):
        raise UserError(
            f"{path} is not text in any known encoding. Save it as UTF-8, or set DATASETS.ENCODING."
        )
    reading.guessed, *others = candidates
    rivals = ", ".join(f"{name} gives '{_example(sample, name)}'" for name in others)
    few = len(re.findall(rb"[\x80-\xff]", sample)) < 30
    doubt = " That guess is unsure." if few else ""
    if rivals:
        doubt = f" That guess is unsure: {rivals}."
    log.warning(
        "%s is not UTF-8; read as %s, which gives '%s'.%s If it looks wrong, set DATASETS.ENCODING"
        " or save it as UTF-8.",
        *(path, reading.guessed, _example(sample, reading.guessed), doubt),
    )
    return reading.guessed
