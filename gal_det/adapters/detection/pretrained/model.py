"""A transformers detector, called as ours is."""

import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from detr import Outputs
from gal_det.checkpoint.pretrained import library
from gal_det.checkpoint.pretrained.spec import Spec

HAS_CLASS_ROWS = re.compile("class_embed|score_head|class_labels_classifier")


class LossCall(NamedTuple):
    """The library's loss, yet to be computed: outside autocast and `torch.compile`."""

    function: Callable[..., tuple[Tensor, object, object]]
    args: tuple[Tensor, ...]
    kwargs: dict[str, object]
    model: nn.Module | None = None  # whose parameters must all get a gradient


def _deferred(*args: object, **kwargs: object) -> tuple[None, dict[str, object], None]:
    """Stand in for the library's loss, and keep its arguments for the criterion."""
    return None, {"args": args, "kwargs": kwargs}, None


class PretrainedModel(nn.Module):
    def __init__(self, spec: Spec, names: Sequence[str], trains_backbone: bool | None) -> None:
        """Build the library's model. By default, the backbone's layers train that do in the
        published recipe."""
        super().__init__()
        self.network = library.build(spec, names)
        self.backbone_prefix = library.PREFIX + spec.family.backbone
        self._loss, self.network.loss_function = self.network.loss_function, _deferred
        for name, parameter in self.named_parameters():
            if name.startswith(self.backbone_prefix):
                # The library freezes all of its own ResNet in a DETR, and means the first stage.
                usual = parameter.requires_grad or bool(re.search(r"\.stages\.[1-9]", name))
                parameter.requires_grad_(usual if trains_backbone is None else trains_backbone)
            is_prior = HAS_CLASS_ROWS.search(name) and name.endswith("bias")
            if is_prior and spec.family.class_loss == "focal":
                nn.init.constant_(parameter, -math.log(99))  # a new class starts at 0.01

    def forward(
        self,
        images: Tensor,
        padding: Tensor | None = None,
        labels: list[dict[str, Tensor]] | None = None,
    ) -> Outputs | LossCall:
        real = torch.ones_like(images[:, 0], dtype=torch.bool) if padding is None else ~padding
        found = self.network(pixel_values=images, pixel_mask=real.long(), labels=labels)
        if labels is not None:
            return LossCall(self._loss, **found.loss_dict)
        return Outputs(found.logits[None].float(), found.pred_boxes[None].float())
