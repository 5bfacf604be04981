"""What a model's networks are given as it predicts. Their ranges in 8 bits are measured on that."""

import copy
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from PIL import Image

from gal_det.errors import unlogged
from gal_det.inference.backends import Backend
from gal_det.inference.predictor import Predictor
from gal_det.vision.looking import Look
from gal_det.vision.running import Runner


class Examples(NamedTuple):
    """Batches of raw input, for the main network and for the second look."""

    network: list[np.ndarray]
    look: list[np.ndarray]


def _recorded(run: Runner, batches: list[np.ndarray]) -> Runner:
    def recording(pixels: np.ndarray) -> list[np.ndarray]:
        batches.append(pixels)
        return run(pixels)

    return recording


class _RecordingBackend:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self.task = backend.task
        self.reading = backend.reading
        self.limits = backend.limits
        self.facts = backend.facts
        self.outliner = backend.outliner
        self.resize = backend.resize
        self.seen = Examples([], [])

    def runner(self, are_many: bool) -> Runner:
        return _recorded(self._backend.runner(are_many), self.seen.network)

    def look(self, are_many: bool) -> Look:
        return _recorded(self._backend.look(are_many), self.seen.look)


def examples_from(predictor: Predictor, images: Iterable[Image.Image]) -> Examples:
    """Return one batch of each image for each network that ran. Of many, it is the middle one."""
    examples = Examples([], [])
    watched = copy.copy(predictor)
    for image in images:
        recording = _RecordingBackend(predictor.backend)
        watched.backend = recording
        with unlogged():
            watched(image)
        for kept, batches in zip(examples, recording.seen, strict=True):
            if batches:
                kept.append(batches[len(batches) // 2])
    return examples
