"""From the names and paths in a config to training, validation and test data."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import chain
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from gal_det.data import holding_out
from gal_det.data.background import is_held_out, read_background
from gal_det.data.coverage import doubt_absent_classes, with_coverage
from gal_det.data.discover import discover_named
from gal_det.data.grouping import Kinship, kinship_of, with_groups
from gal_det.data.identity import Learned, digest_of, identifying, label_digest, marks_of
from gal_det.data.images.boxes import BoxSet
from gal_det.data.layout import Data, Layout, Reader
from gal_det.data.leaks import (
    doubt_few_groups,
    doubt_given_splits,
    doubt_repeated_ids,
    related_to_training,
)
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.reading.code_pages import reading_as
from gal_det.data.renaming import renamed, report_unused_rules
from gal_det.data.split_checks import check_splits, report_unused, with_one_orientation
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
    by_content: bool = False  # else a sample's position decides whether it is held out
    ignored: Sequence[str] = ()  # a table's columns that say nothing of a row
    learned: Learned = field(default_factory=Learned)  # by the model already; never held out
    folds: int = 0
    fold: int = 0  # the one that is tested on; 0 trains on all
    by_group: bool = False  # related samples stay on one side
    group: str = ""  # a table's column, or a pattern on file names
    targets: Sequence[str] = ()  # a table's
    labelled: str = "all"  # which classes a merged set is labelled for
    is_added: bool = False  # to a model's classes, so even one set has only its own
    background: Sequence[str] = ()


@dataclass(frozen=True)
class Splits(Generic[D]):
    """A `BoxSet`, `LabelledImages` or `Table` each. `train` is None where only a test is read."""

    train: D
    val: D | None
    test: D
    held_out: tuple[str, ...] = ()  # which of them were taken from the training set
    fold: tuple[str, np.ndarray] | None = None  # the whole set's digest, and the rows tested on
    learned: Learned = field(default_factory=Learned)  # with the training split, once `remembered`
    digest: str = ""  # of the training split, likewise
    doubts: tuple[str, ...] = ()  # of the test score
    label_digests: Mapping[str, str] = field(default_factory=dict)  # by split, once `remembered`
    background: BoxSet | None = None  # until it is shared out among the others


def as_one(parts: Iterable) -> Data:
    """Join parts that are all of one kind."""
    return reduce(lambda a, b: a.join(b), parts)


def _parted(data: Data, held: np.ndarray) -> tuple[Data, Data]:
    return data.subset(np.flatnonzero(~held)), data.subset(np.flatnonzero(held))


def _is_free(data: Data, sources: Sources) -> np.ndarray:
    """Tell which samples may be held out: those of groups that the model has learned none of."""
    is_learned = sources.learned.among(data)
    if data.group_ids is None:
        return ~is_learned
    return ~np.isin(data.group_ids, data.group_ids[is_learned])


def _hold_out(data: Data, fraction: float, role: str, sources: Sources) -> tuple[Data, Data]:
    if len(data) < 2:
        raise UserError(f"One sample cannot be split into training and {role} data. Add more.")
    is_free = _is_free(data, sources)
    if sources.by_content:
        columns = identifying(data, sources.ignored)
        held = holding_out.by_content(data, columns, is_free, fraction, sources.seed, role)
    else:
        held = holding_out.by_position(len(data), fraction, sources.seed) & is_free
    if not held.any():
        raise UserError(
            f"The model was trained on every sample that could be held out as {role} data. Give"
            " others as DATASETS.TEST, or add new ones."
        )
    groups = len(data) if data.group_ids is None else len(np.unique(data.group_ids))
    how = f" by their {groups:,} groups" if groups < len(data) else ""
    log.info(
        "No %s split: holding out %d of %d samples at random%s, with DATASETS.SPLIT_SEED %d",
        *(role, held.sum(), len(data), how, sources.seed),
    )
    return _parted(data, held)


def _folded(splits: Splits, sources: Sources) -> Splits:
    """Pool all splits, and cut out the fold."""
    whole = as_one(by_name(splits).values())
    columns = identifying(whole, sources.ignored)
    folds = holding_out.fold_of(whole, columns, sources.folds, sources.seed)
    held = (folds == sources.fold) & _is_free(whole, sources)
    fold = digest_of(marks_of(whole, columns)), np.flatnonzero(held)
    if sources.fold and not held.any():
        raise UserError(f"The starting weights were trained on all of fold {sources.fold}.")
    train, test = _parted(whole, held) if sources.fold else (whole, whole)
    return Splits(train, None, test, ("test",), fold)


def split_entry(entry: str) -> tuple[str, str | None]:
    """Return `PATH#val` as its two parts."""
    name, _, split = entry.rpartition("#")
    return (
        (name, split) if split in _SPLITS and name and not Path(entry).exists() else (entry, None)
    )


def _reader(layout: Layout, name: str, split: str) -> Reader:
    if not (reader := layout.splits.get(split) or layout.unlisted.get(split)):
        raise UserError(f"{name} has no {split} split, only {some(layout.splits)}.")
    return reader


class _Part(NamedTuple):
    name: str  # of its data set
    data: Data


class _Library:
    """The data sets that a config names, each discovered once."""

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
        tested = library.read(test_entries, "test", "val")
        trained = [] if test_only and tested else library.read(sources.train, "train")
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


def by_name(splits: Splits) -> dict[str, Data]:
    return {name: data for name in _SPLITS if (data := getattr(splits, name)) is not None}


def _group_ids(kinship: Kinship, sources: Sources, parts: int, problems: Problems) -> np.ndarray:
    """Return groups that can be split into so many parts, or say why there are none."""
    if sources.group:
        ids = kinship.group_ids()
        if (count := len(np.unique(ids))) < parts:
            raise UserError(
                f"DATASETS.GROUP {sources.group} gives too few groups to split: {count}, where"
                f" {parts} are needed. Add data of other groups, or give DATASETS.TEST."
            )
        return ids
    ids, given_up = kinship.splittable_ids(parts)
    if given_up:
        what = "There are too few groups to split, so related samples lie on both sides"
        problems.doubt(f"{what}, which flatters the score. Add unrelated ones", given_up)
    return ids


def _grouped(splits: Splits, sources: Sources, parts: int, problems: Problems) -> Splits:
    """Give each sample its group, for a training set that is to be split into so many parts."""
    named = by_name(splits)
    kinship = kinship_of([*named.values()], sources.group, sources.ignored, is_parted=parts > 1)
    if not sources.folds:
        doubt_given_splits(named, kinship, problems)
    ids = _group_ids(kinship, sources, parts, problems) if parts > 1 else kinship.group_ids()
    grouped = dict(zip(named, with_groups([*named.values()], ids), strict=True))
    return Splits(grouped["train"], grouped.get("val"), grouped.get("test"))


def _with_held_out(splits: Splits, sources: Sources, test_only: bool) -> Splits:
    train, val, test, held = splits.train, splits.val, splits.test, []
    if test is None:
        train, test = _hold_out(train, sources.test_fraction, "test", sources)
        held.append("test")
    if val is None and sources.val_fraction and not test_only:
        train, val = _hold_out(train, sources.val_fraction, "validation", sources)
        held.append("val")
    return Splits(train, val, test, tuple(held))


def _with_background(
    splits: Splits, background: BoxSet, sources: Sources, test_only: bool
) -> Splits:
    """Share the background out. An evaluation takes all that the model has not learned."""
    fraction = 1.0 if test_only else sources.test_fraction
    taught, held = _parted(
        background, is_held_out(background, fraction, sources.seed, sources.learned)
    )
    if test_only:
        return replace(splits, test=splits.test.join(held))
    log.info("Background: %d images to train on, and %d held out", len(taught), len(held))
    return replace(splits, train=splits.train.join(taught), test=splits.test.join(held))


def hold_out_missing(splits: Splits, sources: Sources, *, test_only: bool = False) -> Splits:
    """Group the samples, take the splits that are missing out of the training set, and note every
    doubt about the result."""
    problems = Problems()
    doubts, background = splits.doubts, splits.background
    has_folds = bool(sources.folds) and not test_only
    if splits.train is not None and sources.by_group:
        wants_val = splits.val is None and bool(sources.val_fraction)
        parts = sources.folds if has_folds else 1 + (splits.test is None) + wants_val
        splits = _grouped(splits, sources, parts, problems)
    if has_folds:
        train = splits.train.join(background) if background else splits.train
        splits = _folded(replace(splits, train=train), sources)
    else:
        splits = _with_held_out(splits, sources, test_only)
        held = {name: getattr(splits, name) for name in splits.held_out}
        check_splits({"train": splits.train, **held}, problems, are_grouped=sources.by_group)
        for name, data in held.items():
            doubt_few_groups(data, name, problems)
        if background:
            splits = _with_background(splits, background, sources, test_only)
    if splits.train is not None:
        spared = [*sources.targets, *filter(None, [sources.group])]
        doubt_repeated_ids(splits.train, splits.test, spared, problems)
    problems.settle()
    return replace(splits, doubts=(*doubts, *problems.doubts))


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
    for name in () if splits.fold else named.keys() - {"train"}:
        is_related = related_to_training(named[name], splits.train)
        learned = learned.related_to(marks[name][is_related], columns)
    digests = {name: label_digest(data, marks[name]) for name, data in named.items()}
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
            splits = {s: layout.splits[s](options, problems) for s in _SPLITS if s in layout.splits}
            report_unused(layout.images, splits.values(), problems)
    splits = {split: renamed(data, options.rename, used) for split, data in splits.items()}
    splits = dict(zip(splits, with_one_orientation([*splits.values()]), strict=True))
    report_unused_rules(options.rename, used, problems)
    check_splits(splits, problems)
    return layout, splits
