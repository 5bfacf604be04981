"""The detection adapter as it was, with the detector's and the preprocessing's fields in it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor, nn

from detr import DETR, Architecture, HungarianMatcher, Targets
from detr.backbone import build_backbone
from gal_det.adapters.detection.adapter import DetectionAdapter
from gal_det.adapters.detection.augment import Augmentation
from gal_det.adapters.detection.detector import Detector, OwnDetector, SetLoss
from gal_det.adapters.detection.pretrained.criterion import PretrainedCriterion
from gal_det.adapters.detection.pretrained.model import LossCall
from gal_det.adapters.detection.pretrained.wrapper import PretrainedDetector, resizing_of
from gal_det.adapters.pixels import Normalise
from gal_det.data.images.boxes import Id
from gal_det.data.reading.text import Document
from gal_det.data.records import Record
from gal_det.inference.query import Prediction
from gal_det.vision.geometry import Size
from gal_det.vision.preprocessing import Levels, Preprocessing
from gal_det.vision.resizing import Resizing
from gal_det.vision.tiles import Tiling
from gal_det.weights.pretrained.spec import Spec


@runtime_checkable
class Streaming(Protocol):
    def stream(
        self,
        model: nn.Module,
        inputs: Sequence[object],
        threshold: float,
        folder: Path | None,
        stride: int = 1,
    ) -> Iterator[Prediction]: ...

    def predict(
        self, model: nn.Module, inputs: Sequence[object], threshold: float, folder: Path | None
    ) -> list[Record]:
        return [r for each in self.stream(model, inputs, threshold, folder) for r in each.records]


@dataclass
class _Fields:
    class_names: list[str]
    class_ids: list[Id]
    architecture: Architecture
    backbone: Document
    matcher: HungarianMatcher
    criterion: Document
    augmentation: Augmentation
    test_size: tuple[int, int]
    mean: tuple[float, ...]
    std: tuple[float, ...]
    limit: int = 100
    grouped: bool = True
    cache_mb: int = 0
    metric: str = "AP"
    higher_is_better: bool = True
    test_batch: int = 1
    frame: Size | None = None
    tiling: Tiling | None = None
    threshold: float | None = None
    levels: Levels | None = None
    resizing: Resizing | None = None

    def __post_init__(self) -> None:
        self.normalise = Normalise(self.mean, self.std)


class _Recognising(type):
    """Today's adapters count as instances of the class that they replace."""

    def __instancecheck__(cls, instance: object) -> bool:
        if type.__instancecheck__(cls, instance) or not isinstance(instance, DetectionAdapter):
            return type.__instancecheck__(cls, instance)
        is_pretrained = isinstance(instance.detector, PretrainedDetector)
        return cls is Detection or (cls is PretrainedDetection and is_pretrained)


class Detection(_Fields, DetectionAdapter, metaclass=_Recognising):
    # The instance's own, and not views of the two properties below.
    architecture = backbone = matcher = criterion = test_size = mean = std = None  # type: ignore[assignment]

    @property
    def preprocessing(self) -> Preprocessing:  # type: ignore[override]
        sizes = self.test_size, self.frame, self.tiling
        return Preprocessing(self.mean, self.std, *sizes, self.levels, self.resizing)  # type: ignore[arg-type]

    @property
    def _set_loss(self) -> SetLoss:
        return SetLoss(self.matcher, **self.criterion)  # type: ignore[arg-type]

    @property
    def detector(self) -> Detector:  # type: ignore[override]
        backbone = partial(build_backbone, **self.backbone)  # type: ignore[arg-type]
        return OwnDetector(self.architecture, backbone, self._set_loss)  # type: ignore[arg-type]

    def build_model(self) -> nn.Module:
        return DETR(self.build_backbone(), len(self.class_names), self.architecture)  # type: ignore[attr-defined]


@dataclass(kw_only=True)
class _PretrainedFields(_Fields):
    spec: Spec
    trains_backbone: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        class_loss = self.spec.family.class_loss
        shape = {"queries": self.spec.queries, "class_loss": class_loss, "distinct": 0.0}
        self.architecture = replace(self.architecture, **shape)  # type: ignore[arg-type]
        self.matcher = replace(self.matcher, class_loss=class_loss)
        self.resizing = resizing_of(self.spec)


class PretrainedDetection(_PretrainedFields, Detection):
    build_model = DetectionAdapter.build_model

    @property
    def detector(self) -> Detector:  # type: ignore[override]
        loss = self._set_loss
        return PretrainedDetector(self.spec, self.preprocessing, loss, self.trains_backbone)


class OwnCriterion(PretrainedCriterion):
    def forward(  # type: ignore[override]
        self, call: LossCall, own: Sequence[int], whole: Sequence[int], parts: int
    ) -> dict[str, Tensor]:
        counts = Targets(torch.empty(0), torch.empty(0), list(own))
        return super().forward(call, counts, whole, parts)
