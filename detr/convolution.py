"""Convolution blocks, with faster 3x3 kernels for CPUs that have AVX2 but not AVX-512.

At stride 1 this is Winograd's F(4x4, 3x3), with a quarter of the multiplications: a 6x6 tile of the
input and the kernel are each turned into 36 values, whose products give a 4x4 tile of the output.
The result is the direct convolution's, to 1e-5 of its largest value.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.grad import conv2d_input

from detr.layers import is_float32_on

_POINTS = (0, 1, -1, 2, -0.5)  # and infinity


def _evaluation(terms: int) -> Tensor:
    """Return the (36, terms²) map from the coefficients of a polynomial in two variables to its
    values."""
    rows = [[point**power for power in range(terms)] for point in _POINTS]
    one_axis = torch.tensor([*rows, [0] * (terms - 1) + [1]], dtype=torch.float64, device="cpu")
    return torch.kron(one_axis, one_axis)


_KERNEL = _evaluation(3).float()
_OUTPUT = _evaluation(4).float()
_INPUT = _evaluation(6).inverse().T.float().contiguous()


def _windows(x: Tensor, padding: tuple[int, ...], side: int, step: int) -> Tensor:
    """Pad (B, C, H, W) maps, and view them as (B, rows, columns, C, side, side)."""
    return (
        F.pad(x.permute(0, 2, 3, 1), (0, 0, *padding)).unfold(1, side, step).unfold(2, side, step)
    )


def _tiles(x: Tensor, border: int, transform: Tensor) -> Tensor:
    """Cut (B, C, H, W) maps into 4x4 tiles with a border, and transform those to (36, tiles, C)."""
    right, below = (border + -extent % 4 for extent in (x.shape[3], x.shape[2]))
    side = 4 + 2 * border
    tiles = _windows(x, (border, right, border, below), side, 4).permute(4, 5, 0, 1, 2, 3)
    return (transform @ tiles.reshape(side * side, -1)).view(36, -1, x.shape[1])


def _winograd(x: Tensor, weight: Tensor) -> Tensor:
    batch, inputs, height, width = x.shape
    outputs = len(weight)
    kernel = (_KERNEL @ weight.permute(2, 3, 0, 1).reshape(9, -1)).view(36, outputs, inputs)
    tiles = _OUTPUT.T @ (_tiles(x, 1, _INPUT) @ kernel.mT).flatten(1)
    rows, columns = -(-height // 4), -(-width // 4)
    tiles = tiles.view(4, 4, batch, rows, columns, outputs).permute(2, 3, 0, 4, 1, 5)
    whole = tiles.reshape(batch, 4 * rows, 4 * columns, outputs).permute(0, 3, 1, 2)
    return whole[:, :, :height, :width].clone(memory_format=torch.channels_last)


class _Convolution(torch.autograd.Function):
    """Keeps only its inputs for the backward pass; their transforms are larger."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, stride: int) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.stride = stride
        return _winograd(x, weight) if stride == 1 else F.conv2d(x, weight, None, stride, 1)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        (x, weight), stride = ctx.saved_tensors, ctx.stride
        to_x = _to_input(gradient, x, weight, stride) if ctx.needs_input_grad[0] else None
        to_weight = _to_weight(gradient, x, stride) if ctx.needs_input_grad[1] else None
        return to_x, to_weight, None


def _to_input(gradient: Tensor, x: Tensor, weight: Tensor, stride: int) -> Tensor:
    if stride == 1:
        return _winograd(gradient, weight.flip(2, 3).transpose(0, 1))
    return conv2d_input(x.shape, weight, gradient, stride, 1)


def _to_weight(gradient: Tensor, x: Tensor, stride: int) -> Tensor:
    shape = gradient.shape[1], 3, 3, x.shape[1]
    if stride == 1:
        products = _tiles(gradient, 0, _OUTPUT).mT @ _tiles(x, 1, _INPUT)
        taps = (_KERNEL.T @ products.flatten(1)).view(9, len(products[0]), -1).transpose(0, 1)
    else:  # one matrix product is two to three times as fast as oneDNN's strided kernel
        patches = _windows(x, (1, 1, 1, 1), 3, stride).permute(0, 1, 2, 4, 5, 3)
        taps = gradient.transpose(0, 1).flatten(1) @ patches.reshape(-1, 9 * x.shape[1])
    return taps.reshape(shape).permute(0, 3, 1, 2)


def pays(conv: nn.Conv2d, x: Tensor) -> bool:
    """Tell whether `conv3x3` can stand in for `conv`, and is faster. With few channels or pixels
    the transforms cost more than they save. With AVX-512, the direct kernel outruns the matrix
    products that this is made of."""
    shape = conv.kernel_size, conv.padding, conv.dilation, conv.groups
    return (
        is_float32_on("AVX2", x)
        and shape == ((3, 3), (1, 1), (1, 1), 1)
        and conv.in_channels >= 96
        and x[:, 0].numel() >= 512
    )


def conv3x3(x: Tensor, weight: Tensor, stride: int) -> Tensor:
    """Return `F.conv2d(x, weight, None, stride, 1)` for float32 on a CPU."""
    return _Convolution.apply(x, weight, stride)


class Conv2d(nn.Conv2d):
    """A convolution without a bias, which trains through `conv3x3` where that pays."""

    def forward(self, input: Tensor) -> Tensor:
        if self.training and self.stride == (1, 1) and pays(self, input):
            return conv3x3(input, self.weight, 1)
        return super().forward(input)


def conv_block(
    inputs: int, outputs: int, stride: int = 1, kernel: int = 3, dilation: int = 1
) -> nn.Sequential:
    """Build a convolution with batch norm and ReLU."""
    padding = dilation * ((kernel - stride + 1) // 2)
    return nn.Sequential(
        Conv2d(inputs, outputs, kernel, stride, padding, dilation, bias=False),
        nn.BatchNorm2d(outputs),
        nn.ReLU(inplace=True),
    )
