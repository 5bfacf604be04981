"""The box loss and its gradient in few operations, for GAL, which needs both twice a step.

All but three steps of the loss are linear: an absolute value, a product of sides, and a ratio of
areas. So it is a few matrix products, and its gradient is the same products, transposed.
"""

from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


class _Maps(NamedTuple):
    gaps: Tensor  # from the boxes' difference: to itself, and to the gaps at their four edges
    sides: Tensor  # from both boxes and the absolute gaps: to four widths, then four heights
    floor: Tensor  # of those sides, which are the overlap's, the hull's and each box's
    above: Tensor  # from the four areas, listed twice: to the overlap and the union
    below: Tensor  # and to the union and the hull


@cache
def _maps(device: torch.device) -> _Maps:
    def constant(rows: list[list[float]]) -> Tensor:
        return torch.tensor(rows, dtype=torch.float64, device=device)

    both_axes = constant([[1, 0], [0, 1]])
    gaps = constant([[1, 0, 1, 1], [0, 1, -0.5, 0.5]])
    none, edge = [0.0] * 4, [-0.5, 0.5, 0, 0]
    sides = constant([none, [0.5, 0.5, 1, 0], none, [0.5, 0.5, 0, 1], none, none, edge, edge])
    overlap, hull, union = [1.0, 0, 0, 0], [0.0, 1, 0, 0], [-1.0, 0, 1, 1]
    return _Maps(
        gaps=torch.kron(gaps, both_axes),
        sides=torch.cat([torch.kron(sides, axis[:, None]) for axis in both_axes], dim=1),
        floor=constant([[0, -torch.inf, -torch.inf, -torch.inf] * 2]),
        above=constant([overlap * 2, union * 2]).T,
        below=constant([union * 2, hull * 2]).T,
    )


def loss_and_gradient(
    predicted: Tensor, true: Tensor, l1_weight: float, giou_weight: float
) -> tuple[Tensor, Tensor]:
    """Return the value and the gradient of l1_weight · L1 + giou_weight · (1 − GIoU), summed over
    (M, 4) float64 boxes."""
    maps = _maps(predicted.device)
    gaps = (predicted - true) @ maps.gaps
    distances = gaps.abs()
    sides = (torch.cat([predicted, true, distances], dim=1) @ maps.sides).clamp_(min=maps.floor)
    other_sides = sides.roll(4, dims=1)
    areas = (sides * other_sides)[:, :4]
    inverse = (areas @ maps.below[:4]).reciprocal_()
    ratios = (areas @ maps.above[:4]).mul_(inverse)  # they add up to GIoU + 1
    loss = torch.rsub(ratios.sum(), 2 * giou_weight * len(true), alpha=giou_weight)
    loss.add_(distances[:, :4].sum(), alpha=l1_weight)

    to_areas = (inverse @ maps.above.T).addmm_(
        ratios * inverse, maps.below.T, beta=-giou_weight, alpha=giou_weight
    )
    to_inputs = to_areas.mul_(other_sides).mul_(sides > maps.floor) @ maps.sides.T
    to_distances = to_inputs[:, 8:]
    to_distances[:, :4].add_(l1_weight)
    return loss, torch.addmm(to_inputs[:, :4], to_distances.mul_(gaps.sign()), maps.gaps.T)


class WithClosedGradient(torch.autograd.Function):
    """That loss for autograd, whose backward pass is then one product."""

    @staticmethod
    def forward(
        ctx: Any, predicted: Tensor, true: Tensor, l1_weight: float, giou_weight: float
    ) -> Tensor:
        loss, gradient = loss_and_gradient(
            predicted.double(), true.double(), l1_weight, giou_weight
        )
        ctx.save_for_backward(gradient.to(predicted.dtype))
        return loss.to(predicted.dtype)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor, None, None, None]:
        return ctx.saved_tensors[0] * scale, None, None, None
