"""What the two image tasks share."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor, nn

from gal_det.data.images import to_rgb
from gal_det.data.paths import expand_inputs
from gal_det.errors import UserError

FLIPS = ("horizontal", "vertical", "both", "none")


class Normalise(nn.Module):
    """(B, 3, H, W) pixels of 0..255 to zero mean and unit deviation, in float32."""

    def __init__(self, mean: Sequence[float], std: Sequence[float]) -> None:
        super().__init__()
        self.mean, self.std = torch.tensor(mean)[:, None, None], torch.tensor(std)[:, None, None]

    def forward(self, pixels: Tensor) -> Tensor:
        if self.mean.device != pixels.device:
            self.mean, self.std = self.mean.to(pixels.device), self.std.to(pixels.device)
        return (pixels.float() - self.mean).div_(self.std)


class PixelCache:
    """Keeps every decoded image if all fit the budget, else none; results are the same."""

    def __init__(self, pixels: float, budget_mb: int) -> None:
        self._kept: dict[int, np.ndarray] | None = {} if 3 * pixels <= budget_mb << 20 else None

    def get(self, index: int, read: Callable[[int], np.ndarray]) -> np.ndarray:
        if self._kept is None:
            return read(index)
        if index not in self._kept:
            self._kept[index] = read(index)
        return self._kept[index]


def image_inputs(inputs: Sequence[Any]) -> list[str | Image.Image]:
    """Paths, with folders expanded, and RGB images from Pillow images or uint8 arrays."""
    found: list[str | Image.Image] = []
    for item in inputs:
        if isinstance(item, str | os.PathLike):
            found += expand_inputs([os.fspath(item)])
        elif isinstance(item, Image.Image):
            found.append(to_rgb(ImageOps.exif_transpose(item)))
        elif (
            isinstance(item, np.ndarray)
            and item.dtype == np.uint8
            and (item.ndim == 2 or item.shape[2:] in ((3,), (4,)))
        ):
            found.append(to_rgb(Image.fromarray(item)))
        else:
            raise UserError(
                f"Cannot predict on this {type(item).__name__}. Give a path, a Pillow image or an"
                " (H, W, 3) uint8 RGB array."
            )
    return found
