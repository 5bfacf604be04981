"""Methods and attributes that today's classes have lost. Each class here lends them to its
namesake, so `self` is an instance of that."""

import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from detr import Detections, Outputs
from gal_det._compat.found import (
    Detect,
    Found,
    Sample,
    as_found,
    found_of,
    in_pixels,
    sample_of,
    scene_of,
)
from gal_det._compat.predicting import Deployed, Exported, Function, Predict, Query, on_arrays
from gal_det.adapters.detection.pretrained.wrapper import PretrainedDetector, resizing_of
from gal_det.adapters.pixels import Normalise, resize_with_torch
from gal_det.adapters.task import build_adapter
from gal_det.config.data_options import read_options
from gal_det.config.layers import Layer, flatten, layered
from gal_det.data.facts import Facts
from gal_det.data.problems import ReadOptions
from gal_det.data.records import Record
from gal_det.errors import UserError
from gal_det.inference.query import Prediction, prediction_for
from gal_det.vision.geometry import Size, Window
from gal_det.vision.objects import Objects
from gal_det.weights.imagenet import imagenet_weights


def _predicting(self: Any, model: nn.Module) -> Predict:
    if isinstance(model, Exported):
        return TaskRecord().predict_exported(model.facts, model, read_options(model.cfg))
    options = getattr(self, "options", ReadOptions())
    look = partial(self.look, model) if hasattr(self, "look") else None
    return Function(self.facts, partial(self.runner, model), options, look).predict


def _stream(
    self: Any,
    model: nn.Module,
    inputs: Sequence[object],
    threshold: float,
    folder: Path | None,
    stride: int = 1,
) -> Iterator[Prediction]:
    return _predicting(self, model)(Query(inputs, threshold, folder, stride))


class Adapter:
    predicting = _predicting

    def imagenet_weights(self) -> Mapping[str, Tensor]:
        raise UserError('There are no ImageNet weights for tables. Set MODEL.WEIGHTS "".')

    def predict(
        self, model: nn.Module, inputs: Sequence[object], threshold: float, folder: Path | None
    ) -> list[Record]:
        return [r for each in _stream(self, model, inputs, threshold, folder) for r in each.records]


Regression = TableClassifier = Adapter


class Classification(Adapter):
    stream = _stream

    def imagenet_weights(self: Any) -> Mapping[str, Tensor]:
        return imagenet_weights(self.network["name"])


def _part_of(whole: str, name: str) -> property:
    def set_it(self: Any, value: object) -> None:
        setattr(self, whole, replace(getattr(self, whole), **{name: value}))
        self.normalise = Normalise(self.preprocessing.mean, self.preprocessing.std)

    return property(lambda self: getattr(getattr(self, whole), name), set_it)


class DetectionAdapter(Adapter):
    stream = _stream
    mean, std, frame, tiling, levels, resizing, test_size = (
        _part_of("preprocessing", name)
        for name in ("mean", "std", "frame", "tiling", "levels", "resizing", "sides")
    )
    spec = property(lambda self: self.detector.spec)
    trains_backbone = property(lambda self: self.detector.trains_backbone)
    architecture = _part_of("detector", "architecture")
    backbone = property(lambda self: self.detector.backbone.keywords)
    matcher = property(lambda self: self.detector.set_loss.matcher)

    @property
    def criterion(self: Any) -> dict[str, object]:
        return {k: v for k, v in asdict(self.detector.set_loss).items() if k != "matcher"}

    def best(self: Any, outputs: Outputs, sizes: Tensor) -> Detections:
        return self.best_boxes(outputs, sizes)

    def found(self: Any, outputs: Outputs) -> list[Found]:
        unit = outputs.boxes.new_ones(outputs.boxes.shape[1], 2)
        return as_found(self.best_boxes(outputs, unit), self.class_names)

    def find(
        self: Any, model: Callable[..., Outputs], pixels: Tensor, padding: Tensor | None
    ) -> list[Found]:
        return [found_of(objects) for objects in self.objects_in(model, pixels, padding)]

    def build_backbone(self: Any) -> nn.Module:
        return self.detector.build_backbone()

    def imagenet_weights(self: Any) -> Mapping[str, Tensor]:
        if isinstance(self.detector, PretrainedDetector):
            raise UserError('MODEL.PRETRAINED has its own weights. Set MODEL.WEIGHTS "".')
        return imagenet_weights(self.detector.backbone.keywords["name"])

    def save_pretrained(self: Any, model: nn.Module, folder: Path) -> None:
        self.detector.save_pretrained(model, self.class_names, folder)


