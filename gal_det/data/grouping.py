"""Finding the samples that are related, and so must lie on one side of every split."""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gal_det.data import series
from gal_det.data.identity import identifying, marks_of, marks_of_names
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.labelled import LabelledImages
from gal_det.data.layout import Data
from gal_det.data.look_alikes import pairs_within
from gal_det.data.reading.paths import is_split_folder
from gal_det.data.split_checks import image_files
from gal_det.errors import UserError, some

if TYPE_CHECKING:
    from gal_det.data.tables.table import Table

log = logging.getLogger(__name__)

# Images that are searched for look-alikes, at most: each has to be decoded.
_MOST_TO_PART, _MOST_TO_CHECK = 20_000, 3000
_LARGEST_SHARE = (
    0.5  # of the samples in one found group; beyond it, the rest is too little to split
)

COPIES = "copies of one picture"
_SOURCES = "copies of one photograph, as their names before .rf. say"
_FRAMES = "frames of one recording"


class Ties(NamedTuple):
    """One reason for which samples belong together."""

    reason: str
    sets: list[list[int]]
    names: Sequence[str] = ()  # of the sets, where those have one that outlasts their members


@dataclass(frozen=True)
class Kinship:
    """The ties among the samples of several splits, which are counted through in turn."""

    marks: np.ndarray
    names: Sequence[str]  # of the samples
    ties: list[Ties]  # the closest first

    def group_ids(self, ties: Sequence[Ties] | None = None) -> np.ndarray:
        """Return a number for each sample's group. It follows from the name of the group's widest
        tie, or else from the content of its shortest-named member, so that it outlasts changes."""
        ties = self.ties if ties is None else ties
        groups = _connected(len(self.marks), (own for each in ties for own in each.sets))
        order = np.arange(len(groups))
        if self.names:
            order = np.lexsort((self.marks, np.char.str_len(self.names)))
        ids = self.marks[order][np.unique(groups[order], return_index=True)[1]]
        for each in ties:
            named = sorted(zip(each.names, each.sets, strict=False), reverse=True)
            places = np.array([groups[own[0]] for _, own in named], int)
            ids[places] = marks_of_names(name for name, _ in named)
        return ids[groups]

    def reasons(self, is_trained: np.ndarray, is_scored: np.ndarray) -> list[str]:
        """Return the reasons that tie samples which are scored to some that are trained on."""

        def is_parted(own: list[int]) -> bool:
            return bool(is_trained[own].any() and is_scored[own].any())

        return [each.reason for each in self.ties if any(map(is_parted, each.sets))]

    def splittable_ids(self, parts: int) -> tuple[np.ndarray, str]:
        """Return groups that can be split into so many parts, and which ties had to be given up."""
        for kept in range(len(self.ties), 0, -1):
            ids = self.group_ids(self.ties[:kept])
            sizes = np.unique(ids, return_counts=True)[1]
            if len(sizes) >= parts and sizes.max() <= max(_LARGEST_SHARE * len(ids), 1):
                break
        return ids, some(each.reason for each in self.ties[kept:] if each.sets)


def _connected(count: int, sets: Iterable[list[int]]) -> np.ndarray:
    """Number the samples' groups from 0, where sets that share a sample are one group."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    pairs = np.array([(own[0], other) for own in sets for other in own[1:]], int).reshape(-1, 2)
    links = coo_array((np.ones(len(pairs), bool), pairs.T), shape=(count, count))
    return connected_components(links, directed=False)[1]


def _by_name(reason: str, names: Iterable[str | None]) -> Ties:
    sets = defaultdict(list)
    for index, name in enumerate(names):
        if name:
            sets[name].append(index)
    return Ties(reason, [*sets.values()], [*sets])


def _equal(marks: np.ndarray) -> list[list[int]]:
    order = np.argsort(marks, kind="stable")
    is_repeated = marks[order[1:]] == marks[order[:-1]]
    return np.column_stack([order[:-1], order[1:]])[is_repeated].tolist()


def _matched(files: Sequence[str], pattern: str) -> list[str | None]:
    """Return what the pattern finds in each file's name, or in its path if it has a slash."""
    try:
        compiled = re.compile(pattern)
    except re.error as error:
        raise UserError(f"DATASETS.GROUP {pattern!r} is no regular expression: {error}.") from None
    texts = [Path(file).as_posix() if "/" in pattern else os.path.basename(file) for file in files]
    matches = list(map(compiled.search, texts))
    if not any(matches):
        example = f"such as {texts[0]}" if texts else "since these images are not files"
        raise UserError(f"DATASETS.GROUP {pattern!r} matches no file name, {example}.")
    if missed := [text for text, found in zip(texts, matches, strict=True) if not found]:
        log.warning("DATASETS.GROUP does not match %d names: %s", len(missed), some(missed, 2))
    return [found and "\0".join(found.groups("") or [found[0]]) for found in matches]


def _places(files: Sequence[str]) -> list[str]:
    """Return the folder that each file's name holds within, such as its class's or its video's.
    Folders that only name a split do not count."""

    def place(folder: str) -> str:
        own = (name for name in Path(folder).parts[:-3:-1] if name.lower() != "images")
        return next(("" if is_split_folder(name) else name for name in own), "")

    folders = [file.rpartition(os.sep)[0] for file in files]
    places = {folder: place(folder) for folder in set(folders)}
    return [places[folder] for folder in folders]


def _image_ties(files: Sequence[str], copies: list[list[int]], most_compared: int) -> list[Ties]:
    if not files:
        return [Ties(COPIES, copies)]
    if len(files) <= most_compared:
        copies = copies + [list(pair) for pair in pairs_within(files)]
    places = _places(files)
    sources = zip(places, series.photographs(files), strict=True)
    shots = dict(series.recordings(files, places))
    return [
        Ties(COPIES, copies),
        _by_name(_SOURCES, (name and f"{place}/{name}" for place, name in sources)),
        Ties(_FRAMES, [*shots.values()], [*shots]),
    ]


def _cells(table: "Table", column: str) -> list[str | None]:
    return [*table.canonical(table.find(column, "DATASETS.GROUP"))]


def kinship_of(parts: Sequence[Data], key: str, ignored: Sequence[str], is_parted: bool) -> Kinship:
    """Find the ties among all the splits' samples. A `key` says what the groups are, and then only
    copies count besides. If the set `is_parted` by us, its samples are known by their content, and
    more images are searched for look-alikes."""
    marks = np.arange(sum(map(len, parts)))
    if is_parted:
        columns = identifying(parts[0], ignored)
        marks = np.concatenate([marks_of(data, columns) for data in parts])
    reason = f"of one group by DATASETS.GROUP {key}"
    if not isinstance(parts[0], BoxSet | LabelledImages):
        cells = (cell for data in parts for cell in _cells(data, key))  # type: ignore[arg-type]
        stated = [_by_name(reason, cells)] if key else []
        return Kinship(marks, (), [Ties("equal rows", _equal(marks)), *stated])
    files = [file for data in parts for file in image_files(data)]
    files = files if len(files) == len(marks) else []
    ties = _image_ties(files, _equal(marks), _MOST_TO_PART if is_parted else _MOST_TO_CHECK)
    if key:
        ties = [ties[0], _by_name(reason, _matched(files, key))]
    return Kinship(marks, [file.rpartition(os.sep)[2] for file in files], ties)


def with_groups(parts: Sequence[Data], ids: np.ndarray) -> list[Data]:
    ends = np.cumsum([len(data) for data in parts])
    each = np.split(ids, ends[:-1])
    return [replace(data, group_ids=own) for data, own in zip(parts, each, strict=True)]
