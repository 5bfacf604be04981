"""Warnings of columns that are probably not read as they were meant."""

import logging
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from gal_det.data.tables.cells import MISSING
from gal_det.data.tables.table import Table
from gal_det.errors import some

log = logging.getLogger(__name__)

_DATE_NAME = re.compile(r"(?i:(?<![a-z])(date|datum|fecha|day|time|when|dob))|Date|_at$|_on$")
_EXCEL_DAYS = 18_264, 54_789  # the years 1950 to 2049


def _alike(words: Sequence[str], plain: Callable[[str], str]) -> list[str]:
    """Return each set of words that have one plain form, as text."""
    sets = defaultdict(list)
    for word in words:
        sets[plain(word)].append(f"'{word}'")
    return [" and ".join(own) for own in sets.values() if len(own) > 1]


def _without_stops(word: str) -> str:
    """Return a word in ordinary letters, and without full stops that are no decimal points."""
    return re.sub(r"(?<!\d)[.。]|[.。](?!\d)", "", unicodedata.normalize("NFKC", word)).strip()


def doubt_column(table: Table, name: str, categories: Sequence[str]) -> None:
    if alike := _alike(categories, _without_stops):
        log.warning(
            "In '%s', some categories differ only by a full stop or by full-width letters, and are"
            " kept apart: %s. If they are the same, spell them alike.",
            *(name, some(alike, 3)),
        )
    if not categories and _DATE_NAME.search(name):
        first, last = _EXCEL_DAYS
        values = table.numbers(name)
        if first <= np.nanmin(values) and np.nanmax(values) <= last:
            log.warning(
                "'%s' seems to hold dates as Excel's serial numbers, such as %.0f, and is read as"
                " plain numbers. For calendar features, save them as dates like 2024-12-31.",
                *(name, np.nanmin(values)),
            )


def doubt_classes(table: Table, name: str, classes: Sequence[str]) -> None:
    doubt_column(table, name, classes)
    if alike := _alike(classes, str.casefold):
        log.warning(
            "In '%s', %s are different classes. DATASETS.EXACT_CLASSES False merges them.",
            *(name, some(alike, 3)),
        )
    for word in (each for each in classes if each.casefold() in MISSING):
        log.warning(
            "In '%s', '%s' is a class. If it means 'missing', list it in DATASETS.MISSING.",
            *(name, word),
        )
