"""What a detector makes of one sample of a split."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gal_det.data.images.boxes import BoxSet
from gal_det.vision.geometry import UNIT, Affine
from gal_det.vision.kept import KeptParts, setting_for
from gal_det.vision.looking import Opinions
from gal_det.vision.objects import Objects
from gal_det.vision.outlines import Patch


class Detected(NamedTuple):
    objects: Objects  # in shares of the image, since a batch does not know its images' own sizes
    loss: float = 0.0
    opinions: Opinions | None = None  # with a second look or masks: what `objects` was joined from
    around_masks: np.ndarray | None = None  # a box for each of `opinions.first`

    def under(self, look_weight: float, fits_boxes: bool, kept: KeptParts) -> "Detected":
        """Return it with so much of the look's corrections, and with or without the boxes that are
        drawn around its masks. The masks stay as they are."""
        if not self.opinions:
            return self
        if self.objects.outlines is not None and self.opinions.first.outlines is None:
            return self  # as folds were stored up to 1aa936e; joining anew would lose the masks
        objects = self.opinions.corrected(look_weight, kept)
        if self.around_masks is not None:
            is_fitted = setting_for(kept, "boxes_from_masks", fits_boxes, objects.labels)
            boxes = np.where(is_fitted[:, None], self.around_masks, objects.boxes)
            objects = replace(objects, boxes=boxes)
        return self._replace(objects=objects.best_first())


def in_own_pixels(data: BoxSet, predictions: Sequence[Detected]) -> list[Objects]:
    """Return each image's detections in the pixels and the classes that its labels have."""
    return [
        replace(detected.objects.resized(UNIT, size), class_names=data.class_names, image_size=size)
        for detected, size in zip(predictions, map(data.size, range(len(data))), strict=True)
    ]


class _Found:
    """The record in which release 3d4f93d stored a fold's detections. It loads as `Detected`."""

    def __new__(  # type: ignore[misc]
        cls, scores: np.ndarray, labels: np.ndarray, corners: np.ndarray, loss: float
    ) -> Detected:
        return Detected(Objects(corners, labels, scores), loss)


STORED_CLASSES = {
    ("gal_det.vision.objects", "Objects"): Objects,
    ("gal_det.vision.outlines", "Patch"): Patch,
    ("gal_det.vision.geometry", "Affine"): Affine,
    ("gal_det.vision.looking", "Opinions"): Opinions,
    ("gal_det.adapters.detection.found", "Found"): _Found,
}
