"""Grouping the samples, and taking the splits that a set lacks out of its training split."""

import logging
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from gal_det.data.discovery.layout import Data
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.labelled import LabelledImages
from gal_det.data.problems import Problems
from gal_det.data.splits import holdout
from gal_det.data.splits.background import is_held_out
from gal_det.data.splits.checks import check_splits
from gal_det.data.splits.identity import (
    digest_of,
    identifying,
    in_content_order,
    marks_of,
)
from gal_det.data.splits.leaks import (
    doubt_few_groups,
    doubt_given_splits,
    doubt_repeated_ids,
    related_to,
)
from gal_det.data.splits.sample_groups import (
    LARGEST_SHARE,
    SampleGroups,
    sample_groups_of,
    with_groups,
)
from gal_det.data.splits.sources import Sources, Splits, as_one, by_name
from gal_det.errors import UserError

log = logging.getLogger(__name__)

D = TypeVar("D", bound=Data)

_VAL_BACKGROUND = 0.1  # the share of the background that joins a validation split


def _parted(data: D, held: np.ndarray) -> tuple[D, D]:
    return cast(D, data.subset(np.flatnonzero(~held))), cast(D, data.subset(np.flatnonzero(held)))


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
    if data.group_ids is not None and sources.version > 1:
        _, groups, sizes = np.unique(data.group_ids, return_inverse=True, return_counts=True)
        is_small = sizes[groups] <= LARGEST_SHARE * len(data)
        if is_small.any() and not is_small.all():
            is_free &= is_small
            fraction = min(fraction / is_small.mean(), max(fraction, LARGEST_SHARE))
    if sources.by_content:
        columns = identifying(data, sources.ignored)
        held = holdout.by_content(data, columns, is_free, fraction, sources.seed, role)
    else:
        held = holdout.by_position(len(data), fraction, sources.seed) & is_free
    if not held.any():
        raise UserError(
            f"The model was trained on every sample that could be held out as {role} data. Give"
            " others as DATASETS.TEST, or add new ones."
        )
    count = len(data) if data.group_ids is None else len(np.unique(data.group_ids))
    how = f" by their {count:,} groups" if count < len(data) else ""
    log.info(
        "No %s split: holding out %d of %d samples at random%s, with DATASETS.SPLIT_SEED %d",
        *(role, held.sum(), len(data), how, sources.seed),
    )
    return _parted(data, held)


def _ordered(data: D, sources: Sources) -> D:
    is_by_content = sources.by_content and sources.version > 1
    return cast(D, in_content_order(data, sources.ignored)) if is_by_content else data


def _with_ids(train: Data, sources: Sources) -> Data:
    """Find a table's id columns. Those of owners count only where they will group the rows."""
    if isinstance(train, BoxSet | LabelledImages) or sources.version == 1:
        return train
    from gal_det.data.tables.ids import id_columns

    named = *sources.targets, *sources.ignored, *sources.categorical
    spared = [train.find(name, "in DATASETS") for name in named if train.has(name)]
    with_owners = sources.by_group and not sources.group
    return replace(train, ids=id_columns(train, spared, with_owners))


def _folded(splits: Splits, sources: Sources) -> Splits:
    """Pool all splits, and cut out the fold."""
    whole = _ordered(as_one(by_name(splits).values()), sources)
    columns = identifying(whole, sources.ignored)
    folds = holdout.fold_of(whole, columns, sources.folds, sources.seed)
    held = (folds == sources.fold) & _is_free(whole, sources)
    fold = digest_of(marks_of(whole, columns)), np.flatnonzero(held)
    if sources.fold and not held.any():
        raise UserError(f"The starting weights were trained on all of fold {sources.fold}.")
    train, test = _parted(whole, held) if sources.fold else (whole, whole)
    return Splits(train, None, test, ("test",), fold, folds)


def _group_ids(
    groups: SampleGroups, sources: Sources, parts: int, problems: Problems
) -> np.ndarray:
    """Return groups that can be split into so many parts, or say why there are none."""
    if sources.group:
        ids = groups.group_ids()
        if (count := len(np.unique(ids))) < parts:
            raise UserError(
                f"DATASETS.GROUP {sources.group} gives too few groups to split: {count}, where"
                f" {parts} are needed. Add data of other groups, or give DATASETS.TEST."
            )
        return ids
    ids, given_up = groups.splittable_ids(parts)
    if given_up:
        what = "There are too few groups to split, so related samples lie on both sides"
        problems.doubt(f"{what}, which flatters the score. Add unrelated ones", given_up)
    return ids


