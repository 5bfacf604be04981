"""Resizing and augmenting an image with its boxes."""

import math
import random
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torchvision.transforms.v2.functional import resize

from gal_det.adapters.detection.tiles import Tiling
from gal_det.data.images.files import Size

_LEAST_VISIBLE = 0.3  # of a box that the zoom or a splice cuts off
_AIMED_TILES = 0.8  # the share of training tiles that are placed on an object

_XY = np.ndarray | float  # for each axis, or for both
Sample = tuple[Tensor, np.ndarray, np.ndarray]
"""A (3, H, W) uint8 image, its labels, and its boxes as centre and size in shares of it."""


def _cut(
    points: np.ndarray, low: _XY, high: _XY, least: float, longest: _XY = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """(n, 2, 2) corners clipped to a window, for those that keep over `least` of their area. No
    side counts for more than `longest`, so that the pieces of a large object are kept."""
    visible = points.clip(low, high)
    sides = (np.minimum(np.diff(x, axis=1), longest) for x in (visible, points))
    inside, whole = (each.prod(axis=(1, 2)) for each in sides)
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
    """See `INPUT` in config/keys.py. `crop_sides` of None is no crop."""

    shorter: tuple[int, ...]
    longest: int
    flip: str = "none"
    crop_sides: tuple[int, int] | None = None
    crop_resize: tuple[int, ...] = ()
    zoom: tuple[float, float] = (1.0, 1.0)
    colour: float = 0.0
    splice: float = 0.0
    fill: tuple[float, ...] = (0, 0, 0)
    frame: Size | None = None  # in place of `shorter` and `longest`
    tiling: Tiling | None = None  # in place of those, and of the crop
    transpose: bool = False
    saturation: float = 0.0

    def needed_size(self, size: Size) -> Size:
        """The most detail that can reach the model; a larger image is shrunk to it first."""
        if self.tiling:
            scale = self.tiling.scale_of(size)
        elif self.frame:
            scale = max(self.frame[0] / size[0], self.frame[1] / size[1])
        else:
            scale = max(self.shorter) / min(size)
        scale *= max(self.zoom[1], 1)
        if self.crop_sides:
            scale *= max(max(self.crop_resize) / self.crop_sides[0], 1)
        return (
            size if scale >= 1 else (max(round(size[0] * scale), 1), max(round(size[1] * scale), 1))
        )

    def __call__(
        self,
        image: Tensor,
        labels: np.ndarray,
        corners: np.ndarray,
        rng: random.Random,
        original: Size | None = None,
    ) -> Sample:
        """Augment an image, whose (n, 4) `corners` are in shares of it. If it has been shrunk,
        `original` is the size it had.

        Tile, crop and zoom choose a window of the source, so the pixels are resampled only once.
        """
        size = np.array([image.shape[2], image.shape[1]])
        points = corners.clip(0, 1).reshape(-1, 2, 2) * size
        longest: _XY = np.inf
        if self.tiling:
            original = original or (size[0], size[1])
            extent = self._zoomed(self.tiling.side(original) * size / original, rng)
            start = _tile_start(size, extent, points, rng)
            frame = np.full(2, self.tiling.size)
            longest = 2 * self.tiling.overlap * extent / frame
        else:
            start, extent, frame = self._window(size, rng)

        low = np.clip(start.round(), 0, size - 1).astype(int)
        high = np.clip((start + extent).round(), low + 1, size).astype(int)
        place = np.clip(((low - start) / extent * frame).round(), 0, frame - 1).astype(int)
        end = np.clip(((high - start) / extent * frame).round(), place + 1, frame).astype(int)
        fills_frame = self.zoom == (1, 1) and not self.tiling
        if fills_frame:
            place, end = np.zeros(2, dtype=int), frame
        seen = resize(image[:, low[1] : high[1], low[0] : high[0]], (end - place)[::-1].tolist())
        out = torch.tensor(self.fill).byte()[:, None, None].expand(3, frame[1], frame[0]).clone()
        out[:, place[1] : end[1], place[0] : end[0]] = self._recoloured(seen, rng)

        visible, keep = _cut(points, low, high, 0 if fills_frame else _LEAST_VISIBLE, longest)
        boxes = centred(((visible - low) / (high - low) * (end - place) + place) / frame)
        return self._mirrored((out, labels[keep], boxes), rng)

    def _window(self, size: np.ndarray, rng: random.Random) -> tuple[np.ndarray, ...]:
        """The start and extent of the part of a whole image that is seen, and the size it gets."""
        start, extent = np.zeros(2), size.astype(float)
        if self.crop_sides and rng.random() < 0.5:
            scale = rng.choice(self.crop_resize) / size.min()
            tops = np.minimum(size * scale, self.crop_sides[1])
            extent = np.array([rng.uniform(min(self.crop_sides[0], t), t) for t in tops]) / scale
            start = _anywhere(rng) * (size - extent)
        window = (max(round(extent[0]), 1), max(round(extent[1]), 1))
        frame = self.frame or fitted_size(window, rng.choice(self.shorter), self.longest)
        if self.zoom != (1, 1):
            zoomed = self._zoomed(extent, rng)
            start, extent = start + _anywhere(rng) * (extent - zoomed), zoomed
        return start, extent, np.array(frame)

    def _zoomed(self, extent: np.ndarray, rng: random.Random) -> np.ndarray:
        if self.zoom == (1, 1):
            return extent
        zoom = math.exp(rng.uniform(math.log(self.zoom[0]), math.log(self.zoom[1])))
        stretch = math.exp(rng.uniform(-0.1, 0.1))
        return extent / (zoom * np.array([stretch, 1 / stretch]))

    def _recoloured(self, image: Tensor, rng: random.Random) -> Tensor:
        if not (self.colour or self.saturation):
            return image
        image = image.contiguous().float()
        if self.saturation:
            image.lerp_(image.mean(0), rng.uniform(-self.saturation, self.saturation))
        if self.colour:
            level = 1 + rng.uniform(-self.colour, self.colour)
            gains = [level + rng.uniform(-self.colour, self.colour) / 3 for _ in range(3)]
            image.mul_(torch.tensor(gains)[:, None, None])
        return image.clamp_(0, 255)

    def _mirrored(self, sample: Sample, rng: random.Random) -> Sample:
        image, labels, boxes = sample
        for axis, name in enumerate(("horizontal", "vertical")):
            if self.flip in (name, "both") and rng.random() < 0.5:
                image, boxes[:, axis] = image.flip(-1 - axis), 1 - boxes[:, axis]
        if self.transpose and rng.random() < 0.5:
            image, boxes = image.mT, boxes[:, [1, 0, 3, 2]]
        return image, labels, boxes


def _anywhere(rng: random.Random) -> np.ndarray:
    return np.array([rng.random(), rng.random()])


def _tile_start(
    size: np.ndarray, extent: np.ndarray, points: np.ndarray, rng: random.Random
) -> np.ndarray:
    """Most tiles hold a random point of a random object; the rest teach the background."""
    start = _anywhere(rng) * (size - extent)
    if len(points) and rng.random() < _AIMED_TILES:
        low, high = points[rng.randrange(len(points))]
        start = low + _anywhere(rng) * (high - low) - _anywhere(rng) * extent
    return start.clip(np.minimum(size - extent, 0), np.maximum(size - extent, 0))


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
        (first, second), frames, (0 * start, start), (stop, end), strict=True
    ):
        points = (
            np.stack([own[:, :2] - own[:, 2:] / 2, own[:, :2] + own[:, 2:] / 2], axis=1) * frame
        )
        visible, keep = _cut(points, low, high, _LEAST_VISIBLE)
        labels.append(own_labels[keep])
        boxes.append(centred(visible / frames[0]))
    return image, np.concatenate(labels), np.concatenate(boxes)
