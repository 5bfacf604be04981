"""torchvision's ResNets with frozen batch norm folded into the convolutions."""

from collections.abc import Mapping
from typing import Any

import torch
import torch.nn.functional as F
import torchvision
from torch import Tensor, nn
from torchvision.ops import FrozenBatchNorm2d

from detr.convolution import conv3x3, pays
from detr.halves import Backbone

RESNETS = ("resnet18", "resnet34", "resnet50", "resnet101", "resnet152")
_STAGES = ("layer1", "layer2", "layer3", "layer4")


_Affines = Mapping[nn.Module, tuple[Tensor, Tensor]]  # each norm's scale and shift


def _affines(network: nn.Module) -> _Affines:
    """Return what each frozen norm multiplies and adds.

    All norms are computed together, since hundreds of tiny kernels would keep a GPU waiting.
    """
    norms = [module for module in network.modules() if isinstance(module, FrozenBatchNorm2d)]
    weight, bias, mean, variance = (
        torch.cat([getattr(norm, name) for norm in norms])
        for name in ("weight", "bias", "running_mean", "running_var")
    )
    scales = weight * (variance + norms[0].eps).rsqrt()
    shifts = bias - mean * scales
    widths = [len(norm.weight) for norm in norms]
    pairs = zip(scales.split(widths), shifts.split(widths), strict=True)
    return dict(zip(norms, pairs, strict=True))


def _conv_norm(conv: nn.Conv2d, affine: tuple[Tensor, Tensor], x: Tensor) -> Tensor:
    """Return `norm(conv(x))`, with the norm folded into the kernel, which still gets gradients."""
    scale, shift = affine
    if pays(conv, x):
        y = conv3x3(x, conv.weight, conv.stride[0])
    elif torch.is_grad_enabled() and (
        torch.compiler.is_compiling() or x[:, 0].numel() < 2 * conv.weight[0].numel()
    ):
        # Deep in the network the kernel outweighs the map, and a folded copy would be kept too.
        # A compiler fuses the norm itself, and would compile anew for each side of that line.
        y = conv(x)
    else:
        weight = conv.weight * scale[:, None, None, None]
        return F.conv2d(x, weight, shift, conv.stride, conv.padding, conv.dilation, conv.groups)
    return y.mul_(scale[:, None, None]).add_(shift[:, None, None])


def _residual(block: Any, affines: _Affines, x: Tensor) -> Tensor:
    y = _conv_norm(block.conv1, affines[block.bn1], x)
    y = _conv_norm(block.conv2, affines[block.bn2], y.relu_())
    if hasattr(block, "conv3"):
        y = _conv_norm(block.conv3, affines[block.bn3], y.relu_())
    if block.downsample is not None:
        x = _conv_norm(block.downsample[0], affines[block.downsample[1]], x)
    return y.add_(x).relu_()


class FrozenResNet(Backbone):
    """Gives the last `levels` stages' feature maps, once the `skip` coarsest are left out.

    `freeze_at` counts frozen stages from the stem (2: the stem and `layer1`). `dilation` is DC5:
    the last stage keeps stride 16. `stride_in_1x1` is Caffe's form of a bottleneck.
    """

    def __init__(
        self,
        name: str,
        levels: int,
        freeze_at: int,
        dilation: bool,
        skip: int = 0,
        stride_in_1x1: bool = False,
    ) -> None:
        super().__init__()
        if dilation and name in RESNETS[:2]:
            raise ValueError(f"dilation (DC5) needs resnet50 or deeper, not {name}")
        if levels + skip > len(_STAGES):
            raise ValueError(f"{name} has {len(_STAGES)} feature levels, not {levels + skip}")
        self.levels = levels
        self._stages = _STAGES[: len(_STAGES) - skip]
        self.body: Any = torchvision.models.get_model(
            name,
            norm_layer=FrozenBatchNorm2d,
            replace_stride_with_dilation=[False, False, dilation],
        )
        for block in self.body.modules() if stride_in_1x1 else ():
            if hasattr(block, "conv3"):
                block.conv1.stride, block.conv2.stride = block.conv2.stride, (1, 1)
        for unused in ("fc", *_STAGES[len(self._stages) :]):
            delattr(self.body, unused)
        for stage in ("conv1", *self._stages)[:freeze_at]:
            getattr(self.body, stage).requires_grad_(False)

    def forward(self, images: Tensor) -> list[Tensor]:
        body = self.body
        affines = _affines(body)
        x = torch.relu_(body.maxpool(_conv_norm(body.conv1, affines[body.bn1], images)))
        features: list[Tensor] = []
        for stage in self._stages:
            for block in getattr(body, stage):
                x = _residual(block, affines, x)
            features = [*features, x][-self.levels :]
        return features
