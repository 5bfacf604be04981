"""The network that turns crops into maps, for the second look and for the per-object heads."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from detr.backbone import describe
from detr.convolution import conv_block
from detr.layers import Residual

WIDTH = 48

BuildHead = Callable[[int, int, int], nn.Module]
"""It takes the channels of the maps at strides 8 and 4, and the number of classes."""


class CropMaps(NamedTuple):
    pixels: Tensor  # on the backbone's scale
    finest: Tensor  # the backbone's first map
    mixed: Tensor  # at stride 8, and `WIDTH` wide
    coarse: Tensor  # the backbone's last map

    def through(self, head: nn.Module, labels: Tensor) -> Tensor:
        return head(self.pixels, self.finest, self.mixed, labels)


class CropEncoder(nn.Module):
    """The `backbone` gives its maps at strides 8 and 16, and for a head also the one at stride 4.
    A crop has `size` pixels a side. `mean` and `std` are the backbone's pixel scale."""

    mean: Tensor
    std: Tensor

    def __init__(
        self, backbone: nn.Module, size: int, mean: Sequence[float], std: Sequence[float]
    ) -> None:
        super().__init__()
        self.backbone = backbone
        self.size = size
        self.channels, (*_, stride, _) = describe(backbone)
        *_, fine, coarse = self.channels
        self.cells = size // stride
        self.fine = conv_block(fine, WIDTH, kernel=1)
        self.coarse = conv_block(coarse, WIDTH, kernel=1)
        self.position = nn.Parameter(torch.zeros(1, WIDTH, self.cells, self.cells))
        self.mix = Residual(*conv_block(WIDTH, WIDTH))
        self.register_buffer("mean", torch.tensor(mean)[:, None, None])
        self.register_buffer("std", torch.tensor(std)[:, None, None])

    def maps(self, crops: Tensor) -> CropMaps:
        """Encode (n, 3, size, size) crops of 0..255."""
        pixels = (crops.float() - self.mean) / self.std
        pixels = pixels.contiguous(memory_format=torch.channels_last)
        levels = self.backbone(pixels)
        *_, fine, coarse = levels
        x = self.fine(fine) + F.interpolate(self.coarse(coarse), size=fine.shape[-2:])
        return CropMaps(pixels, levels[0], self.mix(x + self.position), coarse)


class HeadNetwork(CropEncoder):
    """A per-object head with an encoder of its own, and so with its own size of crop."""

    def __init__(
        self,
        backbone: nn.Module,
        size: int,
        mean: Sequence[float],
        std: Sequence[float],
        build: BuildHead,
        classes: int,
    ) -> None:
        super().__init__(backbone, size, mean, std)
        self.head = build(WIDTH, self.channels[0], classes)

    def forward(self, crops: Tensor, labels: Tensor) -> Tensor:
        return self.maps(crops).through(self.head, labels)
