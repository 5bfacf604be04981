"""Choosing the samples that a set without its own splits is scored on, or chooses on."""

import math

import numpy as np

from gal_det.data.discovery.layout import Data
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.labelled import LabelledImages
from gal_det.data.splits.identity import Columns, lots, marks_of
from gal_det.errors import UserError

_ASIDE_TO_A_ROOT, _MOST_ASIDE = 1.25, 0.2
_MOST_OVERSHOOT = 1.5  # of the wanted number, that whole groups may bring


def _classes(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Return pairs of a sample and a class that it teaches."""
    if isinstance(data, BoxSet):
        return data.images[~data.crowd], data.labels[~data.crowd]
    labels = data.labels if isinstance(data, LabelledImages) else np.zeros(len(data), int)
    return np.arange(len(data)), labels


def by_position(count: int, fraction: float, seed: int) -> np.ndarray:
    """Tell which are held out. That changes for all when one sample comes or goes."""
    held = np.zeros(count, bool)
    size = min(max(round(count * fraction), 1), count - 1)
    held[np.random.default_rng(seed).permutation(count)[:size]] = True
    return held


def _marks(data: Data, columns: Columns) -> np.ndarray:
    """Return what each sample's lot is drawn from: its group, if the set has groups."""
    return marks_of(data, columns) if data.group_ids is None else data.group_ids


def by_content(
    data: Data, columns: Columns, is_free: np.ndarray, fraction: float, seed: int, role: str
) -> np.ndarray:
    """Tell which are held out: the free ones whose own lot is under the `fraction`. The exceptions
    keep every class in training, and at least one sample out of it."""
    drawn = lots(_marks(data, columns), seed, role)
    held = (drawn < fraction) & is_free
    samples, labels = _classes(data)
    for label in np.setdiff1d(labels, labels[~held[samples]]):
        own = samples[labels == label]
        if held[own].all():
            held &= drawn != drawn[own].max()  # with its group
    if not held.any() and is_free.any():
        lowest = np.unique(drawn[is_free])
        # The first whose classes stay in training, or else the first.
        spare = (
            lot for lot in lowest if not len(np.setdiff1d(labels, labels[drawn[samples] != lot]))
        )
        held = (drawn == next(spare, lowest[0])) & is_free
    return by_position(len(data), fraction, seed) if held.all() else held  # all are copies of one


def fold_of(data: Data, columns: Columns, folds: int, seed: int) -> np.ndarray:
    """Return each sample's fold, from 1. A group shares one, and each class is dealt out evenly."""
    drawn, first, group = np.unique(
        lots(_marks(data, columns), seed, "fold"), return_index=True, return_inverse=True
    )
    if len(drawn) < folds:
        raise UserError(
            f"--folds {folds} needs as many unrelated samples or groups, not {len(drawn)}."
        )
    samples, labels = _classes(data)
    rarest = np.full(len(data), -1)
    order = np.argsort(-np.bincount(labels)[labels], kind="stable")
    rarest[samples[order]] = labels[order]  # of several values for one place, the last stays
    return (np.argsort(np.argsort(rarest[first], kind="stable")) % folds + 1)[group]


def aside_count(samples: int) -> int:
    """Return how many to set aside. Their number grows with the root of all, so that a small set
    gives enough to choose on, and a large one loses next to nothing."""
    return int(min(_ASIDE_TO_A_ROOT * math.sqrt(samples), _MOST_ASIDE * samples))


def to_set_aside(data: BoxSet, ids: np.ndarray, is_free: np.ndarray, seed: int) -> np.ndarray:
    """Tell which images are set aside: whole free groups of these `ids`, in a seeded order, until
    there are enough. A group is passed over if it is too large, or has the last of a class."""
    wanted = aside_count(len(data))
    samples, labels = _classes(data)
    drawn, groups, sizes = np.unique(
        lots(ids, seed, "aside"), return_inverse=True, return_counts=True
    )
    is_barred = np.bincount(groups, ~is_free, len(drawn)) > 0
    left = np.bincount(labels, minlength=len(data.class_names))
    is_taken = np.zeros(len(drawn), bool)
    taken = 0
    for group in np.flatnonzero(~is_barred).tolist():
        if taken >= wanted:
            break
        if taken + sizes[group] > _MOST_OVERSHOOT * wanted:
            continue
        own = np.bincount(labels[groups[samples] == group], minlength=len(left))
        if (own < left)[own > 0].all():
            is_taken[group] = True
            taken += sizes[group]
            left -= own
    return is_taken[groups]
