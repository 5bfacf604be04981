"""Non-maximum suppression (NMS) of boxes that lie on one object."""

from collections.abc import Callable, Sequence

import numpy as np

from gal_det.structures.arrays import Array, namespace
from gal_det.structures.geometry import ious
from gal_det.structures.objects import Objects
from gal_det.structures.rotated import ROTATED, sampled_ious

# Between these IoUs with a better box of its class, a box's score falls to a share of itself.
_DISTINCT_IOU, _DUPLICATE_IOU, _DUPLICATE_SHARE = 0.5, 0.9, 0.05

ALL_ROWS = (slice(None),)
_BLOCK = 32


def in_blocks(count: int) -> list[slice]:
    return [slice(start, start + _BLOCK) for start in range(0, count, _BLOCK)]


def overlaps(a: Objects, b: Objects) -> np.ndarray:
    """Return the (n, m) IoUs of their boxes, which are the rotated ones where all have those."""
    shapes = a.shapes(ROTATED), b.shapes(ROTATED)
    if not all(len(own) and all(own) for own in shapes):
        return ious(a.boxes, b.boxes)
    return sampled_ious(*(np.array([each.corners for each in own]) for own in shapes))


def nms(objects: Objects, iou: float) -> Objects:
    """Leave out each box that overlaps a better one, of any class, by more than this IoU."""
    ranked = objects.best_first()
    is_kept = np.ones(len(ranked), bool)
    for row in range(len(ranked)):
        if is_kept[row]:
            is_kept[row + 1 :] &= overlaps(ranked[row], ranked[row + 1 :])[0] <= iou
    return ranked[is_kept]


def soft_nms(
    boxes: Array,
    scores: Array,
    labels: Array,
    blocks: Sequence[slice] = ALL_ROWS,
    ious: Callable[[Array, Array], Array] = ious,
) -> Array:
    """Return the scores, lowered where a box overlaps a better one of its class. One of the
    `blocks` of rows is compared with all boxes at a time, which bounds the memory."""
    xp = namespace(boxes)
    most = []
    for rows in blocks:
        is_rival = (labels[rows, None] == labels) & (scores[rows, None] < scores)
        most.append(xp.amax(ious(boxes[rows], boxes) * is_rival, axis=1))
    excess = (xp.concatenate(most) - _DISTINCT_IOU) / (_DUPLICATE_IOU - _DISTINCT_IOU)
    return scores * (1 - excess.clip(0, 1) * (1 - _DUPLICATE_SHARE))
