"""A trained model as a function of arrays, whatever computes it."""

from collections.abc import Callable, Sequence

import numpy as np

from gal_det.vision.objects import Objects, detections
from gal_det.vision.resizing import size_of
from gal_det.vision.tiles import Detect

Runner = Callable[[np.ndarray], list[np.ndarray]]
"""It takes a batch of raw input and gives the outputs, both as an exported model has them."""


def channels_first(pixels: np.ndarray) -> np.ndarray:
    """Return (B, H, W, 3) pixels as a model takes them."""
    return pixels.transpose(0, 3, 1, 2)


def detecting(run: Runner, class_names: Sequence[str]) -> Detect:
    """Return the function that gives a detector's objects for a batch of images."""

    def detect(pixels: np.ndarray) -> list[Objects]:
        return detections(run(channels_first(pixels)), size_of(pixels[0]), class_names)

    return detect
