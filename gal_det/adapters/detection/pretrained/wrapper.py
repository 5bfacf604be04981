"""One of transformers' detectors, in the place of ours."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

import torch
from torch import nn

from detr import Outputs, Targets
from gal_det.adapters.detection.detector import Detector, SetLoss
from gal_det.adapters.detection.pretrained.criterion import PretrainedCriterion
from gal_det.adapters.detection.pretrained.model import (
    HAS_CLASS_ROWS,
    LossCall,
    PretrainedModel,
)
from gal_det.adapters.detection.pretrained.tracing import traceable
from gal_det.adapters.protocol import Wrap
from gal_det.checkpoint.fitting import spelled_as, without_look
from gal_det.checkpoint.pretrained import library
from gal_det.checkpoint.pretrained.spec import Spec
from gal_det.errors import UserError, first_line
from gal_det.pipeline.preprocessing import Preprocessing
from gal_det.pipeline.resizing import Resizing

_INTERPOLATIONS = {0: "nearest-exact", 2: "bilinear", 3: "bicubic"}  # by Pillow's numbers


def resizing_of(spec: Spec) -> Resizing:
    """Return the way in which the model's processor resizes."""
    is_rf_detrs = spec.processor["image_processor_type"].startswith("RfDetr")
    mode = _INTERPOLATIONS.get(spec.processor["resample"], "bicubic")
    return Resizing(mode, antialias=not is_rf_detrs)


@dataclass
class PretrainedDetector(Detector):
    spec: Spec
    preprocessing: Preprocessing
    set_loss: SetLoss
    trains_backbone: bool | None = None  # by default, as in its family's recipe
    query_limit = "the model has queries (%d); tiles would help (INPUT.TILE.SIZE)"

    def __post_init__(self) -> None:
        spec, size = self.spec, self.preprocessing.only_size
        if spec.stride > 1 and (size is None or size[0] % spec.stride or size[1] % spec.stride):
            raise UserError(
                f"This {spec.kind} model takes inputs of one size, whose sides are multiples of"
                f" {spec.stride}. Set INPUT.FRAME WIDTH,HEIGHT, or INPUT.TILE.SIZE, to such."
            )
        if size != spec.frame:  # with these, the library takes its published size for granted
            loose = {key: None for key in ("anchor_image_size", "eval_size") if key in spec.config}
            self.spec = replace(spec, config=spec.config | loose)

    @property
    def queries(self) -> int:
        return self.spec.queries

    def build_model(self, class_names: Sequence[str]) -> PretrainedModel:
        model = PretrainedModel(self.spec, class_names, self.trains_backbone)
        only, sides = self.preprocessing.only_size, self.preprocessing.sides
        width, height = size = only or (sides[0],) * 2
        if size != self.spec.frame and (only or sides != self.spec.sides):
            try:
                with torch.no_grad():
                    model.eval()(torch.zeros(1, 3, height, width))
            except RuntimeError as error:
                raise UserError(
                    f"This {self.spec.kind} model cannot take inputs of {width}x{height}"
                    f" ({first_line(error)}). Its {self.spec.queries} queries may need larger ones."
                ) from error
        return model.train()

    def has_class_rows(self, tensor_name: str) -> bool:
        return bool(HAS_CLASS_ROWS.search(tensor_name))

    def spelled(self, names: Sequence[str], known: Sequence[str]) -> list[str]:
        return spelled_as(names, known)

    def build_criterion(self, wrap: Wrap) -> PretrainedCriterion:
        return PretrainedCriterion(self.spec, wrap)

    def training_call(self, model: nn.Module, targets: Targets) -> Callable[..., LossCall]:
        labels = [
            {"class_labels": labels[:count], "boxes": boxes[:count]}
            for labels, boxes, count in zip(*targets, strict=True)
        ]
        return lambda images, padding: model(images, padding, labels)._replace(model=model)

    def outputs_in(self, trained: object) -> Outputs:
        logits, _, _, boxes, *_ = cast(LossCall, trained).args
        return Outputs(logits[None].float(), boxes[None].float())

    def tracing(self) -> AbstractContextManager[None]:
        return traceable()

    def save_pretrained(self, model: nn.Module, class_names: Sequence[str], folder: Path) -> None:
        """Save the model with a processor that resizes and scales as we do."""
        ours = self.preprocessing
        settings = ours.as_processor()
        if (tuple(ours.mean), tuple(ours.std)) == self.spec.pixel_scale:  # as its own has them
            settings = {key: settings[key] for key in ("size", "do_resize", "pad_size")}
        processor = self.spec.processor | settings
        own = without_look(model.state_dict())
        weights = {name.removeprefix(library.PREFIX): x for name, x in own.items()}
        library.write(replace(self.spec, processor=processor), class_names, weights, folder)
