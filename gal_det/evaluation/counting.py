"""How well a detector counts, at the thresholds with which it predicts."""

from collections.abc import Mapping, Sequence

import numpy as np

from gal_det.data.images.boxes import BoxSet
from gal_det.evaluation.results import Scores
from gal_det.structures.objects import Objects

COUNT_ERROR, EXACT_COUNTS = "count_error", "exact_counts"  # keys of the results


def _count_error(data: BoxSet, index: int, shown: Objects) -> int:
    """Add up how far each class's count is off. A class that has a crowd here, or that the image is
    not labelled for, has no true count."""
    true = data[index]
    classes = len(data.class_names)
    off = np.bincount(shown.labels, minlength=classes) - np.bincount(true.labels, minlength=classes)
    off[true.crowds().labels] = 0
    return int(np.abs(off[~data.unlabelled(index)]).sum())


def count_scores(data: BoxSet, found: Sequence[Objects], thresholds: np.ndarray) -> Scores:
    """Return the mean error of an image's counts, and the percentage of images without one."""
    errors = np.array([_count_error(data, k, x.above(thresholds)) for k, x in enumerate(found)])
    return {COUNT_ERROR: float(errors.mean()), EXACT_COUNTS: float(100 * (errors == 0).mean())}


def counts_in_words(results: Mapping[str, float | None]) -> str:
    return (
        f"Its counts are exact in {results[EXACT_COUNTS]:.0f}% of the images, and off by"
        f" {results[COUNT_ERROR]:.2f} objects an image on average."
    )
