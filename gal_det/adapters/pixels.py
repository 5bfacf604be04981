"""What the two image tasks share."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torchvision.transforms import InterpolationMode
from torchvision.transforms.v2.functional import resize

from gal_det.pipeline.resizing import Resizing, size_of
from gal_det.structures.geometry import Size


class Normalise(nn.Module):
    """(B, 3, H, W) pixels of 0..255 to zero mean and unit deviation, in float32."""

    def __init__(self, mean: Sequence[float], std: Sequence[float]) -> None:
        super().__init__()
        self.mean = torch.tensor(mean)[:, None, None]
        self.std = torch.tensor(std)[:, None, None]

    def forward(self, pixels: Tensor) -> Tensor:
        if self.mean.device != pixels.device:
            self.mean = self.mean.to(pixels.device)
            self.std = self.std.to(pixels.device)
        return (pixels.float() - self.mean).div_(self.std)


def as_tensor(image: Image.Image) -> Tensor:
    """Return an RGB image as (3, H, W) uint8."""
    return torch.from_numpy(np.array(image)).permute(2, 0, 1)


def resize_with_torch(pixels: np.ndarray, size: Size, how: Resizing) -> np.ndarray:
    """Resize (H, W, 3) pixels as training and transformers' processors do."""
    if size_of(pixels) == size:
        return pixels
    image = torch.from_numpy(pixels).permute(2, 0, 1)
    image = image if how.antialias else image.float()
    mode = InterpolationMode(how.interpolation)
    image = resize(image, [size[1], size[0]], mode, antialias=how.antialias)
    return image.permute(1, 2, 0).numpy()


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
