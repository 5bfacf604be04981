"""What a model's networks are given as it predicts. Their ranges in 8 bits are measured on that."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
from PIL import Image

from gal_det.errors import unlogged
from gal_det.inference.backends import Backend
from gal_det.inference.predictor import Predictor
from gal_det.pipeline.networks import Network, Networks

Batches = defaultdict[str, list[np.ndarray]]  # of raw input, by the network's name


class _RecordingBackend:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self.task = backend.task
        self.reading = backend.reading
        self.limits = backend.limits
        self.facts = backend.facts
        self.resize = backend.resize
        self.seen: Batches = defaultdict(list)

    def _run(self, name: str, network: Network, *inputs: np.ndarray) -> Sequence[np.ndarray]:
        self.seen[name].append(inputs[0])
        return network(*inputs)

    def networks(self, are_many: bool) -> Networks:
        networks = self._backend.networks(are_many)
        return {name: partial(self._run, name, network) for name, network in networks.items()}


def examples_from(predictor: Predictor, images: Iterable[Image.Image]) -> Batches:
    """Return one batch of each image for each network that ran. Of many, it is the middle one."""
    examples: Batches = defaultdict(list)
    for image in images:
        recording = _RecordingBackend(predictor.backend)
        with unlogged():
            Predictor(recording)(image)
        for name, batches in recording.seen.items():
            examples[name].append(batches[len(batches) // 2])
    return examples
