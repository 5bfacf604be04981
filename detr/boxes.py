"""Box arithmetic. Boxes are (centre x, centre y, width, height); leading axes broadcast."""

import torch
from torch import Tensor


def corners(boxes: Tensor) -> Tensor:
    """(..., 4) centre boxes as (x0, y0, x1, y1)."""
    centre, half = boxes[..., :2], boxes[..., 2:] / 2
    return torch.cat([centre - half, centre + half], dim=-1)


def overlaps(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """IoU and generalised IoU of (..., 4) boxes. Of each pair, `b` must have an area."""
    ax0, ay0, ax1, ay1 = corners(a).movedim(-1, 0).contiguous()
    bx0, by0, bx1, by1 = corners(b).movedim(-1, 0).contiguous()
    shared_width = (torch.minimum(ax1, bx1) - torch.maximum(ax0, bx0)).clamp(min=0)
    shared_height = (torch.minimum(ay1, by1) - torch.maximum(ay0, by0)).clamp(min=0)
    shared = shared_width * shared_height
    union = a[..., 2] * a[..., 3] + b[..., 2] * b[..., 3] - shared
    hull_width = torch.maximum(ax1, bx1) - torch.minimum(ax0, bx0)
    hull_height = torch.maximum(ay1, by1) - torch.minimum(ay0, by0)
    iou = shared / union
    return iou, iou - 1 + union / (hull_width * hull_height)


def refine(boxes: Tensor, deltas: Tensor) -> Tensor:
    """Shift (..., 4) boxes in units of their own size, and scale them by `exp(delta)`."""
    size = boxes[..., 2:]
    centre = boxes[..., :2] + deltas[..., :2] * size
    return torch.cat([centre, size * deltas[..., 2:].clamp(-4, 4).exp()], dim=-1)
