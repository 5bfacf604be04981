"""The least score at which a detection is shown."""

from collections.abc import Mapping, Sequence

import numpy as np

from detr.architecture import ClassLoss
from gal_det.data.images.boxes import BoxSet
from gal_det.evaluation.matching import Matched, match_all
from gal_det.structures.objects import Objects

OF_CLASS = "threshold-"  # before a class's name, among the settings
_MANY_IMAGES = 100
_ENOUGH_OBJECTS = 20  # of a class, to choose its own threshold on


def usual_threshold(class_loss: ClassLoss, images: int) -> float:
    """Return the threshold for a model that learned from so many images, where none is chosen."""
    if class_loss == "softmax":
        return 0.5
    return 0.35 if images >= _MANY_IMAGES else 0.25


def _best_f1(counted: Matched, objects: int) -> float | None:
    """Return the threshold with the best F1 at IoU 0.5, halfway to the next lower score, or None if
    no object was found."""
    hits = counted.hits[:, 0]
    if not hits.any():
        return None
    scores = np.append(counted.scores, 0)
    f1 = 2 * hits.cumsum() / (np.arange(1, len(hits) + 1) + objects)
    last = np.where(scores[:-1] > scores[1:], f1, 0).argmax()  # equal scores stay together
    return float(scores[last : last + 2].mean())


def best_thresholds(truth: BoxSet, found: Sequence[Objects]) -> dict[str, float]:
    """Return the best `threshold` for all classes together, and `threshold-<class>` for each class
    that has objects enough."""
    matched = match_all(truth, found)
    counted = matched.only(matched.counted[:, 0])
    objects = np.bincount(truth.labels[~truth.crowd])
    best = {"threshold": _best_f1(counted, objects.sum())}
    if np.count_nonzero(objects) > 1:
        for label in np.flatnonzero(objects >= _ENOUGH_OBJECTS):
            own = counted.only(counted.labels == label)
            best[OF_CLASS + truth.class_names[label]] = _best_f1(own, objects[label])
    return {key: value for key, value in best.items() if value is not None}


def class_thresholds_in(settings: Mapping[str, float]) -> dict[str, float]:
    own = (key for key in settings if key.startswith(OF_CLASS))
    return {key.removeprefix(OF_CLASS): settings[key] for key in own}


def for_each(names: Sequence[str], shared: float, own: Mapping[str, float]) -> np.ndarray:
    return np.array([own.get(name, shared) for name in names])
