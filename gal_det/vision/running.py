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


def in_parts(run: Runner, most_pixels: int) -> Runner:
    """Return a runner that gives `run` at most so many pixels at once, or else one image."""

    def run_parts(pixels: np.ndarray) -> list[np.ndarray]:
        count = max(most_pixels // pixels[0, 0].size, 1)
        results = map(run, np.split(pixels, range(count, len(pixels), count)))
        return [np.concatenate(each) for each in zip(*results, strict=True)]

    return run_parts
