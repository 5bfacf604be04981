"""What the pipeline makes of one image, with each stage's boxes kept apart."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gal_det.pipeline.box_refiner import RefinerOutput
from gal_det.pipeline.ensemble import KeptParts, setting_for
from gal_det.structures.geometry import Affine, Size
from gal_det.structures.objects import Objects


class Detected(NamedTuple):
    """Other settings can be tried on it, without running the networks again."""

    objects: Objects  # the final ones, best first
    loss: float = 0.0
    stages: RefinerOutput | None = None  # with a refiner or heads; `first` has the heads' fields
    head_boxes: np.ndarray | None = None  # a box for each of `stages.first`
    head_shares: np.ndarray | None = None  # of each one's score, that the heads' NMS leaves

    @property
    def of_detector(self) -> Objects:
        return self.stages.first.best_first() if self.stages else self.objects

    def under(self, look_weight: float, takes_head_boxes: bool, kept: KeptParts) -> "Detected":
        """Return it with this share of the refiner's corrections, and with or without the heads'
        boxes. The heads' fields stay as they are."""
        if not self.stages:
            return self
        objects = self.stages.corrected(look_weight, kept)
        if self.head_boxes is not None:
            is_taken = setting_for(kept, "boxes_from_masks", takes_head_boxes, objects.labels)
            boxes = np.where(is_taken[:, None], self.head_boxes, objects.boxes)
            objects = replace(objects, boxes=boxes)
        if self.head_shares is not None:
            objects = replace(objects, scores=objects.confidence * self.head_shares)
        return self._replace(objects=objects.best_first())

    def resized(self, size: Size, new_size: Size) -> "Detected":
        resizing = Affine.resizing(size, new_size)
        return Detected(
            self.objects.moved(resizing),
            self.loss,
            self.stages and self.stages.resized(size, new_size),
            None if self.head_boxes is None else resizing.of_boxes(self.head_boxes),
            self.head_shares,
        )
