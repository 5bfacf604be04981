"""The directions that the search tries in the place of the paper's head."""

from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gal_det.gal.heads import build_head

Rule = Callable[[Tensor, Tensor], Tensor]  # from the logits and the one-hot labels


def centred(rows: Tensor) -> Tensor:
    """Without the part that all classes share, which a softmax ignores."""
    return rows - rows.mean(1, keepdim=True)


def gradient(z: Tensor, wanted: Tensor) -> Tensor:
    return z.softmax(1) - wanted


def curved(z: Tensor, rows: Tensor) -> Tensor:
    """Each row times the Hessian of its cross-entropy."""
    p = z.softmax(1)
    return p * (rows - (p * rows).sum(1, keepdim=True))


def whitened(z: Tensor, wanted: Tensor) -> Tensor:
    """The gradient, over the batch's covariance of gradients (damped by its mean variance)."""
    rows = gradient(z, wanted)
    covariance = rows.T @ rows
    damping = covariance.diagonal().mean() * torch.eye(len(covariance))
    return torch.linalg.solve(covariance + damping, rows, left=False)


def _reshuffled(z: Tensor, generator: torch.Generator) -> Tensor:
    return z[:, torch.randperm(z.shape[1], generator=generator)]


def _rules(mlp: nn.Module, generator: torch.Generator) -> dict[str, Rule]:
    """The model descends along v, so a v of +z shrinks the logits."""
    return {
        "paper": lambda z, wanted: mlp(z),
        "mirrored": lambda z, wanted: -mlp(z),
        "reshuffled": lambda z, wanted: mlp(_reshuffled(z, generator)),
        "likely classes": lambda z, wanted: curved(z, mlp(z)),
        "learning": lambda z, wanted: mlp(z),
        "learning from the gradient": lambda z, wanted: mlp(gradient(z, wanted)),
        "least remainder": lambda z, wanted: -curved(z, gradient(z, wanted)),
        "most remainder": lambda z, wanted: curved(z, gradient(z, wanted)),
        "shrink logits": lambda z, wanted: centred(z),
        "stretch logits": lambda z, wanted: -centred(z),
        "more entropy": lambda z, wanted: curved(z, z),
        "newton": lambda z, wanted: -centred(wanted),
        "against newton": lambda z, wanted: centred(wanted),
        "whitened": whitened,
    }


# A mirrored head is just another draw of the paper's, and serves the diagnosis alone.
NAMES = tuple(name for name in _rules(nn.Identity(), torch.Generator()) if name != "mirrored")


class Head(nn.Module):
    """A rule as a head. The loop gives it each batch's labels, which GAL does not pass on."""

    labels: Tensor

    def __init__(self, variant: str, classes: int, hidden: Sequence[int], seed: int) -> None:
        super().__init__()
        self.mlp = build_head("mlp", classes, hidden, bias=False, activation=False, seed=seed)
        self.rule = _rules(self.mlp, torch.Generator().manual_seed(seed))[variant]

    def forward(self, z: Tensor) -> Tensor:
        return self.rule(z, F.one_hot(self.labels, z.shape[1]).to(z.dtype))


def objective(variant: str) -> str:
    return "relative" if variant.startswith("learning") else "paper"
