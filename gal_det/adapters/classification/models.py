"""Classifiers: a small CNN, and those of torchvision and timm."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TypedDict

import torchvision
from torch import nn

from detr import dinov2
from detr.backbone import is_torchvision
from detr.convolution import conv_block
from gal_det.errors import UserError, suggest


class ClassifierOptions(TypedDict):
    name: str
    widths: Sequence[int]
    dropout: float
    drop_path: float


def small_cnn(classes: int, widths: Sequence[int], dropout: float) -> nn.Module:
    """Build a network of one convolution, then two at half the size for each further width."""
    layers: list[nn.Module] = [conv_block(3, widths[0])]
    for a, b in pairwise(widths):
        layers += [nn.MaxPool2d(2, ceil_mode=True), conv_block(a, b), conv_block(b, b)]
    pooled = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Dropout(dropout)
    return nn.Sequential(*layers, *pooled, nn.Linear(widths[-1], classes))


def build_classifier(
    classes: int, name: str, widths: Sequence[int], dropout: float, drop_path: float, size: int
) -> nn.Module:
    if name == "small_cnn":
        return small_cnn(classes, widths, dropout)
    if name == dinov2.NAME:
        return dinov2.classifier(classes)
    if is_torchvision(name):
        if dropout or drop_path:
            raise UserError(
                f"MODEL.CLASSIFIER.DROPOUT and DROP_PATH are for timm models: try timm/{name}."
            )
        extra: dict[str, object] = {"image_size": size} if name.startswith("vit_") else {}
        if name in ("googlenet", "inception_v3"):
            extra = {"aux_logits": False, "init_weights": True}
        return torchvision.models.get_model(name, num_classes=classes, **extra)

    import timm

    name = name.removeprefix("timm/")
    if not timm.is_model(name):
        raise UserError(
            f"MODEL.CLASSIFIER.NAME: {name} is not small_cnn, a torchvision model or a timm model."
            + suggest(name, ["small_cnn", *timm.list_models()])
        )
    options = {"drop_rate": dropout, "drop_path_rate": drop_path}
    if getattr(timm.get_pretrained_cfg(name), "fixed_input_size", False):
        options["img_size"] = size
    given = {key: value for key, value in options.items() if value}
    return timm.create_model(name, num_classes=classes, **given)
