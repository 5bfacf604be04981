"""Backbones: modules that turn (B, 3, H, W) images into a list of feature maps, finest first.

Each keeps its network in `.body`, under the names its ImageNet weights have.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import torch
import torchvision
from torch import Tensor, nn
from torchvision.models.feature_extraction import create_feature_extractor

from detr import dinov2
from detr.convolution import conv_block
from detr.freezing import Freezing, freeze
from detr.halves import Backbone
from detr.layers import Residual
from detr.resnet import RESNETS, FrozenResNet

_PROBE = 256


class TinyBackbone(Backbone):
    """A few convolutions to train from scratch: stride 4, then halved at each further width, each
    time followed by `depth` residual ones."""

    def __init__(self, widths: Sequence[int], levels: int, depth: int = 1) -> None:
        super().__init__()
        if len(widths) < levels:
            raise ValueError(f"{levels} feature levels need as many widths, not {tuple(widths)}")
        self.levels = levels
        self.body = nn.ModuleList([conv_block(3, widths[0], stride=4, kernel=4)])
        for a, b in pairwise(widths):
            stage = nn.Sequential(conv_block(a, b, 2))
            self.body.append(stage.extend(Residual(*conv_block(b, b)) for _ in range(depth)))

    def forward(self, x: Tensor) -> list[Tensor]:
        features = []
        for stage in self.body:
            x = stage(x)
            features.append(x)
        return features[-self.levels :]


class LibraryBackbone(Backbone):
    """`levels` scales of a torchvision or timm classifier, the coarsest but for `skip`."""

    @torch.inference_mode(False)  # it takes a gradient, whatever the caller's mode
    @torch.enable_grad()
    def __init__(self, name: str, levels: int, skip: int = 0) -> None:
        super().__init__()
        self.levels, self.channels_last = levels, False
        bodies = _torchvision_bodies if is_torchvision(name) else _timm_bodies
        for body in bodies(name, levels, skip):
            self.body = body.eval()
            with suppress(AssertionError, RuntimeError):
                features = self(torch.zeros(1, 3, 200, 200))
                break
        else:
            raise ValueError(f"{name} takes one image size only, so it cannot be a backbone")
        if len(features) < levels:
            raise ValueError(f"{name} has {len(features)} feature levels, not {levels}")
        self.channels_last = features[-1].shape[2] != features[-1].shape[3]
        # Layers past the last feature map never get a gradient, which DDP does not allow.
        torch.stack([feature.sum() for feature in features]).sum().backward()
        for parameter in self.parameters():
            parameter.requires_grad_(parameter.grad is not None).grad = None
        self.train()

    def forward(self, images: Tensor) -> list[Tensor]:
        found = self.body(images)
        features = list(found.values() if isinstance(found, dict) else found)[-self.levels :]
        return [f.permute(0, 3, 1, 2) for f in features] if self.channels_last else features


def is_torchvision(name: str) -> bool:
    """Tell whether torchvision has this classifier. Other names, and `timm/<name>`, are timm's."""
    return name in torchvision.models.list_models(torchvision.models)


def _torchvision_bodies(name: str, levels: int, skip: int) -> Iterator[nn.Module]:
    """Give the network up to the last layer of each of the wanted scales, if it has scales."""
    network = torchvision.models.get_model(name).eval()
    last_at_size: dict[int, str] = {}

    def note(path: str, output: object) -> None:
        if isinstance(output, Tensor) and output.ndim == 4 and output.shape[2] > 1:
            last_at_size[output.shape[2]] = path

    hooks = [
        module.register_forward_hook(lambda _, __, out, path=path: note(path, out))
        for path, module in network.named_modules()
        if path and path.count(".") < 2 and not re.search("pool|permute|classifier", path)
    ]
    with suppress(AssertionError, RuntimeError), torch.no_grad():
        network(torch.zeros(1, 3, _PROBE, _PROBE))
    for hook in hooks:
        hook.remove()
    if len(last_at_size) > 1 + skip:
        scales = list(last_at_size.values())[: len(last_at_size) - skip]
        yield create_feature_extractor(network, scales[-max(levels, 2) :])


def _timm_bodies(name: str, levels: int, skip: int) -> Iterator[nn.Module]:
    """Give the feature extractor, and then the same with options that free a transformer's image
    size."""
    import timm

    name = name.removeprefix("timm/")
    if not timm.is_model(name):
        raise ValueError(f"'{name}' is not 'tiny', a torchvision model or a timm model")
    dynamic = {"dynamic_img_size": True, "dynamic_img_pad": True}
    for options in ({}, dynamic, {"strict_img_size": False}):
        with suppress(TypeError, RuntimeError):
            body = timm.create_model(name, features_only=True, **options)
            yield _without_coarsest(body, name, skip, options) if skip else body


def _without_coarsest(body: Any, name: str, skip: int, options: Mapping[str, bool]) -> nn.Module:
    import timm

    kept = tuple(body.feature_info.out_indices)[:-skip]
    if not kept:
        raise ValueError(f"{name} has too few feature levels to leave out {skip}")
    body = timm.create_model(name, features_only=True, out_indices=kept, **options)
    if hasattr(body, "_stage_out_idx"):  # EfficientNets and MobileNets would still run every stage
        body.blocks = body.blocks[: max(body._stage_out_idx)]
    return body


def build_backbone(
    name: str,
    levels: int = 1,
    *,
    freeze_at: int | None = None,
    dilation: bool = False,
    widths: Sequence[int] = (32, 64, 96),
    depth: int = 1,
    skip: int = 0,
    freeze_norm: bool = False,
    freeze_depthwise: bool = False,
    stride_in_1x1: bool = False,
    dropout: float = 0.0,
) -> nn.Module:
    """Build a randomly initialised backbone, without its `skip` coarsest scales.

    `widths` and `depth` are for `tiny`, and `dilation` for ResNets. Their batch norm is always
    frozen, and unless `freeze_at` is given, so are their first two stages.
    """
    if name in RESNETS:
        return FrozenResNet(
            name, levels, 2 if freeze_at is None else freeze_at, dilation, skip, stride_in_1x1
        )
    if dilation:
        raise ValueError(f"dilation (DC5) needs a ResNet, not {name}")
    if name == dinov2.NAME:
        return dinov2.Dinov2Backbone(levels, widths, depth, freeze_at or 0, dropout)
    backbone: nn.Module
    if name == "tiny":
        backbone = TinyBackbone(widths[: max(len(widths) - skip, 0)], levels, depth)
    else:
        backbone = LibraryBackbone(name, levels, skip)
    freeze(backbone, Freezing(freeze_at or 0, freeze_norm, freeze_depthwise))
    return backbone


def describe(backbone: nn.Module, exact: bool = True) -> tuple[list[int], list[int]]:
    """Return the channels and the stride of each of a backbone's feature maps.

    Where cells do not divide the image, as patches of 14 may not, one image shows the stride only
    roughly. The `exact` stride follows from how the maps grow with the image.
    """
    training, more = backbone.training, 448  # a multiple of 14 and of 64
    with torch.no_grad():
        maps = backbone.eval()(torch.zeros(1, 3, _PROBE, _PROBE))
        strides = [_PROBE / f.shape[-1] for f in maps]
        if exact and not all(stride.is_integer() for stride in strides):
            larger = backbone(torch.zeros(1, 3, _PROBE + more, _PROBE + more))
            strides = [
                more / (b.shape[-1] - a.shape[-1]) for a, b in zip(maps, larger, strict=True)
            ]
    backbone.train(training)
    return [f.shape[1] for f in maps], list(map(round, strides))
