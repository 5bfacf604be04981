"""Resizing and augmenting an image with its boxes."""

import math
import random
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchvision.transforms.v2.functional import resize

from gal_det.data.images import Size

_LEAST_VISIBLE = 0.3  # of a box that the zoom or a splice cuts off

Sample = tuple[Tensor, np.ndarray, np.ndarray]
"""A (3, H, W) uint8 image, its labels, and its boxes as centre and size in shares of it."""


def _cut(points: np.ndarray, low: Any, high: Any, least: float) -> tuple[np.ndarray, np.ndarray]:
    """(n, 2, 2) corners clipped to a window, for those that keep over `least` of their area."""
    visible = points.clip(low, high)
    inside, whole = (np.diff(x, axis=1).prod(axis=(1, 2)) for x in (visible, points))
    keep = inside > least * whole
    return visible[keep], keep


def centred(points: np.ndarray) -> np.ndarray:
    """(n, 2, 2) corners as (n, 4) centres and sizes."""
    return np.hstack([points.mean(axis=1), (points[:, 1] - points[:, 0]).clip(min=1e-6)])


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
    splice: float = 0.0
    fill: tuple[float, ...] = (0, 0, 0)

    def needed_size(self, size: Size) -> Size:
        """The most detail that can reach the model; a larger image is shrunk to it first."""
        scale = max(self.shorter) / min(size) * max(self.zoom[1], 1)
        if self.crop_sides:
            scale *= max(max(self.crop_resize) / self.crop_sides[0], 1)
        return size if scale >= 1 else (round(size[0] * scale), round(size[1] * scale))

    def __call__(
        self, image: Tensor, labels: np.ndarray, corners: np.ndarray, rng: random.Random
    ) -> Sample:
        """Augment an image, whose (n, 4) `corners` are in shares of it.

        Crop and zoom choose a window of the source, so the pixels are resampled only once.
        """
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

        least = _LEAST_VISIBLE if self.zoom != (1, 1) else 0
        visible, keep = _cut(corners.clip(0, 1).reshape(-1, 2, 2) * size, low, high, least)
        boxes = centred(((visible - low) / (high - low) * (end - place) + place) / frame)
        for axis, name in enumerate(("horizontal", "vertical")):
            if self.flip in (name, "both") and rng.random() < 0.5:
                out, boxes[:, axis] = out.flip(-1 - axis), 1 - boxes[:, axis]
        return out, labels[keep], boxes


def splice(first: Sample, second: Sample, rng: random.Random) -> Sample:
    """The first sample, with the part beyond a random line taken from the second."""
    axis = rng.randrange(2)
    frames = [np.array(image.shape[:0:-1]) for image, _, _ in (first, second)]
    start, end = np.zeros(2, dtype=int), np.minimum(*frames)
    start[axis] = rng.uniform(0.25, 0.75) * end[axis]
    stop = frames[0].copy()
    stop[axis] = start[axis]
    image = first[0].clone()
    image.narrow(-1 - axis, start[axis], frames[0][axis] - start[axis]).fill_(128)
    window = (slice(None), slice(start[1], end[1]), slice(start[0], end[0]))
    image[window] = second[0][window]
    labels, boxes = [], []
    for (_, own_labels, own), frame, low, high in zip(
        (first, second), frames, (0, start), (stop, end), strict=True
    ):
        points = (
            np.stack([own[:, :2] - own[:, 2:] / 2, own[:, :2] + own[:, 2:] / 2], axis=1) * frame
        )
        visible, keep = _cut(points, low, high, _LEAST_VISIBLE)
        labels.append(own_labels[keep])
        boxes.append(centred(visible / frames[0]))
    return image, np.concatenate(labels), np.concatenate(boxes)
