"""Resizing and augmenting an image with its boxes."""

import math
import random
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torchvision.transforms.v2.functional import resize

from gal_det.data.images import Size

_LEAST_VISIBLE = 0.3  # of a box that the zoom cuts off


def fitted_size(size: Size, shorter: int, longest: int) -> Size:
    """The shorter side becomes `shorter`, unless the longer would pass `longest`. It rounds as
    the published DETR does."""
    low, high = sorted(size)
    if high / low * shorter > longest:
        shorter = max(round(longest * low / high), 1)
    longer = min(int(shorter * high / low), 2 * longest)
    return (shorter, longer) if size[0] < size[1] else (longer, shorter)


@dataclass(frozen=True)
class Augmentation:
    """See `INPUT` in config.py. `crop_sides` of None is no crop."""

    shorter: tuple[int, ...]
    longest: int
    flip: str = "none"
    crop_sides: tuple[int, int] | None = None
    crop_resize: tuple[int, ...] = ()
    zoom: tuple[float, float] = (1.0, 1.0)
    colour: float = 0.0
    fill: tuple[float, ...] = (0, 0, 0)

    def needed_size(self, size: Size) -> Size:
        """The most detail that can reach the model; a larger image is shrunk to it first."""
        scale = max(self.shorter) / min(size) * max(self.zoom[1], 1)
        if self.crop_sides:
            scale *= max(max(self.crop_resize) / self.crop_sides[0], 1)
        return size if scale >= 1 else (round(size[0] * scale), round(size[1] * scale))

    def __call__(
        self, image: Tensor, boxes: np.ndarray, seed: int
    ) -> tuple[Tensor, np.ndarray, np.ndarray]:
        """A (3, H, W) uint8 image and (n, 4) corners in shares of it, augmented.

        Gives the image, the boxes that are left as centre and size, and a mask of which those are.
        Crop and zoom choose a window of the source, so the pixels are resampled only once.
        """
        rng = random.Random(seed)
        size = np.array([image.shape[2], image.shape[1]])
        start, extent = np.zeros(2), size.astype(float)
        if self.crop_sides and rng.random() < 0.5:
            scale = rng.choice(self.crop_resize) / size.min()
            tops = np.minimum(size * scale, self.crop_sides[1])
            extent = np.array([rng.uniform(min(self.crop_sides[0], t), t) for t in tops]) / scale
            start = np.array([rng.random(), rng.random()]) * (size - extent)
        window = (max(round(extent[0]), 1), max(round(extent[1]), 1))
        frame = np.array(fitted_size(window, rng.choice(self.shorter), self.longest))
        if self.zoom != (1, 1):
            zoom = math.exp(rng.uniform(math.log(self.zoom[0]), math.log(self.zoom[1])))
            stretch = math.exp(rng.uniform(-0.1, 0.1))
            zoomed = extent / (zoom * np.array([stretch, 1 / stretch]))
            start, extent = (
                start + np.array([rng.random(), rng.random()]) * (extent - zoomed),
                zoomed,
            )

        low = np.clip(start.round(), 0, size - 1).astype(int)
        high = np.clip((start + extent).round(), low + 1, size).astype(int)
        place = np.clip(((low - start) / extent * frame).round(), 0, frame - 1).astype(int)
        end = np.clip(((high - start) / extent * frame).round(), place + 1, frame).astype(int)
        if self.zoom == (1, 1):
            place, end = np.zeros(2, dtype=int), frame
        seen = resize(image[:, low[1] : high[1], low[0] : high[0]], (end - place)[::-1].tolist())
        if self.colour:
            level = 1 + rng.uniform(-self.colour, self.colour)
            gains = [level + rng.uniform(-self.colour, self.colour) / 3 for _ in range(3)]
            seen = seen.contiguous().float().mul_(torch.tensor(gains)[:, None, None]).clamp_(0, 255)
        out = torch.tensor(self.fill).byte()[:, None, None].expand(3, frame[1], frame[0]).clone()
        out[:, place[1] : end[1], place[0] : end[0]] = seen

        points = boxes.clip(0, 1).reshape(-1, 2, 2) * size
        visible = points.clip(low, high)
        least = _LEAST_VISIBLE if self.zoom != (1, 1) else 0
        keep = np.diff(visible, axis=1).prod(axis=(1, 2)) > least * np.diff(points, axis=1).prod(
            axis=(1, 2)
        )
        points = ((visible[keep] - low) / (high - low) * (end - place) + place) / frame
        centres, sizes = points.mean(axis=1), points[:, 1] - points[:, 0]
        for axis, name in enumerate(("horizontal", "vertical")):
            if self.flip in (name, "both") and rng.random() < 0.5:
                out, centres[:, axis] = out.flip(-1 - axis), 1 - centres[:, axis]
        return out, np.hstack([centres, sizes.clip(min=1e-6)]), keep
