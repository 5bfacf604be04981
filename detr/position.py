"""Where tokens and boxes are, as sine codes and as an attention bias."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor


def sine_code(values: Tensor, width: int, temperature: float) -> Tensor:
    """Code (..., n) values in [0, 1] as (..., n * width) interleaved sines and cosines."""
    exponents = torch.arange(0, width, 2, device=values.device) / width
    angles = values[..., None] * (2 * math.pi) / temperature**exponents
    return torch.stack([angles.sin(), angles.cos()], dim=-1).flatten(-3)


def shrink_mask(padding: Tensor, feature: Tensor) -> Tensor:
    """Return a (B, H, W) padding mask at the resolution of a (B, C, h, w) feature map."""
    return F.interpolate(padding[:, None].to(torch.uint8), size=feature.shape[-2:])[:, 0].bool()


def grid_code(feature: Tensor, padding: Tensor | None, width: int, temperature: float) -> Tensor:
    """Return (B or 1, h * w, width) codes of each cell's row and column, as shares of its unpadded
    image."""
    real = torch.ones_like(feature[:1, 0], dtype=torch.float32) if padding is None else ~padding
    rows = real.float().cumsum(1)
    columns = real.float().cumsum(2)
    shares = [rows / (rows[:, -1:] + 1e-6), columns / (columns[:, :, -1:] + 1e-6)]
    return sine_code(torch.stack(shares, dim=-1), width // 2, temperature).flatten(1, 2)


def cell_centres(feature: Tensor, cell: Tensor) -> tuple[Tensor, Tensor]:
    """Return the x (B, w) and y (B, h) of a feature map's cells, given a cell's (B, 2) relative
    size."""
    columns = torch.arange(feature.shape[-1], device=cell.device) + 0.5
    rows = torch.arange(feature.shape[-2], device=cell.device) + 0.5
    return columns * cell[:, :1], rows * cell[:, 1:]


def gaussian_bias(boxes: Tensor, xs: Tensor, ys: Tensor, cell: Tensor, heads: int) -> Tensor:
    """Return (B, heads, Q, h * w) log-weights that draw each query's attention to its (B, Q, 4)
    box.

    The heads' deviations run from a quarter of the box to the whole box, and never fall under
    half a cell.
    """
    spread = 2 ** torch.linspace(-2, 0, heads, device=boxes.device)[:, None, None]
    sigma = torch.maximum(boxes[:, None, :, 2:] * spread, cell[:, None, None] / 2)
    across = ((xs[:, None, None] - boxes[:, None, :, 0:1]) / sigma[..., 0:1]).square() * -0.5
    down = ((ys[:, None, None] - boxes[:, None, :, 1:2]) / sigma[..., 1:2]).square() * -0.5
    # The floor keeps the softmax out of denormal numbers, which CPUs handle slowly.
    return (down.clamp(min=-15)[..., None] + across.clamp(min=-15)[..., None, :]).flatten(-2)
