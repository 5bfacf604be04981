"""What a detector makes of one sample of a split."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gal_det.data.images.boxes import BoxSet
from gal_det.vision.geometry import UNIT, Affine
from gal_det.vision.looking import Opinions
from gal_det.vision.objects import Objects
from gal_det.vision.outlines import Patch


class Detected(NamedTuple):
    objects: Objects  # in shares of the image, since a batch does not know its images' own sizes
    loss: float = 0.0
    opinions: Opinions | None = None  # with a second look: what `objects` was joined from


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
