"""A split's predictions and scores."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from gal_det.data.images.boxes import BoxSet
from gal_det.pipeline.detected import Detected
from gal_det.structures.geometry import UNIT
from gal_det.structures.objects import Objects

Scores = dict[str, float | None]  # None where a figure is not defined


@dataclass(frozen=True)
class Evaluation:
    results: Scores
    loss: float | None
    text: str
    predictions: list[object] = field(default_factory=list, repr=False)  # on the main rank only


def in_own_pixels(data: BoxSet, predictions: Sequence[Detected]) -> list[Objects]:
    """Return each image's detections in the pixels and the classes that its labels have. Until then
    they are in shares of the image, since a batch does not know its images' own sizes."""
    return [
        replace(detected.objects.resized(UNIT, size), class_names=data.class_names, image_size=size)
        for detected, size in zip(predictions, map(data.size, range(len(data))), strict=True)
    ]
