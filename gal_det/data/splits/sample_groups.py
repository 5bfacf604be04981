"""Finding the samples that are related, and so must lie on one side of every split."""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from gal_det.data.discovery.layout import Data
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.labelled import LabelledImages
from gal_det.data.images.thumbnails import SIDE, thumbnails
from gal_det.data.reading.paths import is_split_folder
from gal_det.data.splits import series
from gal_det.data.splits.checks import image_files
from gal_det.data.splits.identity import identifying, marks_of, marks_of_names
from gal_det.data.splits.near_duplicates import LookAlikes
from gal_det.data.splits.recordings import Named, Neighbours
from gal_det.errors import UserError, some

if TYPE_CHECKING:
    from gal_det.data.tables.table import Table

log = logging.getLogger(__name__)

_MOST_SEARCHED_IN_VERSION_1 = 20_000  # images, for look-alikes
LARGEST_SHARE = 0.5  # of the samples; a larger group is never held out
_LEAST_REST = 0.05  # of the samples, that must lie outside such a group to split the set

COPIES = "copies of one picture"
_SOURCES = "copies of one photograph, as their names before .rf. say"
_FRAMES = "frames of one recording"
_TILES = "tiles of one scene"


class Ties(NamedTuple):
    """One reason for which samples belong together."""

    reason: str
    sets: list[list[int]]
    names: Sequence[str] = ()  # of the sets, where those have one that outlasts their members

    @classmethod
    def of_named(cls, reason: str, named: Sequence[Named]) -> "Ties":
        return cls(reason, [own for _, own in named], [name for name, _ in named])

    def outside(self, is_freed: np.ndarray) -> "Ties":
        """Return the ties without the sets of these samples."""
        kept = [row for row, own in enumerate(self.sets) if not is_freed[own[0]]]
        names = [self.names[row] for row in kept if self.names]
        return Ties(self.reason, [self.sets[row] for row in kept], names)


@dataclass(frozen=True)
class SampleGroups:
    """The ties among the samples of several splits, which are counted through in turn."""

    marks: np.ndarray
    names: Sequence[str]  # of the samples
    ties: list[Ties]  # the closest first
    version: int  # see `DATASETS.VERSION`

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

    def _can_split(self, sizes: np.ndarray, parts: int) -> bool:
        total = sizes.sum()
        is_even = sizes.max() <= max(LARGEST_SHARE * total, 1)
        has_rest = len(sizes) > parts and total - sizes.max() >= _LEAST_REST * total
        return len(sizes) >= parts and (is_even or (has_rest and self.version > 1))

    def splittable_ids(self, parts: int) -> tuple[np.ndarray, str]:
        """Return groups that can be split into so many parts, and which ties had to be given up.
        Where one group is in the way, only its own ties are."""
        ids = self.group_ids()
        groups, sizes = np.unique(ids, return_counts=True)
        is_freed = ids == groups[sizes.argmax()]
        if len(groups) < parts or self.version == 1:
            is_freed[:] = True
        kept = len(self.ties)
        while kept > 1 and not self._can_split(np.unique(ids, return_counts=True)[1], parts):
            kept -= 1
            others = (each.outside(is_freed) for each in self.ties[kept:])
            ids = self.group_ids([*self.ties[:kept], *others])
        given_up = (each for each in self.ties[kept:] if any(is_freed[x[0]] for x in each.sets))
        return ids, some(each.reason for each in given_up)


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


def _image_ties(files: Sequence[str], copies: list[list[int]], version: int) -> list[Ties]:
    if len(files) < 2:
        return [Ties(COPIES, copies)]
    pixels = thumbnails(files).pixels
    if version > 1 or len(files) <= _MOST_SEARCHED_IN_VERSION_1:
        copies = copies + [list(pair) for pair in LookAlikes(files, pixels).pairs()]
    places = _places(files)
    sources = zip(places, series.photographs(files), strict=True)
    named = _by_name(_SOURCES, (name and f"{place}/{name}" for place, name in sources))
    tiles: list = []
    if version == 1:
        neighbours = Neighbours(pixels, np.arange(len(files)))
        found = filter(neighbours.is_recording, series.series_by_last_number(files, places))
        frames = [shot for each in found for shot in neighbours.shots(each)]
    else:
        neighbours = Neighbours(pixels, np.lexsort(pixels[:, SIDE // 2].T))
        frames, tiles = neighbours.recordings_and_scenes(series.series_in(files, places))
    return [
        Ties(COPIES, copies),
        named,
        Ties.of_named(_TILES, tiles),
        Ties.of_named(_FRAMES, frames),
    ]


def _by_column(reason: str, parts: Sequence["Table"], column: str) -> Ties:
    names = (table.canonical(table.find(column, "which groups the rows")) for table in parts)
    return _by_name(reason, chain.from_iterable(names))


def _row_ties(parts: Sequence["Table"], key: str, reason: str) -> list[Ties]:
    if key:
        parts[0].find(key, "DATASETS.GROUP")
        return [_by_column(reason, parts, key)]
    owners = parts[0].ids.of_owners if parts[0].ids else ()
    shared = (name for name in owners if all(name in table.columns for table in parts))
    ties = [_by_column(f"rows of one {name}", parts, name) for name in shared]
    return sorted(ties, key=lambda each: -len(each.sets))


def sample_groups_of(
    parts: Sequence[Data], key: str, ignored: Sequence[str], version: int
) -> SampleGroups:
    """Find the ties among all the splits' samples. A `key` says what the groups are, and then only
    copies count besides."""
    columns = identifying(parts[0], ignored)
    if not isinstance(parts[0], BoxSet | LabelledImages):
        tables = cast(Sequence["Table"], parts)
        columns = tuple(name for name in columns if all(table.has(name) for table in tables))
    marks = np.concatenate([marks_of(data, columns) for data in parts])
    reason = f"of one group by DATASETS.GROUP {key}"
    if not isinstance(parts[0], BoxSet | LabelledImages):
        ties = [Ties("equal rows", _equal(marks)), *_row_ties(tables, key, reason)]
        return SampleGroups(marks, (), ties, version)
    files = [file for data in parts for file in image_files(data)]
    files = files if len(files) == len(marks) else []
    ties = _image_ties(files, _equal(marks), version)
    if key:
        ties = [ties[0], _by_name(reason, _matched(files, key))]
    return SampleGroups(marks, [file.rpartition(os.sep)[2] for file in files], ties, version)


def with_groups(parts: Sequence[Data], ids: np.ndarray) -> list[Data]:
    ends = np.cumsum([len(data) for data in parts])
    each = np.split(ids, ends[:-1])
    return [replace(data, group_ids=own) for data, own in zip(parts, each, strict=True)]
