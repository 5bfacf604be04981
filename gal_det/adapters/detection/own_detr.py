"""A detector of the user's own, whose outputs are DETR's."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, cast

import torch
from torch import Tensor, nn

from detr import Outputs, SetCriterion
from detr.architecture import ClassLoss
from gal_det.adapters.detection.detector import Detector, SetLoss
from gal_det.adapters.own_model import BuildModel, built, tried
from gal_det.adapters.protocol import Wrap
from gal_det.errors import UserError
from gal_det.structures.geometry import Size

_OUTPUTS = (
    "Your detector must give a dict with pred_logits of the shape (batch, queries, classes + 1), or"
    " (batch, queries, classes) for sigmoids, and pred_boxes of the shape (batch, queries, 4)."
)


def _layer(found: Any) -> tuple[Tensor, Tensor]:
    """Return one decoder layer's logits and boxes, under DETR's names or transformers'."""
    if not (isinstance(found, Mapping) and "pred_boxes" in found):
        raise UserError(_OUTPUTS)
    logits = found.get("pred_logits", found.get("logits"))
    boxes = found["pred_boxes"]
    if logits is None or logits.ndim != 3 or boxes.shape != (*logits.shape[:2], 4):
        raise UserError(_OUTPUTS)
    return logits.float(), boxes.float()


class OwnDetr(nn.Module):
    """The user's network, called as our DETR is."""

    backbone_prefix = "network.backbone."

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network
        self._takes_padding = "padding" in inspect.signature(network.forward).parameters

    def forward(self, images: Tensor, padding: Tensor | None = None) -> Outputs:
        if padding is not None and not self._takes_padding:
            raise UserError(
                "These images differ in size, so a batch is padded. Set INPUT.FRAME WIDTH,HEIGHT,"
                " or give your model's forward an argument called padding."
            )
        more = {"padding": padding} if self._takes_padding else {}
        found = self.network(images.contiguous(), **more)
        if isinstance(found, Outputs):
            return found
        last = _layer(found)
        earlier = found.get("aux_outputs") or found.get("auxiliary_outputs") or ()
        layers = [*map(_layer, earlier), last] if self.training else [last]
        logits, boxes = map(torch.stack, zip(*layers, strict=True))
        return Outputs(logits, boxes)


def _model_and_outputs(build: BuildModel, classes: int, size: Size) -> tuple[OwnDetr, Outputs]:
    model = OwnDetr(built(build, classes))
    return model, cast(Outputs, tried(model, (2, 3, size[1], size[0])))


@lru_cache(maxsize=4)
def _queries_and_loss(build: BuildModel, classes: int, size: Size) -> tuple[int, ClassLoss]:
    with torch.random.fork_rng(devices=[]):
        logits, boxes, _ = _model_and_outputs(build, classes, size)[1]
    if logits.shape[-1] not in (classes, classes + 1):
        raise UserError(f"{_OUTPUTS} For {classes} classes it gives {logits.shape[-1]} logits.")
    if boxes.min() < 0 or boxes.max() > 1:
        raise UserError(
            "Your detector's pred_boxes must be centres and sizes from 0 to 1, as shares of the"
            " image. End its box head with a sigmoid."
        )
    return logits.shape[-2], "focal" if logits.shape[-1] == classes else "softmax"


@dataclass
class UsersDetector(Detector):
    build: BuildModel
    size: Size  # of an input
    count: int  # of its queries
    set_loss: SetLoss
    query_limit = "your model has queries (%d); give it more"

    @classmethod
    def of(cls, build: BuildModel, classes: int, size: Size, loss: SetLoss) -> "UsersDetector":
        queries, class_loss = _queries_and_loss(build, classes, size)
        matcher = replace(loss.matcher, class_loss=class_loss)
        return cls(build, size, queries, replace(loss, matcher=matcher))

    @property
    def queries(self) -> int:
        return self.count

    def build_model(self, class_names: Sequence[str]) -> OwnDetr:
        return _model_and_outputs(self.build, len(class_names), self.size)[0]

    def has_class_rows(self, tensor_name: str) -> bool:
        return False

    def build_criterion(self, wrap: Wrap) -> SetCriterion:
        return self.set_loss.build(wrap)
