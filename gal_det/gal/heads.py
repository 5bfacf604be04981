"""Heads: modules that map (rows, dim) outputs to adjustment directions of the same shape."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor, nn

HEADS = ("mlp", "cnn", "uniform", "normal", "label")


class MLPHead(nn.Sequential):
    """Linear layers. Without bias, their sizes are the paper's parameter counts."""

    def __init__(self, dim: int, hidden: Sequence[int], bias: bool, activation: bool) -> None:
        layers: list[nn.Module] = []
        for inputs, outputs in pairwise([dim, *hidden, dim]):
            if activation and layers:
                layers.append(nn.ReLU())
            layers.append(nn.Linear(inputs, outputs, bias=bias))
        super().__init__(*layers)


class CNNHead(nn.Module):
    """3x3 convolutions over a row folded into a zero-padded square; then pooling and a layer."""

    def __init__(self, dim: int, hidden: Sequence[int], bias: bool, activation: bool) -> None:
        super().__init__()
        self.side = math.isqrt(dim - 1) + 1
        self.convolutions = nn.Sequential()
        widths = [1, *hidden]
        for inputs, outputs in pairwise(widths):
            self.convolutions.append(nn.Conv2d(inputs, outputs, 3, padding=1))
            if activation:
                self.convolutions.append(nn.ReLU())
        self.output = nn.Linear(widths[-1], dim, bias=bias)

    def forward(self, z: Tensor) -> Tensor:
        square = F.pad(z, (0, self.side**2 - z.shape[1])).unflatten(1, (1, self.side, self.side))
        return self.output(self.convolutions(square).mean((2, 3)))


class NoiseHead(nn.Module):
    """U(−1, 1) or N(0, 1) directions: the control that learns nothing.

    The noise follows from the seed, the rank and the number of calls, which is saved.
    """

    def __init__(self, uniform: bool, seed: int) -> None:
        super().__init__()
        self.uniform, self.seed, self.calls = uniform, seed, 0

    def forward(self, z: Tensor) -> Tensor:
        rank = dist.get_rank() if dist.is_available() and dist.is_initialized() else 0
        seed = hash((self.seed, rank, self.calls)) % 2**63
        generator = torch.Generator(z.device).manual_seed(seed)
        self.calls += 1
        if self.uniform:
            return torch.empty_like(z).uniform_(-1, 1, generator=generator)
        return torch.empty_like(z).normal_(generator=generator)

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.calls)

    def set_extra_state(self, state: Tensor) -> None:
        self.calls = int(state)


class LabelHead(nn.Module):
    """The centred one-hot label: a fixed rule, which holds the true class's logit back."""

    def forward(self, z: Tensor, labels: Tensor) -> Tensor:
        # Unlike one_hot, this takes an ignore_index. Such a row has no gradient to adjust.
        classes = torch.arange(z.shape[1], device=z.device)
        wanted = (labels.to(z.device)[:, None] == classes).to(z.dtype)
        return wanted - wanted.mean(1, keepdim=True)


def build_head(
    kind: str, dim: int, hidden: Sequence[int], *, bias: bool, activation: bool, seed: int
) -> nn.Module:
    """Build a head initialised from `seed`; the global random generator is left as it was."""
    if kind in ("uniform", "normal"):
        return NoiseHead(kind == "uniform", seed)
    if kind == "label":
        return LabelHead()
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(seed)
        return {"mlp": MLPHead, "cnn": CNNHead}[kind](dim, hidden, bias, activation)
