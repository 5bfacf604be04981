"""The least score at which a detection is shown."""

from collections.abc import Sequence

import numpy as np

from detr.architecture import ClassLoss
from gal_det.adapters.detection.matching import match_all
from gal_det.data.images.boxes import BoxSet
from gal_det.vision.objects import Objects

_MANY_IMAGES = 100


def usual_threshold(class_loss: ClassLoss, images: int) -> float:
    """Return the threshold for a model that learned from so many images, and has no validation
    split. It is surer of its training images than of new ones, so those can only lower this."""
    if class_loss == "softmax":
        return 0.5
    return 0.35 if images >= _MANY_IMAGES else 0.25


def threshold_of_best_f1(truth: BoxSet, found: Sequence[Objects]) -> float | None:
    """Return the threshold with the best F1 at IoU 0.5, halfway to the next lower score, or None if
    no object was found."""
    matched = match_all(truth, found)
    counted = matched.only(matched.counted[:, 0])
    hits = counted.hits[:, 0]
    if not hits.any():
        return None
    scores = np.append(counted.scores, 0)
    objects = truth.objects_per_image().sum()
    f1 = 2 * hits.cumsum() / (np.arange(1, len(hits) + 1) + objects)
    last = np.where(scores[:-1] > scores[1:], f1, 0).argmax()  # equal scores stay together
    return float(scores[last : last + 2].mean())
