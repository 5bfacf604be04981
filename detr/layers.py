"""Small building blocks."""

from itertools import pairwise
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

_SMALLEST_CONVOLUTION = 1 << 23  # multiply-adds; below this, setting a convolution up costs more
INSTRUCTIONS = torch.backends.cpu.get_cpu_capability()


def is_float32_on(instructions: str, x: Tensor) -> bool:
    """Tell whether `x` runs in float32, uncompiled, on a CPU with this widest instruction set."""
    return (
        instructions == INSTRUCTIONS
        and not torch.compiler.is_compiling()
        and x.is_cpu
        and x.dtype == torch.float32
        and not torch.is_autocast_enabled("cpu")
    )


def linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """Compute `F.linear`, as a 1x1 convolution for large float32 inputs on a CPU with AVX-512.

    PyTorch sends matrix products to MKL and convolutions to oneDNN. Only oneDNN uses AVX-512 on
    AMD processors, where it is about three times as fast. Without AVX-512 it is the slower one.
    """
    if not is_float32_on("AVX512", x) or x.numel() * len(weight) < _SMALLEST_CONVOLUTION:
        return F.linear(x, weight, bias)
    pixels = x.reshape(1, -1, 1, x.shape[-1]).permute(0, 3, 1, 2)
    out = F.conv2d(pixels, weight[:, :, None, None], bias)
    return out.permute(0, 2, 3, 1).reshape(*x.shape[:-1], len(weight))


class Linear(nn.Linear):
    def forward(self, input: Tensor) -> Tensor:
        return linear(input, self.weight, self.bias)


class _CpuDropout(torch.autograd.Function):
    """A CPU draws random numbers one by one, so here each 64-bit draw decides four elements, and
    the rate is rounded to a multiple of 2^-16. The mask is kept as bytes."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, rate: float) -> Tensor:
        bits = torch.empty((x.numel() + 3) // 4, dtype=torch.int64).random_(-(2**63), None)
        dropped = min(round(rate * 2**16), 2**16 - 1)
        kept = bits.view(torch.int16)[: x.numel()].view(x.shape).ge_(dropped - 2**15).byte()
        ctx.save_for_backward(kept)
        ctx.scale = 2**16 / (2**16 - dropped)
        return kept.to(x.dtype).mul_(x).mul_(ctx.scale)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.saved_tensors[0].to(gradient.dtype).mul_(gradient).mul_(ctx.scale), None


class Dropout(nn.Dropout):
    def forward(self, input: Tensor) -> Tensor:
        if self.training and self.p and input.is_cpu and not torch.compiler.is_compiling():
            return _CpuDropout.apply(input, self.p)
        return super().forward(input)


class MLP(nn.Module):
    """Linear layers of the given widths, with ReLU between them."""

    def __init__(self, *widths: int) -> None:
        super().__init__()
        self.layers = nn.ModuleList(Linear(a, b) for a, b in pairwise(widths))

    def forward(self, x: Tensor) -> Tensor:
        for index, layer in enumerate(self.layers):
            x = layer(x.relu() if index else x)
        return x

    def start_at_zero(self) -> "MLP":
        for parameter in self.layers[-1].parameters():
            nn.init.zeros_(parameter)
        return self


class Residual(nn.Sequential):
    def forward(self, input: Tensor) -> Tensor:
        return input + super().forward(input)
