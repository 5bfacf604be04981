"""A split's scores, and the settings that would suit that split best."""

from collections.abc import Sequence
from functools import partial

from gal_det.adapters.detection import scoring
from gal_det.adapters.detection.detected import Detected, in_own_pixels
from gal_det.adapters.detection.look.weighing import WITHOUT_LOOK, weighed
from gal_det.adapters.detection.threshold import best_thresholds
from gal_det.adapters.protocol import Evaluation, Scores
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.results import Masks, Results
from gal_det.vision.objects import UNUSED_CLASS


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


def _threshold(data: BoxSet, predictions: Sequence[Detected], highest: float) -> dict[str, float]:
    best = best_thresholds(data, in_own_pixels(data, predictions))
    return {key: min(threshold, highest) for key, threshold in best.items()}


def evaluation_of(
    data: BoxSet, predictions: Sequence[Detected], limit: int, highest_threshold: float
) -> Evaluation:
    """Score the predictions, of which AP counts `limit` in an image. It has no loss."""
    of_masks = _mask_scores(data, limit, predictions)
    data = data.without_outlines()
    scores = _scores(data, limit, predictions) | of_masks
    text = scoring.as_text(scores)
    if not all(detected.opinions for detected in predictions):
        return Evaluation(scores, None, text, _threshold(data, predictions, highest_threshold))
    best = weighed(predictions, partial(_scores, data, limit))
    tuned = _threshold(data, best.predictions, highest_threshold)
    tuned["second_look_weight"] = best.weight
    if best.without_look is not None:
        text += f"\n\nWithout the second look, AP is {best.without_look:.2f}."
    without = {WITHOUT_LOOK: best.without_look}
    tuned_results = best.scores | of_masks | without
    return Evaluation(scores | without, None, text, tuned, tuned_results=tuned_results)
