"""Using a trained model. Only a backend that needs torch imports it."""

import logging
import os
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, cast

from gal_det.data.facts import DEFAULT_THRESHOLD, Facts
from gal_det.data.records import Record
from gal_det.errors import UserError
from gal_det.inference import boxes, classes
from gal_det.inference.backends import Backend
from gal_det.inference.backends.onnx_runtime import OnnxBackend
from gal_det.inference.inputs import Inputs
from gal_det.inference.query import Prediction, Query
from gal_det.inference.source import Source
from gal_det.vision.objects import Objects

if TYPE_CHECKING:
    from torch import nn

    from gal_det.adapters.protocol import Adapter
    from gal_det.inference.backends.pytorch import TorchBackend

log = logging.getLogger(__name__)

_FOR_IMAGES = {"detection": boxes.predict, "classification": classes.predict}


def _backend(checkpoint: str | Path, config_file: str | Path | None, device: str) -> Backend:
    if Path(checkpoint).suffix.lower() != ".onnx":
        from gal_det.inference.backends.pytorch import TorchBackend

        return TorchBackend(os.fspath(checkpoint), config_file, device)
    if config_file:
        log.warning("%s is not read: an ONNX file's input was fixed by its export.", config_file)
    if str(device) not in ("auto", "cpu"):
        log.warning("An ONNX file runs on the CPU. For the device %s, give the checkpoint.", device)
    return OnnxBackend(Path(checkpoint).expanduser())


class Predictor:
    """A checkpoint or exported `.onnx` file of any task, or a transformers detector's folder or
    hub id, ready for new data.

        predictor = Predictor("output/demo/model_final.pth")
        for found in predictor("photo.jpg"):
            print(found["category"], found["score"], found["bbox"])

    A `config_file` can change the input size. Others' DETRs of an unusual shape need one.
    """

    def __init__(
        self, checkpoint: str | Path, config_file: str | Path | None = None, device: str = "auto"
    ) -> None:
        self.backend = _backend(checkpoint, config_file, device)
        self.task = self.backend.task
        self.reading = self.backend.reading
        self.takes_images = self.task in _FOR_IMAGES

    @property
    def model(self) -> "nn.Module":
        """Return a checkpoint's PyTorch model."""
        return cast("TorchBackend", self.backend).model

    @model.setter
    def model(self, model: "nn.Module") -> None:
        cast("TorchBackend", self.backend).model = model

    @property
    def adapter(self) -> "Adapter":
        return cast("TorchBackend", self.backend).adapter

    @property
    def facts(self) -> Facts:
        return self.backend.facts

    @property
    def class_names(self) -> list[str]:
        return self.facts["class_names"]

    @property
    def threshold(self) -> float:
        """Return the least score of a detection: the one chosen after training, else 0.3."""
        return self.facts.get("threshold", DEFAULT_THRESHOLD)

    def _checked_threshold(self, threshold: float | None) -> float:
        threshold = self.threshold if threshold is None else threshold
        if not 0 <= threshold <= 1:
            raise UserError(f"The threshold must be from 0 to 1, not {threshold}.")
        return threshold

    def predictions(
        self,
        inputs: object,
        threshold: float | None = None,
        output: str | Path | None = None,
        *,
        stride: int = 1,
        on_failure: Callable[[UserError], None] | None = None,
        on_objects: Callable[[Source, Objects], None] | None = None,
    ) -> Generator[Prediction, None, None]:
        """Give the answers of any task. With `on_failure`, a file that fails is passed over."""
        if stride != 1 and not self.takes_images:
            raise UserError(f"A {self.task} model takes no images or videos.")
        threshold = self._checked_threshold(threshold)
        if not isinstance(stride, int) or stride < 1:
            raise UserError(f"The stride must be a whole number of at least 1, not {stride!r}.")
        items = inputs if isinstance(inputs, list | tuple) else [inputs]
        if not items:
            return
        folder = None if output is None else Path(output)
        query = Query(items, threshold, folder, stride, on_failure, on_objects)
        if self.takes_images:
            yield from _FOR_IMAGES[self.task](self.backend, query)
        else:
            from gal_det.inference import rows  # it needs pandas

            yield from rows.predict(self.backend, query)

    def __call__(
        self,
        inputs: object,
        threshold: float | None = None,
        output: str | Path | None = None,
        *,
        stride: int = 1,
    ) -> list[Record]:
        """Return the records of `predictions.json`: one per detection, classified image or row.

        `inputs` is a path (an image, a video, a folder or a table), a Pillow image, an (H, W, 3)
        uint8 RGB array, a DataFrame, or a list of those. `threshold` replaces the checkpoint's own.
        Drawn images and videos, or a CSV file, go to `output`. `stride` takes every nth frame.
        """
        predictions = self.predictions(inputs, threshold, output, stride=stride)
        return [record for prediction in predictions for record in prediction.records]

    def stream(
        self,
        inputs: object,
        threshold: float | None = None,
        output: str | Path | None = None,
        *,
        stride: int = 1,
    ) -> Iterator[Prediction]:
        """Give the same an image or frame at a time, with its `file_name`, `frame` and `time`."""
        if not self.takes_images:
            raise UserError(f"A {self.task} model takes no images or videos.")
        yield from self.predictions(inputs, threshold, output, stride=stride)

    def objects(self, image: object, threshold: float | None = None) -> Objects:
        """Return a detector's objects in one image: a path, a Pillow image or an RGB array."""
        if self.task != "detection":
            raise UserError(f"Only a detector finds objects, and this is a {self.task} model.")
        query = Query([image], self._checked_threshold(threshold))
        sources = Inputs.of(query, self.facts)
        if sources.count != 1 or sources.are_many:
            raise UserError(f"{image} is not one image. For a folder or a video, use stream().")
        ((_, found),) = boxes.objects_in(sources, self.backend, query)
        return found.above(query.threshold)
