"""What images' file names say of their origin: one photograph's copies, or a numbered series."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

_ROBOFLOW = re.compile(r"(.+)\.rf\.[0-9a-zA-Z]{8,}\.\w+")
_INNER_SUFFIX = re.compile(r"[_.](jpe?g|png|bmp|webp|tiff?)$", re.IGNORECASE)
_COMMON_NAME = re.compile(
    r"(?i)(images?|img|download|unnamed|untitled|photo|picture|frame|capture|maxresdefault)"
    r"(-\d{1,2}-)?"
)
_MOST_COPIES = 50  # that Roboflow makes of a photograph
_TIMES_USUAL = 4  # as many files as most photographs have: their name is one that many share
_NUMBERED = re.compile(r"(.*?)(\d{1,12})")
_NUMBER = re.compile(r"([0-9]{1,18})")
_MOST_NUMBERS = 8  # of a name; the last ones count
_MOST_SERIES = 500


def _source_of(file: str) -> str | None:
    found = _ROBOFLOW.fullmatch(os.path.basename(file)) if ".rf." in file else None
    return found and found[1]


def photographs(files: Sequence[str]) -> list[str | None]:
    """Return for each of Roboflow's files the name of the photograph that it was made from."""
    sources = list(map(_source_of, files))
    counts = Counter(filter(None, sources))
    if len(counts) < 2:
        return [None] * len(files)
    most = min(_TIMES_USUAL * np.percentile([*counts.values()], 75, method="lower"), _MOST_COPIES)
    telling = {
        name
        for name, count in counts.items()
        if count <= most and not _COMMON_NAME.fullmatch(_INNER_SUFFIX.sub("", name))
    }
    return [name if name in telling else None for name in sources]


class Series(NamedTuple):
    """Files whose names differ in one number alone."""

    name: str  # their folder, and their name without that number
    before: str  # the words in front of the number
    ending: str  # what follows it, with # for each further number
    files: dict[int, list[int]]  # by that number, ascending

    def members(self) -> list[int]:
        return [index for own in self.files.values() for index in own]

    def neighbours(self) -> list[tuple[int, int]]:
        return list(pairwise(own[0] for own in self.files.values()))


def _stem(file: str) -> str:
    return _INNER_SUFFIX.sub("", _source_of(file) or file.rpartition(os.sep)[2])


def _free_fields(names: Sequence[list[str]]) -> list[int]:
    """Return which of these split names' numbers vary by themselves. One that follows from an
    earlier one, as a tile's right edge does from its left, does not."""
    free: dict[int, tuple[str, ...]] = {}
    columns = list(zip(*names, strict=True))
    for field in range(1, len(columns), 2)[-_MOST_NUMBERS:]:
        own = columns[field]
        count = len(set(own))
        pairs = ((set(other), set(zip(own, other, strict=True))) for other in free.values())
        if count > 1 and not any(count == len(theirs) == len(both) for theirs, both in pairs):
            free[field] = own
    return [*free]


def _series_along(
    field: int, free: Sequence[int], place: str, names: Mapping[int, list[str]]
) -> Iterator[Series]:
    by_others = defaultdict[tuple[str, ...], dict[int, list[int]]](dict)
    for index, parts in names.items():
        others = tuple(parts[other] for other in free if other != field)
        by_others[others].setdefault(int(parts[field]), []).append(index)
    for files in by_others.values():
        if len(files) > 1:
            parts = names[files[min(files)][0]]
            name = f"{place}/{''.join(parts[:field] + parts[field + 1 :])}"
            ending = "#".join(parts[field + 1 :: 2])
            yield Series(name, parts[field - 1], ending, dict(sorted(files.items())))


def series_in(files: Sequence[str], places: Sequence[str]) -> list[Series]:
    """Return the series along every number of the names. Each is in one of the `places`."""
    by_words = defaultdict[tuple[str, ...], dict[int, list[str]]](dict)
    for index, file in enumerate(files):
        parts = _NUMBER.split(_stem(file))
        by_words[places[index], *parts[::2]][index] = parts
    found: list[Series] = []
    for (place, *_), names in by_words.items():
        free = _free_fields([*names.values()]) if len(names) > 1 else []
        for field in free:
            found += _series_along(field, free, place, names)
    return sorted(found, key=lambda series: series.name)


def series_by_last_number(files: Sequence[str], places: Sequence[str]) -> list[Series]:
    """Return the series that `DATASETS.VERSION 1` knows: the longest, of names that end in their
    number."""
    by_name = defaultdict[str, dict[int, list[int]]](dict)
    for index, file in enumerate(files):
        if found := _NUMBERED.fullmatch(_stem(file)):
            by_name[f"{places[index]}/{found[1]}"].setdefault(int(found[2]), []).append(index)
    longest = sorted(by_name, key=lambda name: -len(by_name[name]))[:_MOST_SERIES]
    return [Series(name, "", "", dict(sorted(by_name[name].items()))) for name in longest]
