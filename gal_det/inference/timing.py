"""Timing several models' predictions against each other."""

import time
from collections.abc import Sequence

import numpy as np
from PIL import Image

from gal_det.inference.predictor import Predictor


def _seconds(model: Predictor, image: Image.Image) -> float:
    started = time.perf_counter()
    model(image)
    return time.perf_counter() - started


def milliseconds(models: Sequence[Predictor], images: Sequence[Image.Image]) -> list[float]:
    """Return each model's median time for an image. They take turns, so that a busy machine slows
    them alike, and the first turn only warms them up."""
    rounds = [[_seconds(model, image) for model in models] for image in [images[0], *images]]
    return (1000 * np.median(rounds[1:], axis=0)).tolist()
