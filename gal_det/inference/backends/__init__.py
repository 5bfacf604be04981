"""What computes a trained model: PyTorch for checkpoints, and ONNX Runtime for exported files."""

from typing import Protocol

import numpy as np

from gal_det.data.facts import Facts
from gal_det.vision.batching import BatchLimits
from gal_det.vision.geometry import Size
from gal_det.vision.looking import Look
from gal_det.vision.outlining import Outliner
from gal_det.vision.resizing import Resizing
from gal_det.vision.running import Runner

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

    def runner(self, are_many: bool) -> Runner:
        """Return the model as a function. For many inputs it may prepare a quicker form."""

    def look(self, are_many: bool) -> Look:
        """Return the second look as a function, for a detector whose facts say that it has one."""

    def outliner(self, are_many: bool) -> Outliner:
        """Return the network for masks, for a detector whose facts say that it has one."""

    def resize(self, pixels: np.ndarray, size: Size, how: Resizing) -> np.ndarray: ...
