"""Which detections found an object, and what is wrong with each of the others.

The kinds of error are TIDE's (Bolya, Foley, Hays and Hoffman, 2020).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gal_det.data.images.boxes import BoxSet
from gal_det.structures.geometry import areas, ious, shared_areas
from gal_det.structures.objects import Objects

LEAST_IOUS = np.linspace(0.5, 0.95, 10)  # COCO's
KINDS = ("class", "place", "class and place", "duplicate", "background")
_RECALLS = np.linspace(0, 1, 101)
_NEAR = 0.1  # under this IoU with every object, a detection is on the background


class Matched(NamedTuple):
    """All images' N detections, best first."""

    images: np.ndarray
    rows: np.ndarray  # in the image's detections
    scores: np.ndarray
    labels: np.ndarray
    hits: np.ndarray  # (N, 10): whether it found an object, at each of `LEAST_IOUS`
    counted: np.ndarray  # (N, 10): false for a miss in a crowd region, or of an unlabelled class
    kinds: np.ndarray  # at IoU 0.5, an index into `KINDS`; -1 for a hit
    objects: np.ndarray  # that it found, or would have but for its class or place; else -1

    def only(self, keep: np.ndarray) -> "Matched":
        return Matched(*(column[keep] for column in self))


def assign(fit: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Return each detection's object or -1, for (detections, objects) IoUs and each `least` one.
    Better detections choose first."""
    chosen = np.full((len(fit), len(least)), -1)
    free = np.ones((len(least), fit.shape[1]))
    levels = np.arange(len(least))
    for row in np.flatnonzero((fit >= least.min()).any(axis=1)):
        offers = fit[row] * free
        best = offers.argmax(axis=1)
        taken = offers[levels, best] >= least
        chosen[row, taken], free[levels[taken], best[taken]] = best[taken], 0
    return chosen


def _errors(fit: np.ndarray, same: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the `kinds` and `objects` of one image, whose detections found their `own` objects or
    -1."""
    fit, same = (np.pad(x, ((0, 0), (0, 1))) for x in (fit, same))  # there may be no object
    right, wrong = fit * same, fit * ~same
    tests = {
        "place": (right.max(axis=1) >= _NEAR) & (right.max(axis=1) <= 0.5),
        "class": wrong.max(axis=1) >= 0.5,
        "duplicate": right.max(axis=1) >= 0.5,
        "background": fit.max(axis=1) <= _NEAR,
    }
    kinds = np.select(
        [own >= 0, *tests.values()], [-1, *map(KINDS.index, tests)], KINDS.index("class and place")
    )
    meant = [own, right.argmax(axis=1), wrong.argmax(axis=1)]
    return kinds, np.select([own >= 0, tests["place"], tests["class"]], meant, -1)


def area_in_crowds(found: Objects, crowds: Objects) -> np.ndarray:
    """Return for each detection the most area that it shares with a crowd region of its class."""
    inside = shared_areas(found.boxes, crowds.boxes) * (found.labels[:, None] == crowds.labels)
    return inside.max(axis=1, initial=0)


def _match_image(truth: BoxSet, found: Objects, index: int, first_object: int) -> Matched:
    true = truth[index]
    wanted = true.without_crowds()
    fit = ious(found.boxes, wanted.boxes)
    same = found.labels[:, None] == wanted.labels
    chosen = assign(fit * same, LEAST_IOUS)
    kinds, objects = _errors(fit, same, chosen[:, 0])
    inside = area_in_crowds(found, true.crowds())
    in_crowd = inside[:, None] >= areas(found.boxes)[:, None] * LEAST_IOUS
    is_excused = in_crowd | truth.unlabelled(index)[found.labels, None]
    return Matched(
        images=np.full(len(found), index),
        rows=np.arange(len(found)),
        scores=found.confidence,
        labels=found.labels,
        hits=chosen >= 0,
        counted=(chosen >= 0) | ~is_excused,
        kinds=kinds,
        objects=np.where(objects < 0, -1, objects + first_object),
    )


def match_all(truth: BoxSet, found: Sequence[Objects]) -> Matched:
    """Match each image's detections. Objects are numbered through the set, without its crowds."""
    firsts = np.cumsum([0, *truth.objects_per_image()])
    each = [_match_image(truth, objects, i, firsts[i]) for i, objects in enumerate(found)]
    joined = Matched(*(np.concatenate(column) for column in zip(*each, strict=True)))
    return joined.only(np.argsort(-joined.scores, kind="stable"))


def area_under(hits: np.ndarray, weights: np.ndarray, objects: np.ndarray) -> np.ndarray:
    """Return COCO's AP of one class's ranked detections, for each row of their (B, N) weights."""
    found = weights[:, hits].cumsum(axis=1)
    precision = found / weights.cumsum(axis=1)[:, hits].clip(min=1)
    best_later = np.maximum.accumulate(precision[:, ::-1], axis=1)[:, ::-1]
    reached = np.searchsorted(_RECALLS, found / objects[:, None].clip(min=1), side="right")
    area = (best_later * np.diff(reached, axis=1, prepend=0)).sum(axis=1) / len(_RECALLS)
    return np.where(objects > 0, 100 * area, np.nan)


def weighted_ap(truth: BoxSet, matched: Matched, weights: np.ndarray) -> np.ndarray:
    """Return the AP if each image counted as often as a row of the (B, images) `weights` says."""
    truth = truth.keep_boxes(~truth.crowd)
    each = []
    for label in np.unique(truth.labels):
        own = matched.only(matched.labels == label)
        objects = weights[:, truth.images[truth.labels == label]].sum(axis=1)
        # What ranks after the last hit has no effect, and it is most of the detections.
        own = own.only(np.arange(np.flatnonzero(own.hits.any(axis=1)).max(initial=-1) + 1))
        for hits, counted in zip(own.hits.T, own.counted.T, strict=True):
            each.append(area_under(hits[counted], weights[:, own.images[counted]], objects))
    scores = np.reshape(each, (-1, len(weights)))
    known = np.isfinite(scores).sum(axis=0)
    return np.where(known > 0, np.nansum(scores, axis=0) / known.clip(min=1), np.nan)


def _ap50(labels: np.ndarray, hits: np.ndarray, objects: np.ndarray, classes: np.ndarray) -> float:
    """Return the mean AP50 of the `classes`. `objects` counts each label's, and a class that has
    none left scores nothing."""
    each = [
        area_under(hits[labels == k], np.ones((1, (labels == k).sum())), objects[[k]])
        for k in classes
    ]
    return float(np.nan_to_num(each).mean())


def lost_ap(truth: BoxSet, matched: Matched) -> dict[str, float]:
    """Return for each of `KINDS` and "missed" the AP50 that mending all such errors would add. A
    mended detection becomes a hit if it is its object's best, and else goes."""
    true = truth.labels[~truth.crowd]
    classes = np.unique(true)
    objects = np.bincount(true)
    hits, counted = matched.hits[:, 0], matched.counted[:, 0]
    now = _ap50(matched.labels[counted], hits[counted], objects, classes)

    near = np.flatnonzero((matched.objects >= 0) & ~np.isin(matched.objects, matched.objects[hits]))
    best = near[np.unique(matched.objects[near], return_index=True)[1]]
    lost = {}
    for number, kind in enumerate(KINDS):
        mended = best[matched.kinds[best] == number]
        labels = matched.labels.copy()
        new_hits = hits.copy()
        labels[mended], new_hits[mended] = true[matched.objects[mended]], True
        kept = new_hits | (counted & (matched.kinds != number))
        lost[kind] = _ap50(labels[kept], new_hits[kept], objects, classes) - now
    seen = np.bincount(true[np.unique(matched.objects[matched.objects >= 0])], None, len(objects))
    lost["missed"] = _ap50(matched.labels[counted], hits[counted], seen, classes) - now
    return {kind: max(value, 0.0) for kind, value in lost.items()}
