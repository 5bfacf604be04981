"""The Taylor remainder of a loss, accurate far below the rounding of the loss itself."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from gal_det.gal.precision import Float64Mode, has_float64, widen, without_autocast

_ROUNDING = 8 * torch.finfo(torch.float64).eps


class Point(NamedTuple):
    """A loss and its gradient at (rows, dim) outputs `z`; all float64."""

    z: Tensor
    loss: Tensor
    gradient: Tensor


class Float64Loss:
    """A criterion of one batch, evaluated in float64 at several points."""

    def __init__(
        self, criterion: Callable[..., Tensor], shape: torch.Size, targets: Sequence[object]
    ) -> None:
        self.criterion, self.shape = criterion, shape
        self.targets = _widened(targets)
        self._needs_mode = True  # it is slow, and the first evaluation shows whether it is needed

    def at(self, z: Tensor) -> Point:
        with torch.enable_grad(), without_autocast(z.device):
            leaf = z.view(self.shape).detach().requires_grad_()
            mode = Float64Mode()
            with mode if self._needs_mode else nullcontext():
                loss = self.criterion(leaf, *self.targets)
            self._needs_mode = mode.intervened
            gradient = None
            if loss.requires_grad:  # some criteria give a bare zero for an empty batch
                (gradient,) = torch.autograd.grad(loss, leaf, allow_unused=True)
        gradient = torch.zeros_like(z) if gradient is None else gradient.reshape(z.shape)
        return Point(z, loss.detach().reshape(()), gradient)


class ClosedFormLoss:
    """The same, for a criterion whose `with_gradient` gives its value and its gradient."""

    def __init__(
        self,
        with_gradient: Callable[..., tuple[Tensor, Tensor]],
        like: Tensor,
        targets: Sequence[object],
    ) -> None:
        self.with_gradient, self.shape = with_gradient, like.shape
        device = like.device if has_float64(like.device) else torch.device("cpu")
        self.targets = [x.to(device) if isinstance(x, Tensor) else x for x in _widened(targets)]

    def at(self, z: Tensor) -> Point:
        with torch.no_grad():
            loss, gradient = self.with_gradient(z.view(self.shape), *self.targets)
        return Point(z, loss, gradient.reshape(z.shape))


def _widened(targets: Sequence[object]) -> list[object]:
    return [widen(x) if isinstance(x, Tensor) and x.is_floating_point() else x for x in targets]


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.dot(a.flatten(), b.flatten())


def expand(start: Point, end: Point) -> tuple[Tensor, Tensor]:
    """Return the first-order term ⟨∇, Δ⟩ and the remainder r of the step Δ from `start` to `end`.

    Subtracting the losses is exact but for rounding; ½⟨Δ, ∇ℓ(z+Δ) − ∇ℓ(z)⟩ has almost no rounding
    but is exact for quadratics only. Where they differ by more than the subtraction's rounding,
    the subtraction is the better one.
    """
    step = end.z - start.z
    first_order = _dot(start.gradient, step)
    subtracted = (end.loss - start.loss).sub_(first_order)
    trapezoid = _dot(end.gradient - start.gradient, step).mul_(0.5)
    # A loss is often a small difference of terms of order 1 or |z| (log-sum-exp, 1 − IoU).
    scale = vector_norm(start.gradient * start.z, 1).add_(start.loss.abs())
    unresolved = torch.dist(subtracted, trapezoid).sub_(scale, alpha=_ROUNDING) <= _ROUNDING
    return first_order, torch.where(unresolved, trapezoid, subtracted)


def count_lower_rows(a: Point, b: Point) -> Tensor:
    """Return how many rows have a lower loss at `a` than at `b`, for a loss that is a sum over
    rows.

    A criterion gives no loss per row, so each row's difference is the trapezoid rule's.
    """
    return (((a.z - b.z) * (a.gradient + b.gradient)).sum(-1) < 0).sum()
