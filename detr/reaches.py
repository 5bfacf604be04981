"""The rotated box's head. Each cell of a crop's map votes on how far the object reaches in each of
many directions, as the second look's cells do for the four edges."""

import torch
from torch import Tensor, nn

from detr.convolution import conv_block
from detr.layers import Residual

_DILATIONS = (1, 2, 1)
_FIRST_REACH, _SEARCH_WIDTH = 0.3, 0.2  # of the crop: at first, cells about there vote
_THIN = 0.05  # of the crop: an error counts as a share of the extent plus this


class ReachHead(nn.Module):
    """`directions` are (count, 2) unit vectors, of which the second half oppose the first."""

    directions: Tensor

    def __init__(self, width: int, directions: Tensor) -> None:
        super().__init__()
        self.register_buffer("directions", directions, persistent=False)
        blocks = (Residual(*conv_block(width, width, dilation=each)) for each in _DILATIONS)
        self.context = nn.Sequential(*blocks)
        self.votes = nn.Conv2d(width, 2 * len(directions), 1)
        for parameter in self.votes.parameters():
            nn.init.zeros_(parameter)

    def forward(self, pixels: Tensor, early: Tensor, x: Tensor, labels: Tensor) -> Tensor:
        """Return (n, directions) reaches from the middle of the crop, in shares of that."""
        x = self.context(x)
        with torch.autocast(x.device.type, enabled=False):
            cells = x.shape[-1]
            steps = (torch.arange(cells, device=x.device) + 0.5) / cells - 0.5
            places = torch.stack(torch.meshgrid(steps, steps, indexing="xy")).flatten(1)
            reaches = self.directions @ places
            nearness = -((reaches - _FIRST_REACH) / _SEARCH_WIDTH).square() / 2
            weights, offsets = self.votes(x.float()).flatten(2).chunk(2, dim=1)
            return ((weights + nearness).softmax(dim=2) * (reaches + offsets / cells)).sum(dim=2)


def reach_loss(found: Tensor, wanted: Tensor, is_shown: Tensor, count: float) -> Tensor:
    """Return the errors as shares of the object's extent in their direction, over the `count`."""
    extents = wanted + wanted.roll(wanted.shape[1] // 2, dims=1)
    return (((found - wanted).abs() / (extents + _THIN)).mean(dim=1) * is_shown).sum() / count
