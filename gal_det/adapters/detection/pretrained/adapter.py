"""The detection adapter with a published detector in the place of ours."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from gal_det.adapters.detection.adapter import Detection
from gal_det.adapters.detection.feed import BoxFeed
from gal_det.adapters.detection.pretrained import library
from gal_det.adapters.detection.pretrained.criterion import OwnCriterion
from gal_det.adapters.detection.pretrained.detector import HAS_CLASS_ROWS, PREFIX, Detector
from gal_det.adapters.detection.pretrained.spec import Spec
from gal_det.adapters.detection.pretrained.tracing import traceable
from gal_det.adapters.features import Extract
from gal_det.adapters.protocol import Batch, Export, Wrap
from gal_det.adapters.weights import NO_OBJECT
from gal_det.data.boxes import BoxSet
from gal_det.errors import UserError, first_line

log = logging.getLogger(__name__)

# RT-DETR's and D-FINE's published configs spell these classes of COCO as Pascal VOC does.
_SYNONYMS = {"motorbike": "motorcycle", "aeroplane": "airplane", "sofa": "couch", "tvmonitor": "tv"}
_SYNONYMS |= {"pottedplant": "potted plant", "diningtable": "dining table"}
_SYNONYMS |= {name: other for other, name in _SYNONYMS.items()}


def spelled_as(names: Sequence[str], others: Sequence[str]) -> list[str]:
    """The `names`, each as it is among the `others` if they know it by a synonym."""
    theirs = set(others) - set(names)
    return [
        _SYNONYMS[name] if name not in others and _SYNONYMS.get(name) in theirs else name
        for name in names
    ]


@dataclass(kw_only=True)
class PretrainedDetection(Detection):
    spec: Spec
    trains_backbone: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        spec = self.spec
        self.architecture = replace(
            self.architecture, queries=spec.queries, class_loss=spec.family.class_loss, distinct=0.0
        )
        self.matcher = replace(self.matcher, class_loss=spec.family.class_loss)
        self.resizing = spec.resizing
        size = self._only_size
        if spec.stride > 1 and (size is None or size[0] % spec.stride or size[1] % spec.stride):
            raise UserError(
                f"This {spec.kind} model takes inputs of one size, whose sides are multiples of"
                f" {spec.stride}. Set INPUT.FRAME WIDTH,HEIGHT, or INPUT.TILE.SIZE, to such."
            )
        if size != spec.frame:  # with these, the library takes its published size for granted
            loose = {key: None for key in ("anchor_image_size", "eval_size") if key in spec.config}
            self.spec = replace(spec, config=spec.config | loose)

    def build_model(self) -> Any:
        model = Detector(self.spec, self.class_names, self.trains_backbone)
        width, height = size = self._only_size or (self.test_size[0],) * 2
        if size != self.spec.frame and (self._only_size or self.test_size != self.spec.sides):
            try:
                with torch.no_grad():
                    model.eval()(torch.zeros(1, 3, height, width))
            except RuntimeError as error:
                raise UserError(
                    f"This {self.spec.kind} model cannot take inputs of {width}x{height}"
                    f" ({first_line(error)}). Its {self.spec.queries} queries may need larger ones."
                ) from error
        return model.train()

    def imagenet_weights(self) -> Mapping[str, Tensor]:
        raise UserError('MODEL.PRETRAINED has its own weights. Set MODEL.WEIGHTS "".')

    def frozen_layers(self, model: nn.Module) -> Extract:
        raise UserError("DATALOADER.CACHE_FEATURES does not work with MODEL.PRETRAINED.")

    def class_rows(self, model: nn.Module) -> dict[str, list[str]]:
        names, tensors = [*self.class_names, NO_OBJECT], model.state_dict()
        return {k: names[: len(v)] for k, v in tensors.items() if HAS_CLASS_ROWS.search(k)}

    def build_criterion(self, wrap: Wrap) -> Any:
        return OwnCriterion(self.spec, wrap)

    def feed(self, data: BoxSet, *, training: bool = False) -> BoxFeed:
        names = spelled_as(data.class_names, self.class_names)
        return super().feed(replace(data, class_names=names), training=training)

    def _query_limit(self) -> str:
        return "the model has queries (%d); tiles would help (INPUT.TILE.SIZE)"

    def _for_many(self, model: nn.Module) -> nn.Module:
        return model

    def losses(
        self, model: nn.Module, criterion: nn.Module, batch: Batch, counts: list[int], parts: int
    ) -> dict[str, Tensor]:
        labels = [
            {"class_labels": labels[:count], "boxes": boxes[:count]}
            for labels, boxes, count in zip(*batch.targets, strict=True)
        ]
        call = self.run(partial(_with_labels, model, labels), *batch.inputs)
        losses = criterion(call, batch.counts, counts, parts)
        if dist.is_available() and dist.is_initialized():
            # DDP waits for every gradient, and some parameters have none, always or without boxes.
            trained = (p for p in model.parameters() if p.requires_grad)
            losses["loss"] = losses["loss"] + sum(p.flatten()[:0].sum() for p in trained)
        return losses

    def export(self, model: nn.Module) -> Export:
        return replace(super().export(model), tracing=traceable)

    def save_pretrained(self, model: nn.Module, folder: Path) -> None:
        """With a processor that resizes and scales as this adapter does."""
        size = dict(zip(("shortest_edge", "longest_edge"), self.test_size, strict=True))
        if self._only_size:
            size = dict(zip(("width", "height"), self._only_size, strict=True))
        processor = self.spec.processor | {"size": size, "do_resize": True, "pad_size": None}
        if (tuple(self.mean), tuple(self.std)) != self.spec.pixel_scale:
            processor |= {"do_rescale": True, "rescale_factor": 1 / 255, "do_normalize": True}
            processor |= {"image_mean": [x / 255 for x in self.mean]}
            processor |= {"image_std": [x / 255 for x in self.std]}
        if self.tiling:
            log.warning("The model was trained on tiles, and transformers does not cut any.")
        weights = {k.removeprefix(PREFIX): v for k, v in model.state_dict().items()}
        library.write(replace(self.spec, processor=processor), self.class_names, weights, folder)


def _with_labels(model: nn.Module, labels: Any, images: Tensor, padding: Tensor | None) -> Any:
    return model(images, padding, labels)
