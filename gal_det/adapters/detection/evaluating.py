"""A split's scores."""

from collections.abc import Sequence

import numpy as np

from gal_det.adapters.detection import scoring
from gal_det.adapters.detection.counting import count_scores, counts_in_words
from gal_det.adapters.detection.detected import Detected, in_own_pixels
from gal_det.adapters.protocol import Evaluation, Scores
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.results import Masks, Results
from gal_det.vision.objects import UNUSED_CLASS

WITHOUT_LOOK = "AP_without_look"  # a key of the results


def _scores(data: BoxSet, limit: int, predictions: Sequence[Detected]) -> Scores:
    found = in_own_pixels(data, predictions)
    scores = scoring.average_precision(data, Results.of(found), limit)
    scores.pop(f"AP-{UNUSED_CLASS}", None)
    return scores


def _mask_scores(data: BoxSet, limit: int, predictions: Sequence[Detected]) -> Scores:
    if not data.is_outlined.any() or any(x.objects.outlines is None for x in predictions):
        return {}
    found = in_own_pixels(data, predictions)
    scores = scoring.mask_precision(data, Results.of(found), Masks.of(found), limit)
    scores.pop(f"{scoring.MASK}AP-{UNUSED_CLASS}", None)
    return scores


def evaluation_of(
    data: BoxSet,
    predictions: Sequence[Detected],
    limit: int,
    thresholds: np.ndarray,
    has_look: bool,
) -> Evaluation:
    """Score the predictions, of which AP counts `limit` in an image. It has no loss."""
    of_masks = _mask_scores(data, limit, predictions)
    data = data.without_outlines()
    scores = _scores(data, limit, predictions) | of_masks
    text = scoring.as_text(scores)
    scores |= count_scores(data, [each.objects for each in predictions], thresholds)
    text += f"\n\n{counts_in_words(scores)}"
    if has_look:
        alone = [
            Detected(each.opinions.first.best_first()) for each in predictions if each.opinions
        ]
        scores[WITHOUT_LOOK] = without = _scores(data, limit, alone)["AP"]
        text += "" if without is None else f" Without the second look, AP is {without:.2f}."
    return Evaluation(scores, None, text)
