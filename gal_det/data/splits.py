"""From the names and paths in a config to training, validation and test data."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from gal_det.data.discover import discover, resolve
from gal_det.data.layout import Data, Layout, Reader
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.reading.code_pages import reading_as
from gal_det.data.split_checks import check_splits, report_unused
from gal_det.errors import UserError, some

log = logging.getLogger(__name__)

D = TypeVar("D")

_SPLITS = ("train", "val", "test")


@dataclass(frozen=True)
class Sources:
    """Names or paths, each optionally followed by `#train`, `#val` or `#test`."""

    train: Sequence[str]
    val: Sequence[str] = ()
    test: Sequence[str] = ()
    val_fraction: float = 0.0
    test_fraction: float = 0.2
    seed: int = 0


@dataclass(frozen=True)
class Splits(Generic[D]):
    """A `BoxSet`, `LabelledImages` or `Table` each. `train` is None where only a test is read."""

    train: D
    val: D | None
    test: D


def _hold_out(data: Data, fraction: float, seed: int, role: str) -> tuple[Data, Data]:
    if len(data) < 2:
        raise UserError(f"One sample cannot be split into training and {role} data. Add more.")
    count = min(max(round(len(data) * fraction), 1), len(data) - 1)
    order = np.random.default_rng(seed).permutation(len(data))
    log.info(
        "No %s split: holding out %d of %d samples at random, with DATASETS.SPLIT_SEED %d",
        *(role, count, len(data), seed),
    )
    return data.subset(np.sort(order[count:])), data.subset(np.sort(order[:count]))


def split_entry(entry: str) -> tuple[str, str | None]:
    """`PATH#val` as its two parts."""
    name, _, split = entry.rpartition("#")
    return (
        (name, split) if split in _SPLITS and name and not Path(entry).exists() else (entry, None)
    )


def _reader(layout: Layout, name: str, split: str) -> Reader:
    if split not in layout.splits:
        raise UserError(f"{name} has no {split} split, only {some(layout.splits)}.")
    return layout.splits[split]


class _Library:
    """The data sets that a config names, each discovered once."""

    def __init__(self, task: str, options: ReadOptions, problems: Problems) -> None:
        self.task, self.options, self.problems = task, options, problems
        self._layouts: dict[str, Layout] = {}
        self._read: dict[str, dict[str, Data]] = {}

    def _layout(self, name: str) -> Layout:
        if name not in self._layouts:
            layout = discover(resolve(name), self.options)
            if layout.task != self.task:
                raise UserError(
                    f"{name} is data for {layout.task} ({layout.format}), but the config's TASK is"
                    f" {self.task}. Use one of the configs in {layout.task}/, or set"
                    " DATASETS.FORMAT."
                )
            splits = f", with the splits {some(layout.splits)}" if len(layout.splits) > 1 else ""
            log.info("%s: read as %s%s", name, layout.format, splits)
            self.problems.include(layout.problems)
            self._layouts[name] = layout
        return self._layouts[name]

    def read(self, entries: Sequence[str], *preferred: str) -> "Data | None":
        """All of them joined, or None. An entry that names no split gives a `preferred` one."""
        parts: list = []  # all of one kind
        for name, split in map(split_entry, entries):
            layout = self._layout(name)
            split = split or next(s for s in (*preferred, *layout.splits) if s in layout.splits)
            parts.append(_reader(layout, name, split)(self.options, self.problems))
            self._read.setdefault(name, {})[split] = parts[-1]
        return reduce(lambda a, b: a.join(b), parts) if parts else None

    def siblings(self, entries: Sequence[str], split: str) -> list[str]:
        """That split of each whole data set that has it."""
        whole = [entry for entry in entries if split_entry(entry)[1] is None]
        return [f"{entry}#{split}" for entry in whole if split in self._layout(entry).splits]

    def report_unused(self) -> None:
        for name, read in self._read.items():
            if len(read) == len(self._layouts[name].splits):
                report_unused(self._layouts[name].images, read.values(), self.problems)


def _evaluation_entries(sources: Sources, library: _Library) -> tuple[Sequence[str], Sequence[str]]:
    """For validation, and for the test."""
    if sources.test:
        return sources.val, sources.test
    val, test = (library.siblings(sources.train, split) for split in ("val", "test"))
    return (sources.val or val, test) if test else (sources.val, val)


def load_splits(
    sources: Sources, task: str, options: ReadOptions, *, test_only: bool = False
) -> Splits:
    """Splits that are not named come from the training set's own, or else are held out of it.
    A set with only `train` and `val` is tested on `val`."""
    if not sources.train and not (test_only and sources.test):
        raise UserError("No data set was given. Add --data PATH, or set DATASETS.TRAIN.")
    if task == "regression" and options.format == "auto":
        options = replace(options, wants_table=True)
    problems = Problems()
    library = _Library(task, options, problems)
    with reading_as(options.encoding):
        val_entries, test_entries = _evaluation_entries(sources, library)
        test = library.read(test_entries, "test", "val")
        train = None if test_only and test is not None else library.read(sources.train, "train")
        val = None if test_only else library.read(val_entries, "val")
    library.report_unused()
    check_splits({"train": train, "val": val, "test": test}, problems)
    problems.settle()
    for role, data in (("training", train), ("validation", val), ("test", test)):
        if data is not None and not len(data):
            raise UserError(f"The {role} split is empty.")
    return hold_out_missing(Splits(train, val, test), sources, test_only=test_only)


def hold_out_missing(splits: Splits, sources: Sources, *, test_only: bool = False) -> Splits:
    train, val, test = splits.train, splits.val, splits.test
    if test is None:
        train, test = _hold_out(train, sources.test_fraction, sources.seed, "test")
    if val is None and sources.val_fraction and not test_only:
        train, val = _hold_out(train, sources.val_fraction, sources.seed, "validation")
    return Splits(train, val, test)


def read_whole(
    entry: str, options: ReadOptions, problems: Problems
) -> tuple[Layout, dict[str, Data]]:
    """Every split of one data set; or the one after `#`, as `train`. Problems are left to tell."""
    name, only = split_entry(entry)
    with reading_as(options.encoding):
        layout = discover(resolve(name), options)
        problems.include(layout.problems)
        if only:
            return layout, {"train": _reader(layout, name, only)(options, problems)}
        splits = {s: layout.splits[s](options, problems) for s in _SPLITS if s in layout.splits}
    report_unused(layout.images, splits.values(), problems)
    check_splits(splits, problems)
    return layout, splits
