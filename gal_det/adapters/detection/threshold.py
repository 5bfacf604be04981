"""The least score at which a detection is shown."""

from collections.abc import Sequence

import numpy as np

from detr.architecture import ClassLoss
from gal_det.adapters.detection.found import Found
from gal_det.adapters.detection.matching import match
from gal_det.data.images.boxes import BoxSet

DEFAULT_THRESHOLD = 0.3  # for a checkpoint that has none of its own


def usual_threshold(class_loss: ClassLoss, images: int) -> float:
    """For a model that learned from so many images, and has none for validation. It is surer of
    those than of new ones, so they can only lower this, where it is unsure even of them."""
    return 0.5 if class_loss == "softmax" else 0.35 if images >= 100 else 0.25


def best_threshold(truth: BoxSet, predictions: Sequence[Found]) -> float | None:
    """The one with the best F1 at IoU 0.5, halfway to the next lower score; None if no object was
    found."""
    matched = match(truth, predictions)
    counted = matched.only(matched.counted[:, 0])
    hits = counted.hits[:, 0]
    if not hits.any():
        return None
    scores, objects = np.append(counted.scores, 0), truth.objects_per_image().sum()
    f1 = 2 * hits.cumsum() / (np.arange(1, len(hits) + 1) + objects)
    last = np.where(scores[:-1] > scores[1:], f1, 0).argmax()  # equal scores stay together
    return float(scores[last : last + 2].mean())
