"""The Taylor remainder of a loss, accurate far below the rounding of the loss itself."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gal_det.gal.precision import Float64Mode

_ROUNDING = 8 * torch.finfo(torch.float64).eps


class Point(NamedTuple):
    """A loss and its gradient at (rows, dim) outputs `z`; all float64."""

    z: Tensor
    loss: Tensor
    gradient: Tensor


def evaluate(criterion: Callable[[Tensor], Tensor], z: Tensor) -> Point:
    with torch.enable_grad(), torch.autocast(z.device.type, enabled=False):
        leaf = z.detach().requires_grad_()
        with Float64Mode():
            loss = criterion(leaf).reshape(())
        if not loss.requires_grad:  # some criteria give a bare zero for an empty batch
            return Point(z, loss, torch.zeros_like(z))
        (gradient,) = torch.autograd.grad(loss, leaf, materialize_grads=True)
    return Point(z, loss.detach(), gradient)


def expand(start: Point, end: Point) -> tuple[Tensor, Tensor]:
    """The first-order term ⟨∇, Δ⟩ and the remainder r of the step Δ from `start` to `end`.

    Subtracting the losses is exact but for rounding; ½⟨Δ, ∇ℓ(z+Δ) − ∇ℓ(z)⟩ has almost no rounding
    but is exact for quadratics only. Where they differ by more than the subtraction's rounding,
    the subtraction is the better one.
    """
    step = end.z - start.z
    first_order = (start.gradient * step).sum()
    subtracted = end.loss - start.loss - first_order
    trapezoid = ((end.gradient - start.gradient) * step).sum() / 2
    # A loss is often a small difference of terms of order 1 or |z| (log-sum-exp, 1 − IoU).
    scale = 1 + start.loss.abs() + (start.gradient * start.z).abs().sum()
    unresolved = (subtracted - trapezoid).abs() <= _ROUNDING * scale
    return first_order, torch.where(unresolved, trapezoid, subtracted)


def count_lower_rows(a: Point, b: Point) -> Tensor:
    """How many rows have a lower loss at `a` than at `b`, for a loss that is a sum over rows.

    A criterion gives no loss per row, so each row's difference is the trapezoid rule's.
    """
    return (((a.z - b.z) * (a.gradient + b.gradient)).sum(-1) < 0).sum()
