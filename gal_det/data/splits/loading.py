"""From the names and paths in a config to training, validation and test data."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from gal_det.data.discovery.discover import discover_named
from gal_det.data.discovery.layout import Data, Layout, Reader
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.labelled import LabelledImages
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.reading.code_pages import reading_as
from gal_det.data.splits.background import read_background
from gal_det.data.splits.checks import check_splits, report_unused, with_one_orientation
from gal_det.data.splits.coverage import doubt_absent_classes, with_coverage
from gal_det.data.splits.identity import (
    Learned,
    digest_of,
    identifying,
    keypoint_digest,
    label_digest,
    marks_of,
)
from gal_det.data.splits.leaks import (
    related_to,
)
from gal_det.data.splits.partition import hold_out_missing
from gal_det.data.splits.renaming import renamed, report_unused_rules
from gal_det.data.splits.sources import SPLITS, Sources, Splits, as_one, by_name
from gal_det.errors import UserError, some

log = logging.getLogger(__name__)


def split_entry(entry: str) -> tuple[str, str | None]:
    """Return `PATH#val` as its two parts."""
    name, _, split = entry.rpartition("#")
    return (name, split) if split in SPLITS and name and not Path(entry).exists() else (entry, None)


def _reader(layout: Layout, name: str, split: str) -> Reader:
    if not (reader := layout.splits.get(split) or layout.unlisted.get(split)):
        raise UserError(f"{name} has no {split} split, only {some(layout.splits)}.")
    return reader


class _Part(NamedTuple):
    name: str  # of its data set
    data: Data


class _Library:
    """The data sets that a config names, each discovered once. The first table that shows a
    decimal mark settles that of later ones which could have either."""

    def __init__(self, task: str, options: ReadOptions, problems: Problems) -> None:
        self.task, self.options, self.problems = task, options, problems
        self._rules_used: set[str] = set()
        self.layouts: dict[str, Layout] = {}
        self._read: dict[str, dict[str, Data]] = {}

    def _layout(self, name: str) -> Layout:
        if name not in self.layouts:
            layout = discover_named(name, self.options)
            if layout.task != self.task:
                raise UserError(
                    f"{name} is data for {layout.task} ({layout.format}), but the config's TASK is"
                    f" {self.task}. Use one of the configs in {layout.task}/, or set"
                    " DATASETS.FORMAT."
                )
            splits = f", with the splits {some(layout.splits)}" if len(layout.splits) > 1 else ""
            log.info("%s: read as %s%s", name, layout.format, splits)
            self.problems.include(layout.problems)
            self.layouts[name] = layout
        return self.layouts[name]

    def read(self, entries: Sequence[str], *preferred: str) -> list[_Part]:
        """Read the entries. One that names no split gives a `preferred` one."""
        parts = []
        for name, split in map(split_entry, entries):
            layout = self._layout(name)
            split = split or next(s for s in (*preferred, *layout.splits) if s in layout.splits)
            data = _reader(layout, name, split)(self.options, self.problems)
            self._read.setdefault(name, {})[split] = data
            if not (isinstance(data, BoxSet | LabelledImages) or self.options.trained_decimal):
                self.options = replace(self.options, trained_decimal=data.decimal_name)
            parts.append(_Part(name, renamed(data, self.options.rename, self._rules_used)))
        return parts

    def siblings(self, entries: Sequence[str], split: str) -> list[str]:
        """Return that split of each whole data set that has it."""
        whole = [entry for entry in entries if split_entry(entry)[1] is None]
        return [f"{entry}#{split}" for entry in whole if split in self._layout(entry).splits]

    def report_unused(self) -> None:
        report_unused_rules(self.options.rename, self._rules_used, self.problems)
        for name, read in self._read.items():
            if len(read) == len(self.layouts[name].splits):
                report_unused(self.layouts[name].images, read.values(), self.problems)


def _evaluation_entries(sources: Sources, library: _Library) -> tuple[Sequence[str], Sequence[str]]:
    """Return the entries for validation, and for the test."""
    if sources.test:
        return sources.val, sources.test
    val, test = (library.siblings(sources.train, split) for split in ("val", "test"))
    return (sources.val or val, test) if test else (sources.val, val)


def _joined(roles: Sequence[list[_Part]], sources: Sources, problems: Problems) -> list:
    """Join the parts of train, val and test, or give None for a split that has none. Where sets
    are merged, each image keeps which classes it is labelled for."""
    sets = defaultdict(list)
    for name, data in chain.from_iterable(roles):
        if isinstance(data, BoxSet):
            sets[name].append(data)
    entries = sources.train, sources.val, sources.test
    is_merged = any(len({split_entry(entry)[0] for entry in own}) > 1 for own in entries)
    if is_merged and sources.labelled == "declared":
        doubt_absent_classes({name: sets[name] for name, _ in roles[0]}, problems)

    def covered(part: _Part) -> Data:
        if not isinstance(part.data, BoxSet):
            return part.data
        if sources.labelled == "all":
            return replace(part.data, labelled_for=None)
        if is_merged or sources.is_added:
            return with_coverage(part.data, sets[part.name], sources.labelled)
        return part.data

    return [as_one(map(covered, own)) if own else None for own in roles]


def _background(
    sources: Sources, splits: Sequence[object], options: ReadOptions, problems: Problems
) -> BoxSet | None:
    if not sources.background:
        return None
    labelled = [data for data in splits if isinstance(data, BoxSet)]
    if not labelled:
        raise UserError("DATASETS.BACKGROUND is for detection. For a classifier, make it a class.")
    return read_background(sources.background, labelled, options, problems)


class Given(NamedTuple):
    """The splits that a config names, before any is held out."""

    splits: Splits
    layouts: Mapping[str, Layout]  # by the sets' names
    tests_on_val: bool


def read_given(
    sources: Sources,
    task: str,
    options: ReadOptions,
    problems: Problems,
    *,
    test_only: bool = False,
) -> Given:
    """Read and check the splits that there are. Problems are left to tell."""
    if not sources.train and not (test_only and sources.test):
        raise UserError("No data set was given. Add --data PATH, or set DATASETS.TRAIN.")
    if task == "regression" and options.format == "auto":
        options = replace(options, wants_table=True)
    library = _Library(task, options, problems)
    with reading_as(options.encoding):
        val_entries, test_entries = _evaluation_entries(sources, library)
        trained = [] if test_only and test_entries else library.read(sources.train, "train")
        tested = library.read(test_entries, "test", "val")
        validated = [] if test_only else library.read(val_entries, "val")
    train, val, test = _joined([trained, validated, tested], sources, problems)
    library.report_unused()
    tests_on_val = val is None and all(entry.endswith("#val") for entry in test_entries)
    if test_only or not sources.folds:
        check_splits({"train": train, "val": val, "test": test}, problems)
    train, val, test = with_one_orientation([train, val, test])
    for role, data in (("training", train), ("validation", val), ("test", test)):
        if data is not None and not len(data) and not problems.errors:
            problems.settle()
            raise UserError(f"The {role} split is empty.")
    background = _background(sources, [train, val, test], options, problems)
    splits = Splits(train, val, test, doubts=problems.doubts, background=background)
    return Given(splits, library.layouts, tests_on_val)


def load_splits(
    sources: Sources, task: str, options: ReadOptions, *, test_only: bool = False
) -> Splits:
    """Read the splits. Splits that are not named come from the training set's own, or else are held
    out of it. A set with only `train` and `val` is tested on `val`."""
    problems = Problems()
    given = read_given(sources, task, options, problems, test_only=test_only)
    problems.settle()
    return hold_out_missing(given.splits, sources, test_only=test_only)


def _doubts_of_learned(splits: Splits, learned: Learned) -> Iterator[str]:
    for name, data in by_name(splits).items():
        if name == "train":
            continue
        is_learned = learned.among(data) & (name not in splits.held_out)
        if is_learned.any():
            yield (
                f"The model was trained on {is_learned.sum():,} of the {len(data):,} {name}"
                " samples, which flatters its score."
            )
        is_related = learned.related_among(data) & ~is_learned
        if splits.train is None and is_related.any():
            yield (
                f"{is_related.sum():,} of the {len(data):,} {name} samples are related to samples"
                " that the model was trained on, which flatters its score."
            )


def remembered(splits: Splits, sources: Sources, *, tells: bool = True) -> Splits:
    """Add what a model will have learned after training. It `tells` of samples in the set's own
    splits that the model has learned already."""
    learned = sources.learned
    doubts = list(_doubts_of_learned(splits, learned)) if tells else []
    for doubt in doubts:
        log.warning("%s", doubt)
    splits = replace(splits, doubts=(*doubts, *splits.doubts))
    if splits.train is None:
        return replace(splits, learned=learned)
    columns = identifying(splits.train, sources.ignored)
    named = by_name(splits)
    marks = {name: marks_of(data, columns) for name, data in named.items()}
    learned = learned.and_also(marks["train"], columns)
    if isinstance(splits.train, BoxSet):
        learned = replace(learned, set_aside=marks["train"][splits.train.is_set_aside])
    for name in () if splits.fold else named.keys() - {"train"}:
        is_related = related_to(named[name], splits.train)
        learned = learned.related_to(marks[name][is_related], columns)
    digests = {name: label_digest(data, marks[name]) for name, data in named.items()}
    if isinstance(splits.train, BoxSet) and splits.train.extras:
        digests["keypoints"] = keypoint_digest(splits.train)
    return replace(splits, learned=learned, digest=digest_of(marks["train"]), label_digests=digests)


def read_whole(
    entry: str, options: ReadOptions, problems: Problems
) -> tuple[Layout, dict[str, Data]]:
    """Read every split of one data set; or the one after `#`, as `train`. Problems are left to
    tell."""
    name, only = split_entry(entry)
    used = set[str]()
    with reading_as(options.encoding):
        layout = discover_named(name, options)
        problems.include(layout.problems)
        if only:
            splits = {"train": _reader(layout, name, only)(options, problems)}
        else:
            splits = {s: layout.splits[s](options, problems) for s in SPLITS if s in layout.splits}
            report_unused(layout.images, splits.values(), problems)
    splits = {split: renamed(data, options.rename, used) for split, data in splits.items()}
    splits = dict(zip(splits, with_one_orientation([*splits.values()]), strict=True))
    report_unused_rules(options.rename, used, problems)
    check_splits(splits, problems)
    return layout, splits
