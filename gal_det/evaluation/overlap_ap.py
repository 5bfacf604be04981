"""COCO's average precision, under any measure of how well a detection fits an object."""

from collections.abc import Callable, Sequence

import numpy as np

from gal_det.data.images.boxes import BoxSet
from gal_det.evaluation.matching import LEAST_IOUS, area_under, assign
from gal_det.evaluation.results import Scores
from gal_det.structures.objects import Objects

Overlaps = Callable[[Objects, Objects, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""It takes an image's detections of one class, its objects of that class and their areas. It gives
the (detections, objects) fits, and tells which objects are neither required nor false to find."""


def _matched(fit: np.ndarray, is_ignored: np.ndarray, is_crowd: np.ndarray) -> list[np.ndarray]:
    """Return whether each detection is a hit, and whether it counts, at each of `LEAST_IOUS`."""
    hits = assign(fit[:, ~is_ignored], LEAST_IOUS) >= 0
    excused = fit[:, is_crowd].max(axis=1, initial=0)[:, None] >= LEAST_IOUS
    for level in range(len(LEAST_IOUS)) if (is_ignored & ~is_crowd).any() else ():
        rest = fit[:, is_ignored & ~is_crowd] * ~hits[:, [level]]
        excused[:, level] |= assign(rest, LEAST_IOUS[[level]])[:, 0] >= 0
    return [hits, hits | ~excused]


def _of_class(
    truth: BoxSet, found: Sequence[Objects], label: int, overlaps: Overlaps, limit: int
) -> np.ndarray:
    """Return the class's AP at each of `LEAST_IOUS`."""
    each, required = [], 0
    for index, detected in enumerate(found):
        own = detected[detected.labels == label].best_first()[:limit]
        is_own = truth.labels[truth.rows_of(index)] == label
        if is_own.any() or (len(own) and not truth.unlabelled(index)[label]):
            true = truth[index][is_own]
            rows = truth.rows_of(index)
            fit, is_ignored = overlaps(own, true, truth.areas[rows][is_own])
            is_crowd = truth.crowd[rows][is_own]
            required += int((~(is_ignored | is_crowd)).sum())
            each.append([own.confidence, *_matched(fit, is_ignored | is_crowd, is_crowd)])
    scores, hits, counted = map(np.concatenate, zip(*each, strict=True))
    order = np.argsort(-scores, kind="stable")
    ranked = (own[counts] for own, counts in zip(hits[order].T, counted[order].T, strict=True))
    objects = np.array([required])
    return np.concatenate([area_under(own, np.ones((1, len(own))), objects) for own in ranked])


def overlap_ap(
    truth: BoxSet, found: Sequence[Objects], overlaps: Overlaps, limit: int, prefix: str
) -> Scores:
    """Return AP, AP50, AP75 and each class's AP, with this `prefix` before their names."""
    labels = np.unique(truth.labels).tolist()
    by_class = {truth.class_names[k]: _of_class(truth, found, k, overlaps, limit) for k in labels}
    by_class = {name: own for name, own in by_class.items() if np.isfinite(own).all()}
    table = np.reshape([*by_class.values()], (-1, len(LEAST_IOUS)))
    parts = {"AP": table, "AP50": table[:, 0], "AP75": table[:, 5]}
    parts |= {f"AP-{name}": own for name, own in by_class.items()}
    return {prefix + key: float(own.mean()) if own.size else None for key, own in parts.items()}
