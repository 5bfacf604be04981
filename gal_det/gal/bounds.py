"""The paper's three bounds."""

import math
from collections.abc import Callable

import torch
from torch import Tensor


def generalization_bound(
    samples: int, dim: int, low: float, high: float, hypotheses: int, delta: float, p: float = 2.0
) -> float:
    """Return the bound that, with probability 1 − `delta`, no head's true and empirical L`p` errors
    differ by more than.

    For a finite set of `hypotheses` whose adjustments lie in [`low`, `high`]^`dim`.
    """
    if min(samples, dim, hypotheses) < 1 or high < low or not 0 < delta < 1 or p < 1:
        raise ValueError(
            "the bound needs samples, dim, hypotheses and p of at least 1, low <= high and"
            " 0 < delta < 1"
        )
    spread = dim ** (1 / p) * (high - low)
    return spread * math.sqrt((math.log(hypotheses) + math.log(2 / delta)) / (2 * samples))


def remainder_bound(lipschitz: float, step: Tensor) -> Tensor:
    """Return the bound |r| ≤ L/2 · |Δ|², for a loss whose gradient has the Lipschitz constant L."""
    return lipschitz / 2 * step.square().sum()


def revisited_remainder_bound(
    loss: Callable[[Tensor], Tensor],
    z: Tensor,
    step: Tensor,
    lipschitz: float,
    *,
    as_printed: bool = False,
    points: int = 64,
) -> Tensor:
    """Return the bound |r| ≤ L/2 · |cos γ| · |Δ|², where γ is an angle between ∇ℓ(z + τΔ) − ∇ℓ(z)
    and Δ.

    The proof needs the largest |cos γ| over τ in (0, 1], which is taken here at `points` values.
    The paper states the smallest angle instead (`as_printed`). That is the same for a convex loss,
    but no bound where the angle turns obtuse: see docs/method.md.
    """
    gradient = torch.func.grad(loss)
    origin = gradient(z)
    taus = torch.linspace(0, 1, points + 1, dtype=z.dtype)[1:]
    changes = torch.stack([(gradient(z + tau * step) - origin).flatten() for tau in taus])
    lengths = changes.norm(dim=1) * step.norm()
    cosines = (changes @ step.flatten() / lengths)[lengths > 0]
    if not len(cosines):
        return z.new_zeros(())
    cosine = cosines.max().abs() if as_printed else cosines.abs().max()
    return cosine * remainder_bound(lipschitz, step)
