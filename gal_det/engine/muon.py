"""Muon (Jordan and others, 2024): momentum whose singular values are all brought near one.

PyTorch's takes two-dimensional parameters alone, and it and timm's always work in bfloat16, which
many CPUs only emulate. This one also treats all matrices of one shape in a single batch.
"""

from collections import defaultdict
from collections.abc import Iterable
from functools import reduce
from typing import cast

import torch
from torch import Tensor
from torch.optim.adamw import adamw

from gal_det.adapters.precision import has_bfloat16
from gal_det.checkpoint.checkpoints import State

_POLYNOMIAL = (3.4445, -4.7750, 2.0315)  # the authors' quintic, steepest at 0
_ITERATIONS = 5
_MOMENTUM = 0.95
_ADAM_RMS = 0.2  # of a typical AdamW update; so both take the same rate (Liu and others, 2025)
_LEAST_SIDE = 16  # narrower matrices are output layers and depthwise kernels


def _through_gram(x: Tensor) -> Tensor:
    """Run the same iteration on the small Gram matrices, and multiply the wide ones only once."""
    a, b, c = _POLYNOMIAL
    gram = x @ x.mT
    factors = []
    for remaining in reversed(range(_ITERATIONS)):
        factor = torch.baddbmm(gram, gram, gram, beta=b, alpha=c)
        factor.diagonal(dim1=1, dim2=2).add_(a)
        factors.append(factor)
        if remaining:
            gram = factor @ gram @ factor
    return reduce(lambda product, factor: factor @ product, factors) @ x


def _orthogonalised(matrices: Tensor) -> Tensor:
    """Run the Newton-Schulz iteration on (N, rows, columns) matrices with no more rows than
    columns."""
    x = matrices / (torch.linalg.matrix_norm(matrices, keepdim=True) + 1e-12)
    if has_bfloat16(x.device):
        x = x.bfloat16()
    elif x.shape[2] >= 2 * x.shape[1]:  # 16 bits would be too coarse for that way
        return _through_gram(x)
    a, b, c = _POLYNOMIAL
    for _ in range(_ITERATIONS):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x


def _as_matrix(tensor: Tensor) -> Tensor:
    """Return a view with one row for each output, in the order of memory, and no higher than it is
    wide."""
    if tensor.ndim == 4 and tensor.is_contiguous(memory_format=torch.channels_last):
        tensor = tensor.permute(0, 2, 3, 1)
    matrix = tensor.view(len(tensor), -1)
    return matrix if len(matrix) <= matrix.shape[1] else matrix.T


class Muon(torch.optim.Optimizer):
    """Vectors, narrow matrices and groups with `muon` False get AdamW."""

    def __init__(
        self, groups: Iterable[State], lr: float, betas: tuple[float, float], eps: float
    ) -> None:
        defaults = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": 0.0, "muon": True}
        super().__init__(groups, defaults)

    def load_state_dict(self, state_dict: State) -> None:
        """Load the state. PyTorch leaves each `step` where it was loaded, but the fused kernel
        wants it moved."""
        super().load_state_dict(state_dict)
        for parameter, state in self.state.items():
            if "step" in state:
                state["step"] = state["step"].to(parameter.device)

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            by_shape: defaultdict[torch.Size, list[Tensor]] = defaultdict(list)
            others = []
            for parameter in (p for p in group["params"] if p.grad is not None):
                if (
                    group["muon"]
                    and parameter.ndim > 1
                    and len(_as_matrix(parameter)) >= _LEAST_SIDE
                ):
                    by_shape[_as_matrix(parameter).shape].append(parameter)
                else:
                    others.append(parameter)
            for parameters in by_shape.values():
                self._muon(parameters, group)
            self._adamw(others, group)

    def _kept(self, parameters: list[Tensor], name: str) -> list[Tensor]:
        for parameter in parameters:
            if name not in self.state[parameter]:
                like = parameter.new_empty(()) if name == "step" else parameter
                self.state[parameter][name] = torch.zeros_like(like)
        return [self.state[parameter][name] for parameter in parameters]

    def _muon(self, parameters: list[Tensor], group: State) -> None:
        gradients = [cast(Tensor, parameter.grad) for parameter in parameters]
        momenta = self._kept(parameters, "momentum")
        torch._foreach_lerp_(momenta, gradients, 1 - _MOMENTUM)
        ahead = torch._foreach_lerp(momenta, gradients, 1 - _MOMENTUM)  # Nesterov's form
        updates = _orthogonalised(torch.stack([_as_matrix(x) for x in ahead]))
        rate = group["lr"] * _ADAM_RMS * updates.shape[2] ** 0.5
        torch._foreach_mul_(parameters, 1 - group["lr"] * group["weight_decay"])
        for parameter, update in zip(parameters, updates, strict=True):
            _as_matrix(parameter).add_(update, alpha=-rate)

    def _adamw(self, parameters: list[Tensor], group: State) -> None:
        gradients = [cast(Tensor, parameter.grad) for parameter in parameters]
        adamw(
            parameters,
            gradients,
            self._kept(parameters, "exp_avg"),
            self._kept(parameters, "exp_avg_sq"),
            [],
            self._kept(parameters, "step"),
            fused=True,
            amsgrad=False,
            maximize=False,
            beta1=group["betas"][0],
            beta2=group["betas"][1],
            lr=group["lr"],
            weight_decay=group["weight_decay"],
            eps=group["eps"],
        )
