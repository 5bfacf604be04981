"""Box arithmetic. Boxes are (centre x, centre y, width, height); leading axes broadcast."""

import torch
from torch import Tensor


def corners(boxes: Tensor) -> Tensor:
    """Return (..., 4) centre boxes as (x0, y0, x1, y1)."""
    centre, half = boxes[..., :2], boxes[..., 2:] / 2
    return torch.cat([centre - half, centre + half], dim=-1)


def compare(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return ioU, generalised IoU and L1 distance of (..., 4) boxes with equally many axes. Of each
    pair, `b` must have an area."""
    # With the coordinates first, every operation runs over long contiguous rows.
    a = a.movedim(-1, 0).contiguous()
    b = b.movedim(-1, 0).contiguous()
    a_size, b_size = a[2:], b[2:]
    gaps = (a - b).abs()
    # Two intervals share their mean length less this, and span their mean length plus this.
    centre_gaps, size_gaps = gaps.chunk(2)
    excess = torch.maximum(centre_gaps, size_gaps / 2)
    mean_size = (a_size + b_size) / 2
    shared = _area((mean_size - excess).clamp(min=0))
    union = _area(a_size) + _area(b_size) - shared
    iou = shared / union
    return iou, iou - 1 + union / _area(mean_size + excess), gaps.sum(0)


def _area(size: Tensor) -> Tensor:
    width, height = size.unbind()
    return width * height


def refine(boxes: Tensor, deltas: Tensor) -> Tensor:
    """Shift (..., 4) boxes in units of their own size, and scale them by `exp(delta)`."""
    size = boxes[..., 2:]
    centre = boxes[..., :2] + deltas[..., :2] * size
    return torch.cat([centre, size * deltas[..., 2:].clamp(-4, 4).exp()], dim=-1)
