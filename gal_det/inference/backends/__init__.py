"""What computes a trained model: PyTorch for checkpoints, and ONNX Runtime for exported files."""

from typing import Protocol

import numpy as np

from gal_det.data.facts import Facts
from gal_det.pipeline.batching import BatchLimits
from gal_det.pipeline.networks import Networks
from gal_det.pipeline.resizing import Resizing
from gal_det.structures.geometry import Size

# The keys by which new tables are read, and what they mean in a file that lacks them.
READING_KEYS = {
    "DATASETS.MISSING": (),
    "DATASETS.DECIMAL": "auto",
    "DATASETS.TRAINED_DECIMAL": "",
    "DATASETS.ENCODING": "auto",
}


class Backend(Protocol):
    task: str
    reading: dict[str, object]  # the values of `READING_KEYS`, by which new tables are read
    limits: BatchLimits

    @property
    def facts(self) -> Facts: ...

    def networks(self, are_many: bool) -> Networks:
        """Return the model as functions of arrays. For many inputs it may prepare quicker ones."""

    def resize(self, pixels: np.ndarray, size: Size, how: Resizing) -> np.ndarray: ...
