"""The least score at which a detection is shown."""

from collections.abc import Sequence

import numpy as np

from gal_det.adapters.detection.found import Found, areas, ious, shared_areas
from gal_det.data.boxes import BoxSet

DEFAULT_THRESHOLD = 0.3  # for a checkpoint that has none of its own
_LEAST_IOU = 0.5


def _outcomes(truth: BoxSet, index: int, found: Found) -> tuple[np.ndarray, np.ndarray]:
    """The scores of an image's detections, and whether each found an object that no better one
    had. As in COCO's scoring, a miss inside a crowd region of its class does not count."""
    size = truth.size(index) * 2
    corners, labels = truth.objects(index)
    fit = ious(found.corners, corners / size) * (found.labels[:, None] == labels)
    hits = np.zeros(len(fit), dtype=bool)
    for row in np.flatnonzero((fit >= _LEAST_IOU).any(axis=1)):
        best = fit[row].argmax()
        if fit[row, best] >= _LEAST_IOU:
            hits[row], fit[:, best] = True, 0
    corners, labels = truth.objects(index, crowd=True)
    covered = shared_areas(found.corners, corners / size) * (found.labels[:, None] == labels)
    counted = hits | ~(covered >= _LEAST_IOU * areas(found.corners)[:, None]).any(axis=1)
    return found.scores[counted], hits[counted]


def best_threshold(truth: BoxSet, predictions: Sequence[Found]) -> float | None:
    """The one with the best F1 at IoU 0.5, halfway to the next lower score; None if no object was
    found."""
    each = [_outcomes(truth, index, found) for index, found in enumerate(predictions)]
    scores, hits = (np.concatenate(column) for column in zip(*each, strict=True))
    if not hits.any():
        return None
    order = np.argsort(-scores, kind="stable")
    scores, objects = np.append(scores[order], 0), truth.objects_per_image().sum()
    f1 = 2 * hits[order].cumsum() / (np.arange(1, len(hits) + 1) + objects)
    last = np.where(scores[:-1] > scores[1:], f1, 0).argmax()  # equal scores stay together
    return float(scores[last : last + 2].mean())
