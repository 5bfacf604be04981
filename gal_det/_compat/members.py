"""Methods and attributes that today's classes have lost. Each class here lends them to its
namesake, so `self` is an instance of that."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from gal_det.adapters.detection.pretrained.wrapper import PretrainedDetector, resizing_of
from gal_det.adapters.pixels import Normalise
from gal_det.adapters.records import Prediction, Query, Record
from gal_det.adapters.task import build_adapter, task_named
from gal_det.config.data_options import read_options
from gal_det.config.layers import Layer, flatten, layered
from gal_det.errors import UserError
from gal_det.inference.exported import Exported
from gal_det.weights.imagenet import imagenet_weights


def _stream(
    self: Any,
    model: nn.Module,
    inputs: Sequence[object],
    threshold: float,
    folder: Path | None,
    stride: int = 1,
) -> Iterator[Prediction]:
    if isinstance(model, Exported):
        options = read_options(model.cfg)
        predict = task_named(model.cfg.TASK).predict_exported(model.facts, model, options)
    else:
        predict = self.predicting(model)
    return predict(Query(inputs, threshold, folder, stride))


class Adapter:
    def imagenet_weights(self) -> Mapping[str, Tensor]:
        raise UserError('There are no ImageNet weights for tables. Set MODEL.WEIGHTS "".')

    def predict(
        self, model: nn.Module, inputs: Sequence[object], threshold: float, folder: Path | None
    ) -> list[Record]:
        return [r for each in _stream(self, model, inputs, threshold, folder) for r in each.records]


Regression = Adapter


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


class Predictor:
    @property
    def adapter(self: Any) -> object:
        """Of an ONNX file, which is now used without one."""
        stated = flatten(self.facts["preprocessing"])
        keys = {key: stated[name] for name, key in _PREPROCESSING.items() if name in stated}
        keys |= {"INPUT.FRAME": (stated["width"], stated["height"])} if "width" in stated else {}
        return build_adapter(layered(self.model.cfg, Layer.FILE, keys), self.facts)
