"""Which encoding a text file is in, where it is not UTF-8 and does not say."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from gal_det.errors import UserError

log = logging.getLogger(__name__)

# On a few accented words, chardet takes Western text for Central European a third of the time. So
# it is asked only about text that does not look Western.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{4}|[\ufffd\u0192\u201a\u02c6\u2020\u2021]|[a-z][³¹][a-z]"
    r"|(?<![A-Za-z\d])(?!°[CF]|µ)[\xa1-\xff]{2,}(?![A-Za-z])"
)
_CODE_PAGES = (*(f"cp{number}" for number in range(1250, 1258)), "cp866", "koi8_r")
_CODE_PAGES += ("cp932", "cp949", "big5", "gb18030", "euc_jp", "iso8859_2")
_SURE = 0.5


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


def _check_not_utf8(data: bytes, path: Path) -> None:
    text = data.decode(errors="replace")
    if len(re.findall(r"[\xa0-\u017f]", text)) >= max(text.count("\ufffd"), 1):
        line = text.partition("\ufffd")[0].count("\n") + 1
        raise UserError(
            f"{path} is UTF-8, except for a byte in line {line}. Retype that line; or if it is in"
            " another encoding, name that in DATASETS.ENCODING."
        )


def guess(data: bytes, path: Path) -> str:
    """Guess a code page. It says what it chose, and whether that is unsure."""
    import chardet

    reading = _reading.get() or _Reading("")
    if reading.guessed:
        with suppress(UnicodeDecodeError):
            data.decode(reading.guessed)
            return reading.guessed
    _check_not_utf8(data, path)
    found = re.finditer(rb"\w{0,20}[\x80-\xff][^\s\",;<>]{0,200}", data)
    sample = b" ".join(dict.fromkeys(word[0] for word in islice(found, 5000)))
    is_western = not _NOT_WESTERN.search(sample.decode("cp1252", errors="replace"))
    detected = chardet.detect(sample, include_encodings=["cp1252"] if is_western else _CODE_PAGES)
    reading.guessed = detected["encoding"] or "cp1252"
    log.warning(
        "%s is not UTF-8. It is read as %s, which gives '%s'.%s If that looks wrong, set"
        " DATASETS.ENCODING or save the file as UTF-8.",
        *(path, reading.guessed, sample.decode(reading.guessed, errors="replace")[:24]),
        " That guess is unsure." if detected["confidence"] < _SURE else "",
    )
    return reading.guessed
