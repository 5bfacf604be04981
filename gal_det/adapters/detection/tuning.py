"""Choosing a trained detector's settings, on images that it has not learned."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from detr.architecture import ClassLoss
from gal_det.adapters.detection.dataset import BoxDataset
from gal_det.adapters.detection.ensemble import Kept
from gal_det.adapters.protocol import Settings
from gal_det.data.facts import DEFAULT_THRESHOLD, Facts
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.results import Results
from gal_det.evaluation import coco, matching
from gal_det.evaluation.results import in_own_pixels
from gal_det.evaluation.thresholds import (
    OF_CLASS,
    best_thresholds,
    class_thresholds_in,
    usual_threshold,
)
from gal_det.pipeline.detected import Detected
from gal_det.pipeline.preprocessing import Preprocessing
from gal_det.recipes.choices import images_to_follow
from gal_det.reporting.findings import resampled
from gal_det.reporting.pictures import spread

LOOK_WEIGHT, BOXES_FROM_MASKS = "second_look_weight", "boxes_from_masks"  # keys of the settings
_WEIGHTS = (1.0, 0.75, 0.5, 0.0)
# Another setting replaces the plan's only if it wins this share of the resamples. On a handful of
# images, a bare lead is too often chance.
_CLEAR_SHARE = 0.7
# Of a sample whose score is followed. On fewer objects, AP moves by over a point between checks.
_FEWEST_OBJECTS = 100


def settings_in(facts: Facts) -> Settings:
    """Return the settings that a model's facts state."""
    settings = {OF_CLASS + name: x for name, x in facts.get("class_thresholds", {}).items()}
    settings["threshold"] = facts.get("threshold", DEFAULT_THRESHOLD)
    settings[LOOK_WEIGHT] = facts.get("second_look_weight", 1.0)
    settings[BOXES_FROM_MASKS] = facts.get("boxes_from_masks", True)
    return settings


def thresholds_in(facts: Facts) -> Settings:
    return {key: x for key, x in settings_in(facts).items() if key.startswith("threshold")}


def _is_clearly_better(data: BoxSet, ours: Sequence[Detected], usual: Sequence[Detected]) -> bool:
    """Tell whether our predictions have a higher AP than the `usual` ones, on most resamples."""
    data = data.without_shapes()
    first, second = (matching.match_all(data, in_own_pixels(data, x)) for x in (ours, usual))

    def lead(weights: np.ndarray) -> np.ndarray:
        own = matching.weighted_ap(data, first, weights)
        return own - matching.weighted_ap(data, second, weights)

    leads = resampled(len(data), lead)
    return bool(len(leads) and (leads > 0).mean() >= _CLEAR_SHARE)


@dataclass(frozen=True)
class DetectorTuner:
    how: Preprocessing
    class_names: list[str]
    class_loss: ClassLoss
    limit: int  # the detections of one class that AP counts in an image
    kept: Kept | None

    @property
    def _may_take_head_boxes(self) -> bool:
        return bool(self.how.heads and self.how.boxes_from_masks)

    def is_set_aside(self, train: BoxDataset) -> np.ndarray:
        return train.data.is_set_aside

    def steady_sample(self, dataset: BoxDataset, rows: np.ndarray) -> np.ndarray:
        objects = dataset.data.objects_per_image()
        rows = rows[spread(len(rows), images_to_follow(objects[rows].sum() / max(len(rows), 1)))]
        return rows if objects[rows].sum() >= _FEWEST_OBJECTS else rows[:0]

    def usual_settings(self, train: BoxDataset) -> Settings:
        images = int((~train.data.is_background).sum())
        return {"threshold": usual_threshold(self.class_loss, images)}

    def as_facts(self, settings: Settings, evidence: str) -> Facts:
        if self.kept:
            settings = self.kept.settings_with(settings, self.class_names)
        facts = Facts(threshold=settings["threshold"], chosen_on=evidence)
        facts["class_thresholds"] = class_thresholds_in(settings)
        if self.how.refiner:
            facts["second_look_weight"] = settings.get(LOOK_WEIGHT, 1.0)
        if self._may_take_head_boxes:
            facts["boxes_from_masks"] = bool(settings.get(BOXES_FROM_MASKS, True))
        return facts

    def settled(self, predictions: Sequence[Detected], settings: Settings) -> list[Detected]:
        if self.kept:
            settings = self.kept.settings_with(settings, self.class_names)
        weight = settings.get(LOOK_WEIGHT, 1.0)
        takes_head_boxes = self._may_take_head_boxes and bool(settings.get(BOXES_FROM_MASKS, True))
        return [each.under(weight, takes_head_boxes, self.how.kept) for each in predictions]

    def is_clearly_better(
        self, dataset: BoxDataset, predictions: Sequence[Detected], usual: Sequence[Detected]
    ) -> bool:
        return _is_clearly_better(dataset.data, predictions, usual)

    def _candidates(self) -> list[Settings]:
        """List the ways to finish the detector's boxes, the planned one first. The heads saw the
        refiner's whole corrections, so their boxes can be tried only with those."""
        weights: list[Settings] = [{LOOK_WEIGHT: x} for x in _WEIGHTS] if self.how.refiner else [{}]
        if not self._may_take_head_boxes:
            return weights
        without = [each | {BOXES_FROM_MASKS: False} for each in weights]
        return [weights[0] | {BOXES_FROM_MASKS: True}, *without]

    def _best_finish(self, data: BoxSet, predictions: Sequence[Detected]) -> Settings:
        candidates = self._candidates()
        if len(candidates) == 1:
            return candidates[0]
        each = [self.settled(predictions, settings) for settings in candidates]
        results = (Results.of(in_own_pixels(data, own)) for own in each)
        scores = [coco.average_precision(data, own, self.limit)["AP"] or 0.0 for own in results]
        for rival in np.argsort(np.negative(scores), kind="stable").tolist():
            if rival == 0 or _is_clearly_better(data, each[rival], each[0]):
                break
        return candidates[rival]

    def best_settings(self, dataset: BoxDataset, predictions: Sequence[Detected]) -> Settings:
        """Return the settings that suit the newest classes. Background images count."""
        first = len(self.kept.class_names) if self.kept else 0
        data = dataset.data.without_shapes().keep_boxes(dataset.data.labels >= first)
        settings = self._best_finish(data, predictions)
        found = in_own_pixels(data, self.settled(predictions, settings))
        return settings | best_thresholds(data, [x[x.labels >= first] for x in found])
