"""What the two image tasks share."""

import os
from collections.abc import Callable, Sequence

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor, nn

from gal_det.adapters.records import Origin
from gal_det.data.images.decoding import Levels, as_eight_bits
from gal_det.data.images.files import Page, to_rgb
from gal_det.data.reading.paths import expand_inputs
from gal_det.errors import UserError


class Normalise(nn.Module):
    """(B, 3, H, W) pixels of 0..255 to zero mean and unit deviation, in float32."""

    def __init__(self, mean: Sequence[float], std: Sequence[float]) -> None:
        super().__init__()
        self.mean, self.std = torch.tensor(mean)[:, None, None], torch.tensor(std)[:, None, None]

    def forward(self, pixels: Tensor) -> Tensor:
        if self.mean.device != pixels.device:
            self.mean, self.std = self.mean.to(pixels.device), self.std.to(pixels.device)
        return (pixels.float() - self.mean).div_(self.std)


def levels_of(values: Sequence[float]) -> Levels | None:
    return (values[0], values[1]) if values else None


def as_tensor(image: Image.Image) -> Tensor:
    """An RGB image as (3, H, W) uint8."""
    return torch.from_numpy(np.array(image)).permute(2, 0, 1)


class PixelCache:
    """Keeps decoded images until the budget is full, unless that would be under a quarter of them;
    and always the last one read. Results are the same without it."""

    def __init__(self, pixels: float, budget_mb: int) -> None:
        self._room = budget_mb << 20 if 3 * pixels <= 4 * (budget_mb << 20) else 0
        self._kept: dict[int, np.ndarray] = {}
        self._last: dict[int, np.ndarray] = {}

    def get(self, index: int, read: Callable[[int], np.ndarray]) -> np.ndarray:
        image = self._kept.get(index, self._last.get(index))
        if image is None:
            image = read(index)
            self._last = {index: image}
            if image.nbytes <= self._room:
                self._kept[index] = image
                self._room -= image.nbytes
        return image


def origin(item: str | Image.Image) -> Origin:
    """What a record says of where its image came from."""
    if isinstance(item, Page):
        return {"file_name": str(item), "page": item.number}
    return {"file_name": item if isinstance(item, str) else None}


def image_inputs(
    inputs: Sequence[object],
    levels: Levels | None = None,
    on_failure: Callable[[UserError], None] | None = None,
) -> list[str | Image.Image]:
    """Paths, with folders expanded, and RGB images from Pillow images or arrays."""
    found: list[str | Image.Image] = []
    for item in inputs:
        if isinstance(item, str | os.PathLike):
            found += expand_inputs([os.fspath(item)], on_failure)
        elif isinstance(item, Image.Image):
            found.append(to_rgb(ImageOps.exif_transpose(item), levels))
        elif (
            isinstance(item, np.ndarray)
            and item.dtype in (np.uint8, np.uint16)
            and (item.ndim == 2 or item.shape[2:] in ((3,), (4,)))
        ):
            pixels = item if item.dtype == np.uint8 else as_eight_bits(item, levels)
            found.append(to_rgb(Image.fromarray(pixels)))
        else:
            raise UserError(
                f"Cannot predict on this {type(item).__name__}. Give a path, a Pillow image or an"
                " (H, W, 3) uint8 RGB array."
            )
    return found