class Spec:
    resizing = property(resizing_of)


class GalTrainer:
    plan = property(lambda self: self.timetable, lambda self, v: setattr(self, "timetable", v))


_PREPROCESSING = {
    "mean": "MODEL.PIXEL_MEAN",
    "std": "MODEL.PIXEL_STD",
    "levels": "INPUT.LEVELS",
    "size": "INPUT.SIZE",
    "centre_crop": "INPUT.TEST_CROP",
    "shorter_side": "INPUT.MIN_SIZE_TEST",
    "longest_side": "INPUT.MAX_SIZE_TEST",
    **{f"tiling.{name}": f"INPUT.TILE.{name.upper()}" for name in ("size", "overlap", "scale")},
    "tiling.shorter": "INPUT.TILE.SHORTER_SIDE",
}


class OnnxBackend:
    @property
    def model(self: Any) -> Exported:
        return Exported(self)

    @property
    def adapter(self: Any) -> object:
        """An ONNX file is now used without one."""
        stated = flatten(self.facts["preprocessing"])
        keys = {key: stated[name] for name, key in _PREPROCESSING.items() if name in stated}
        keys |= {"INPUT.FRAME": (stated["width"], stated["height"])} if "width" in stated else {}
        return build_adapter(layered(Exported(self).cfg, Layer.FILE, keys), self.facts)


class Predictor:
    def answer(
        self: Any,
        inputs: object,
        threshold: float | None,
        output: str | Path | None,
        stride: int,
        on_failure: Callable[[UserError], None] | None = None,
        on_found: Callable[[Any, Found], None] | None = None,
    ) -> Iterator[Prediction]:
        on_objects = Query((), 0.0, on_found=on_found).on_objects
        return self.predictions(
            inputs, threshold, output, stride=stride, on_failure=on_failure, on_objects=on_objects
        )


class Prelabels:
    def add(self: Any, source: Any, found: Found) -> None:
        self.add_objects(source, in_pixels(found, source.size))


class Source:
    def answer(self: Any, records: list[Any]) -> Prediction:
        return prediction_for(self, records)


class TaskRecord:
    def predict_exported(self, facts: Facts, model: Deployed, options: ReadOptions) -> Predict:
        look = getattr(model, "look", None)
        return Function(facts, lambda are_many: on_arrays(model), options, look).predict


class Detected:
    scores = property(lambda self: self.objects.scores)
    labels = property(lambda self: self.objects.labels)
    corners = property(lambda self: self.objects.boxes)
    above, best, pixels = Found.above, Found.best, Found.pixels


class BoxSet:
    def objects(self: Any, index: int, *, crowd: bool = False) -> tuple[np.ndarray, np.ndarray]:
        objects = self[index].crowds() if crowd else self[index].without_crowds()
        return objects.boxes, objects.labels


class BoxFeed:
    def sample(self: Any, index: int, seed: int | None) -> tuple[Tensor, Tensor, Tensor]:
        image, labels, boxes = sample_of(self.scene(index, seed))
        return image, torch.from_numpy(labels), torch.from_numpy(boxes).float()


class Augmentation:
    def __call__(
        self: Any,
        image: Tensor,
        labels: np.ndarray,
        corners: np.ndarray,
        rng: random.Random,
        original: Size | None = None,
    ) -> Sample:
        return sample_of(self.apply(scene_of(image, labels, corners), rng, original))


class Resizing:
    def __call__(self: Any, image: Tensor, size: Size) -> Tensor:
        pixels = resize_with_torch(image.permute(1, 2, 0).numpy(), size, self)
        return torch.from_numpy(pixels).permute(2, 0, 1)


class Tiling:
    def find(
        self: Any,
        image: Size,
        crop: Callable[[Window], Tensor],
        detect: Detect,
        fill: tuple[float, ...],
    ) -> Found:
        def part(window: Window) -> np.ndarray:
            return crop(window).permute(1, 2, 0).cpu().numpy()

        def in_tiles(tiles: np.ndarray) -> list[Objects]:
            found = detect(torch.from_numpy(tiles).permute(0, 3, 1, 2))
            return [in_pixels(each, (self.size, self.size)) for each in found]

        return found_of(self.objects_in(image, part, in_tiles, fill, resize_with_torch), image)
