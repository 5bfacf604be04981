"""Choosing a trained detector's settings, on images that it has not learned."""

from collections.abc import Sequence

import numpy as np

from gal_det.adapters.detection import matching, scoring
from gal_det.adapters.detection.detected import Detected, in_own_pixels
from gal_det.adapters.detection.threshold import OF_CLASS, best_thresholds
from gal_det.adapters.protocol import Settings
from gal_det.data.facts import DEFAULT_THRESHOLD, Facts
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.results import Results
from gal_det.reporting.findings import resampled
from gal_det.vision.kept import KeptParts
from gal_det.vision.preprocessing import Preprocessing

LOOK_WEIGHT, BOXES_FROM_MASKS = "second_look_weight", "boxes_from_masks"  # keys of the settings
_WEIGHTS = (1.0, 0.75, 0.5, 0.0)
# What the plan expects to be best gives way only to a rival that wins this share of the resamples.
# On a handful of images, a bare lead is too often chance.
_CLEAR_SHARE = 0.7


def settings_in(facts: Facts) -> Settings:
    """Return the settings that a model's facts state."""
    settings = {OF_CLASS + name: x for name, x in facts.get("class_thresholds", {}).items()}
    settings["threshold"] = facts.get("threshold", DEFAULT_THRESHOLD)
    settings[LOOK_WEIGHT] = facts.get("second_look_weight", 1.0)
    settings[BOXES_FROM_MASKS] = facts.get("boxes_from_masks", True)
    return settings


def settled(predictions: Sequence[Detected], settings: Settings, kept: KeptParts) -> list[Detected]:
    weight = settings.get(LOOK_WEIGHT, 1.0)
    fits_boxes = bool(settings.get(BOXES_FROM_MASKS, True))
    return [each.under(weight, fits_boxes, kept) for each in predictions]


def is_clearly_better(
    data: BoxSet, predictions: Sequence[Detected], usual: Sequence[Detected]
) -> bool:
    """Tell whether the predictions have a higher AP than the `usual` ones, on most resamples."""
    data = data.without_outlines()
    ours, theirs = (matching.match_all(data, in_own_pixels(data, x)) for x in (predictions, usual))

    def lead(weights: np.ndarray) -> np.ndarray:
        own = matching.weighted_ap(data, ours, weights)
        return own - matching.weighted_ap(data, theirs, weights)

    leads = resampled(len(data), lead)
    return bool(len(leads) and (leads > 0).mean() >= _CLEAR_SHARE)


def _candidates(how: Preprocessing) -> list[Settings]:
    """List the ways to finish the detector's boxes, the planned one first. The masks were cut
    around the look's whole corrections, so only those can be tried with them."""
    candidates: list[Settings] = [{LOOK_WEIGHT: x} for x in _WEIGHTS] if how.looking else [{}]
    if not (how.mask_size and how.boxes_from_masks):
        return candidates
    unfitted = [each | {BOXES_FROM_MASKS: False} for each in candidates]
    return [candidates[0] | {BOXES_FROM_MASKS: True}, *unfitted]


def _best_finish(
    data: BoxSet, predictions: Sequence[Detected], how: Preprocessing, limit: int
) -> Settings:
    candidates = _candidates(how)
    if len(candidates) == 1:
        return candidates[0]
    each = [settled(predictions, settings, how.kept) for settings in candidates]
    scores = [
        scoring.average_precision(data, Results.of(in_own_pixels(data, own)), limit)["AP"] or 0.0
        for own in each
    ]
    for rival in np.argsort(np.negative(scores), kind="stable").tolist():
        if rival == 0 or is_clearly_better(data, each[rival], each[0]):
            break
    return candidates[rival]


def best_settings(
    data: BoxSet, predictions: Sequence[Detected], how: Preprocessing, limit: int, first_label: int
) -> Settings:
    """Return the settings that suit the classes from `first_label` on. Background images count."""
    data = data.without_outlines().keep_boxes(data.labels >= first_label)
    settings = _best_finish(data, predictions, how, limit)
    found = in_own_pixels(data, settled(predictions, settings, how.kept))
    return settings | best_thresholds(data, [x[x.labels >= first_label] for x in found])
