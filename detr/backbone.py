"""Backbones: modules that turn (B, 3, H, W) images into a list of feature maps, finest first.

Each keeps its network in `.body`, under the names its ImageNet weights have.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise

import torch
import torchvision
from torch import Tensor, nn
from torchvision.models.feature_extraction import create_feature_extractor

from detr.layers import conv_block
from detr.resnet import RESNETS, FrozenResNet

_PROBE = 256


class _Residual(nn.Sequential):
    def forward(self, input: Tensor) -> Tensor:
        return input + super().forward(input)


class TinyBackbone(nn.Module):
    """A few convolutions to train from scratch: stride 4, then halved at each further width."""

    def __init__(self, widths: Sequence[int], levels: int) -> None:
        super().__init__()
        if len(widths) < levels:
            raise ValueError(f"{levels} feature levels need as many widths, not {tuple(widths)}")
        self.levels = levels
        self.body = nn.ModuleList([conv_block(3, widths[0], stride=4, kernel=4)])
        for a, b in pairwise(widths):
            self.body.append(nn.Sequential(conv_block(a, b, 2), _Residual(*conv_block(b, b))))

    def forward(self, x: Tensor) -> list[Tensor]:
        features = []
        for stage in self.body:
            x = stage(x)
            features.append(x)
        return features[-self.levels :]


class LibraryBackbone(nn.Module):
    """The last `levels` scales of a torchvision or timm classifier."""

    def __init__(self, name: str, levels: int) -> None:
        super().__init__()
        self.levels, self.channels_last = levels, False
        for body in _torchvision_bodies(name) if is_torchvision(name) else _timm_bodies(name):
            self.body = body.eval()
            with suppress(AssertionError, RuntimeError):
                features = self(torch.zeros(1, 3, 200, 200))
                break
        else:
            raise ValueError(f"{name} takes one image size only, so it cannot be a backbone")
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
    """Whether torchvision has this classifier. Other names, and `timm/<name>`, are timm's."""
    return name in torchvision.models.list_models(torchvision.models)


def _torchvision_bodies(name: str) -> Iterator[nn.Module]:
    """The network up to the last layer of each of its two coarsest scales, if it has scales."""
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
    if len(last_at_size) > 1:
        yield create_feature_extractor(network, list(last_at_size.values())[-2:])


def _timm_bodies(name: str) -> Iterator[nn.Module]:
    """The feature extractor; then with the options that free a transformer's image size."""
    import timm

    name = name.removeprefix("timm/")
    if not timm.is_model(name):
        raise ValueError(f"'{name}' is not 'tiny', a torchvision model or a timm model")
    dynamic = {"dynamic_img_size": True, "dynamic_img_pad": True}
    for options in ({}, dynamic, {"strict_img_size": False}):
        with suppress(TypeError, RuntimeError):
            yield timm.create_model(name, features_only=True, **options)


def build_backbone(
    name: str,
    levels: int = 1,
    *,
    freeze_at: int = 2,
    dilation: bool = False,
    widths: Sequence[int] = (32, 64, 96),
) -> nn.Module:
    """A randomly initialised backbone. `widths` is for `tiny`; the other options for ResNets."""
    if name in RESNETS:
        return FrozenResNet(name, levels, freeze_at, dilation)
    if dilation:
        raise ValueError(f"dilation (DC5) needs a ResNet, not {name}")
    return TinyBackbone(widths, levels) if name == "tiny" else LibraryBackbone(name, levels)


def describe(backbone: nn.Module) -> tuple[list[int], list[int]]:
    """The channels and the stride of each of a backbone's feature maps."""
    training = backbone.training
    with torch.no_grad():
        features = backbone.eval()(torch.zeros(1, 3, _PROBE, _PROBE))
    backbone.train(training)
    return [f.shape[1] for f in features], [round(_PROBE / f.shape[-1]) for f in features]
