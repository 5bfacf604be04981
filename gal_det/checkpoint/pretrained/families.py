"""All that differs between the families."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from detr.architecture import ClassLoss
from gal_det.data.reading.text import Document


class Recipe(NamedTuple):
    """From the authors' training configs. All use AdamW and clip the gradient at 0.1."""

    rate: float
    backbone: float  # its share of the rate
    batch: int
    epochs: int
    decay: float = 1e-4
    precision: str = ""  # on a GPU, as SOLVER.AMP.DTYPE; none is float32


@dataclass(frozen=True)
class Family:
    recipe: Recipe
    backbone: str = "model.backbone."  # how its parameters' names begin
    box_weights: tuple[str, str] = ("bbox_loss_coefficient", "giou_loss_coefficient")
    class_loss: ClassLoss = "focal"  # any with one sigmoid per class
    stride: Callable[[Document], int] = lambda _: 1  # an input's sides are multiples of this


def _dinov2_stride(config: Document) -> int:
    return config["backbone_config"]["patch_size"] * config["backbone_config"]["num_windows"]


def _vit_stride(config: Document) -> int:
    backbone = config["backbone_config"]
    return backbone["patch_size"] * math.isqrt(backbone["num_windows"])


_RT_DETR = Family(
    Recipe(1e-4, 0.1, 16, 72, precision="float16"),
    box_weights=("weight_loss_bbox", "weight_loss_giou"),
    stride=lambda config: max(config["feat_strides"]),
)
_VIT = "model.backbone.backbone."
_VIT_RATE = 0.25  # theirs falls from layer to layer; this is about its mean

FAMILIES = {
    "rt_detr": _RT_DETR,
    "rt_detr_v2": _RT_DETR,
    "d_fine": replace(_RT_DETR, recipe=Recipe(2.5e-4, 0.05, 32, 72, 1.25e-4, "float16")),
    "deimv2": replace(
        _RT_DETR,
        recipe=Recipe(5e-4, 0.05, 32, 132, precision="float16"),
        backbone="model.conv_encoder.",
    ),
    "rf_detr": Family(
        Recipe(1e-4, _VIT_RATE, 16, 100, precision="auto"), _VIT, stride=_dinov2_stride
    ),
    "lw_detr": Family(Recipe(1e-4, _VIT_RATE, 32, 60), _VIT, stride=_vit_stride),
    "detr": Family(Recipe(1e-4, 0.1, 64, 300), class_loss="softmax"),
    "conditional_detr": Family(Recipe(1e-4, 0.1, 16, 50)),
    "deformable_detr": Family(Recipe(2e-4, 0.1, 32, 50)),
}
