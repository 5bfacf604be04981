"""Giving a GPU few shapes, since cuDNN plans anew for each, and each needs its own CUDA graphs."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

_LEAST_STEPS = 4  # to a side, so that padding adds at most a quarter to it


def padded_side(side: int, multiple: int) -> int:
    """Round a side up to the multiple, which is halved while it is over a quarter of the side."""
    while multiple > 1 and multiple * _LEAST_STEPS > side:
        multiple //= 2
    return side + -side % multiple


def padded_images(pixels: Tensor, padding: Tensor | None, multiple: int) -> tuple[Tensor, Tensor]:
    """Pad (B, 3, H, W) images on the right and below. Return them and the mask of all padding."""
    if padding is None:
        padding = torch.zeros_like(pixels[:, 0], dtype=torch.bool)
    below, right = (padded_side(side, multiple) - side for side in pixels.shape[2:])
    more = 0, right, 0, below
    return F.pad(pixels, more), F.pad(padding, more, value=True)


def padded_rows(rows: Tensor, counts: Sequence[int]) -> Tensor:
    """Add rows of zeros, up to the first of these counts that holds all. Only a GPU gets any."""
    count = next((count for count in counts if count >= len(rows)), len(rows))
    if not rows.is_cuda or count == len(rows):
        return rows
    return torch.cat([rows, rows.new_zeros(count - len(rows), *rows.shape[1:])])
