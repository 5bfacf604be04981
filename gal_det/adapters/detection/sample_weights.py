"""How often each training image is drawn, where not all teach as much."""

from collections.abc import Sequence

import numpy as np

from gal_det.data.images.boxes import BoxSet
from gal_det.data.splits.coverage import images_by_class
from gal_det.pipeline.detected import Detected
from gal_det.reporting.pictures import spread

_MOST_TURNS = 8.0  # of one image, against an ordinary one
_BACKGROUND_SHARE = 0.5  # of the turns that the labelled images get, at most
_USUAL_BACKGROUND_TURNS, _MOST_BACKGROUND_TURNS = 2.0, 10.0  # of one image
_EASY_SHARE = 0.1  # of the mean error, which even an image without one counts for
_MOST_PROBED = 400


def probed(data: BoxSet) -> np.ndarray:
    """Return the background images on which a model's errors are measured."""
    rows = np.flatnonzero(data.is_background)
    return rows[spread(len(rows), _MOST_PROBED)]


def error_of(detected: Detected) -> float:
    """Return how sure the detector is that a background image holds something."""
    return float(detected.of_detector.confidence.max(initial=0)) ** 2


def _by_coverage(data: BoxSet) -> np.ndarray:
    """Draw an image more often if few others are labelled for one of its classes."""
    if not data.is_partly_labelled:
        return np.ones(len(data))
    kinds = [names or frozenset(data.class_names) for names in data.each_labelled_for()]
    images = images_by_class(kinds)
    rarest = {names: min(images[name] for name in names) for names in set(kinds)}
    commonest = max(images.values())
    return np.minimum([commonest / rarest[names] for names in kinds], _MOST_TURNS)


def sample_weights(data: BoxSet, errors: Sequence[float]) -> np.ndarray | None:
    """Return each image's weight in the draw, or None if all have the same. The `errors` are those
    on the `probed` images, once they have been measured."""
    is_background = data.is_background
    if not (is_background.any() or data.is_partly_labelled):
        return None
    weights = np.ones(len(data))
    if any(errors):
        weights[is_background] = np.mean(errors)
        weights[probed(data)] = np.add(errors, _EASY_SHARE * np.mean(errors))
    weights[~is_background] = _by_coverage(data.without_background())
    if is_background.any():
        most = _BACKGROUND_SHARE * weights[~is_background].sum()
        total = min(most, _USUAL_BACKGROUND_TURNS * is_background.sum())
        own = weights[is_background] * total / weights[is_background].sum()
        weights[is_background] = np.minimum(own, _MOST_BACKGROUND_TURNS)
    return weights