def _grouped(splits: Splits, sources: Sources, parts: int, problems: Problems) -> Splits:
    """Give each sample its group, for a training set that is to be split into so many parts."""
    named = by_name(splits)
    every = dict(named)
    if splits.background and sources.version > 1:
        every["background"] = splits.background
    groups = sample_groups_of([*every.values()], sources.group, sources.ignored, sources.version)
    if not sources.folds:
        doubt_given_splits(named, groups, problems)
    ids = _group_ids(groups, sources, parts, problems) if parts > 1 else groups.group_ids()
    return replace(splits, **dict(zip(every, with_groups([*every.values()], ids), strict=True)))  # type: ignore[arg-type]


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
    """Share the background out, each image to the side of its relatives. An evaluation takes all
    that the model has not learned."""
    is_free = _is_free(background, sources)
    if test_only:
        return replace(splits, test=splits.test.join(_parted(background, is_free)[1]))
    is_scored = np.zeros(len(background), bool)
    if sources.version > 1:
        is_free &= ~related_to(background, splits.train)
        is_scored = related_to(background, splits.test) | related_to(background, splits.val)
    is_tested = is_held_out(background, is_free, sources.test_fraction, sources.seed, "test")
    is_tested |= is_scored & is_free
    taught, tested = _parted(background, is_tested)
    if splits.val is not None and sources.version > 1:
        is_val = is_held_out(taught, is_free[~is_tested], _VAL_BACKGROUND, sources.seed, "val")
        taught, validated = _parted(taught, is_val)
        splits = replace(splits, val=splits.val.join(validated))
    held = len(background) - len(taught)
    log.info("Background: %d images to train on, and %d held out", len(taught), held)
    return replace(splits, train=splits.train.join(taught), test=splits.test.join(tested))


def _newly_set_aside(data: BoxSet, sources: Sources) -> np.ndarray:
    """Choose by the set's groups. If those are too large, as where all images are of one recording,
    the weakest ties are given up."""
    ids = marks_of(data, ()) if data.group_ids is None else data.group_ids
    is_aside = holdout.to_set_aside(data, ids, _is_free(data, sources), sources.seed)
    wanted = holdout.aside_count(len(data))
    if 2 * is_aside.sum() < wanted and data.group_ids is not None and not sources.group:
        groups = sample_groups_of([data], "", (), sources.version)
        for kept in range(len(groups.ties) - 1, 0, -1):
            ids = groups.group_ids(groups.ties[:kept])
            is_free = _is_free(replace(data, group_ids=ids), sources)
            is_aside = holdout.to_set_aside(data, ids, is_free, sources.seed)
            if 2 * is_aside.sum() >= wanted:
                break
    return is_aside


def _with_set_aside(train: BoxSet, sources: Sources) -> BoxSet:
    """Mark the images on which the run's settings are chosen. A run that goes on has its own."""
    if sources.learned.set_aside is not None:
        return replace(train, set_aside=np.isin(marks_of(train, ()), sources.learned.set_aside))
    is_aside = np.zeros(len(train), bool)
    for is_of_kind in (~train.is_background, train.is_background):
        rows = np.flatnonzero(is_of_kind)
        if holdout.aside_count(len(rows)):
            is_aside[rows] = _newly_set_aside(train.subset(rows), sources)
    has_objects = train.objects_per_image()[is_aside].any()
    return replace(train, set_aside=is_aside) if has_objects else train


def hold_out_missing(splits: Splits, sources: Sources, *, test_only: bool = False) -> Splits:
    """Group the samples, take the splits that are missing out of the training set, and note every
    doubt about the result."""
    problems = Problems()
    doubts = splits.doubts
    has_folds = bool(sources.folds) and not test_only
    if splits.train is not None:
        splits = replace(splits, train=_ordered(_with_ids(splits.train, sources), sources))
    if splits.background:
        splits = replace(splits, background=_ordered(splits.background, sources))
    if splits.train is not None and sources.by_group:
        wants_val = splits.val is None and bool(sources.val_fraction)
        parts = sources.folds if has_folds else 1 + (splits.test is None) + wants_val
        splits = _grouped(splits, sources, parts, problems)
    background = splits.background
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
        needs_aside = sources.sets_aside and splits.val is None and not test_only
        if needs_aside and isinstance(splits.train, BoxSet):
            splits = replace(splits, train=_with_set_aside(splits.train, sources))
    if splits.train is not None:
        spared = [*sources.targets, *filter(None, [sources.group])]
        doubt_repeated_ids(splits.train, splits.test, spared, problems)
    problems.settle()
    return replace(splits, doubts=(*doubts, *problems.doubts))
