"""Doubts about a split whose scored samples are related to those that are trained on."""

from collections.abc import Mapping

import numpy as np

from gal_det.data.discovery.layout import Data
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.labelled import LabelledImages
from gal_det.data.problems import Problems
from gal_det.data.splits.sample_groups import COPIES, SampleGroups
from gal_det.errors import some

_FEW_GROUPS = 5


def related_to(data: Data, other: "Data | None") -> np.ndarray:
    """Tell which samples share a group with one of the other set."""
    if other is None or data.group_ids is None or other.group_ids is None:
        return np.zeros(len(data), bool)
    return np.isin(data.group_ids, other.group_ids)


def doubt_given_splits(
    splits: Mapping[str, Data], groups: SampleGroups, problems: Problems
) -> None:
    """Doubt the splits that have relatives in training. `groups` are of all, in this order, and
    may go on with background images."""
    owners = np.repeat([*splits], [len(data) for data in splits.values()])
    owners = np.pad(owners, (0, len(groups.marks) - len(owners)))
    ids = groups.group_ids()
    is_trained = owners == "train"
    for split in (name for name in splits if name != "train"):
        is_scored = owners == split
        related = np.flatnonzero(is_scored & np.isin(ids, ids[is_trained])).tolist()
        reasons = " or ".join(groups.reasons(is_trained, is_scored))
        if reasons == COPIES:  # `check_splits` has named each with its original
            continue
        what = (
            f"{len(related):,} of the {is_scored.sum():,} {split} samples are related to training"
            f" samples, which flatters the score: they are {reasons or 'linked through others'}"
        )
        for index in related:
            row = index - int(is_scored.argmax())
            problems.doubt(what, groups.names[index] if groups.names else f"sample {row + 1}")


def doubt_few_groups(data: Data, split: str, problems: Problems) -> None:
    groups = len(data) if data.group_ids is None else len(np.unique(data.group_ids))
    if groups < min(_FEW_GROUPS, len(data) / 2):
        what = f"The {split} split has few groups, so its score says little of others; try --folds"
        problems.doubt(what, f"its {len(data):,} samples make up {groups}")


def doubt_repeated_ids(train: Data, scored: Data, spared: list[str], problems: Problems) -> None:
    """Doubt a table in which a column, other than the `spared`, seems to say whose row it is."""
    if isinstance(train, BoxSet | LabelledImages) or isinstance(scored, BoxSet | LabelledImages):
        return
    from gal_det.data.tables.ids import is_repeated_id

    own = {train.find(name, "DATASETS.TARGET or GROUP") for name in spared}
    own.update(train.ids.of_owners if train.ids else ())
    for name in (each for each in train.columns if each not in own and each in scored.columns):
        if is_repeated_id(train, name) and scored.words(name).isin(train.words(name)).mean() > 0.5:
            problems.doubt(
                f"'{name}' looks like a repeated id, and its rows are parted between training and"
                f" scoring. To score on new ones, set DATASETS.GROUP {name}",
                some(train.as_typed[name].drop_duplicates(), 3),
            )
