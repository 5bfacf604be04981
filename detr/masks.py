"""The second look's mask head, which outlines the object in the middle of a crop."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from detr.convolution import conv_block
from detr.layers import Residual

_MIDDLE_WIDTH, _FINE_WIDTH = 32, 24  # at strides 4 and 2


def _enlarged(x: Tensor, like: Tensor) -> Tensor:
    return F.interpolate(x, size=like.shape[-2:], mode="bilinear")


class MaskHead(nn.Module):
    """It starts from the look's map at stride 8, which is `width` wide, and is told the class. On
    the way up it meets the backbone's map at stride 4, of `early` channels, and then the pixels."""

    def __init__(self, width: int, early: int, classes: int) -> None:
        super().__init__()
        self.class_embed = nn.Embedding(classes, width)
        nn.init.zeros_(self.class_embed.weight)
        self.context = nn.Sequential(
            Residual(*conv_block(width, width, dilation=2)),
            Residual(*conv_block(width, width)),
            nn.Conv2d(width, _MIDDLE_WIDTH, 1),
        )
        self.early = conv_block(early, _MIDDLE_WIDTH, kernel=1)
        self.middle = nn.Sequential(
            conv_block(_MIDDLE_WIDTH, _MIDDLE_WIDTH), nn.Conv2d(_MIDDLE_WIDTH, _FINE_WIDTH, 1)
        )
        self.pixels = conv_block(3, _FINE_WIDTH, stride=2, kernel=4)
        self.fine = nn.Sequential(
            conv_block(_FINE_WIDTH, _FINE_WIDTH), nn.Conv2d(_FINE_WIDTH, 4, 1), nn.PixelShuffle(2)
        )

    def forward(self, pixels: Tensor, early: Tensor, x: Tensor, labels: Tensor) -> Tensor:
        """Return a logit for each of the crops' pixels, as (n, size, size)."""
        x = self.context(x + self.class_embed(labels)[:, :, None, None])
        x = self.middle(self.early(early) + _enlarged(x, early))
        detail = self.pixels(pixels)
        return self.fine(detail + _enlarged(x, detail))[:, 0].float()


def mask_loss(logits: Tensor, shares: Tensor, is_outlined: Tensor, count: float) -> Tensor:
    """Return cross-entropy plus Dice's loss of the outlined crops, divided by the `count`. `shares`
    are (n, size, size): how much of each pixel the object covers."""
    with torch.autocast(logits.device.type, enabled=False):
        logits = logits.flatten(1)
        wanted = shares.flatten(1)
        entropy = F.binary_cross_entropy_with_logits(logits, wanted, reduction="none").mean(dim=1)
        found = logits.sigmoid()
        dice = 1 - (2 * (found * wanted).sum(dim=1) + 1) / ((found + wanted).sum(dim=1) + 1)
        return ((entropy + dice) * is_outlined).sum() / count
