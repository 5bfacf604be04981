"""Resizing and augmenting an image with its boxes."""

import math
import random
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torchvision.transforms.v2.functional import resize

from gal_det.pipeline.resizing import fitted_size
from gal_det.pipeline.tiles import Tiling
from gal_det.structures.geometry import Affine, Size, sides, whole
from gal_det.structures.objects import Objects

_LEAST_VISIBLE = 0.3  # of a box that the zoom or a splice cuts off
_AIMED_TILES = 0.8  # the share of training tiles that are placed on an object
_MOST_STRETCH = 0.1  # of each side in a zoom, as a logarithm
_GREY = 128

_XY = np.ndarray | float  # for each axis, or for both


class Scene(NamedTuple):
    """An image with its objects."""

    image: Tensor  # (3, H, W), of 0..255
    objects: Objects

    @property
    def size(self) -> Size:
        return self.image.shape[2], self.image.shape[1]


def _cut(objects: Objects, window: np.ndarray, least: float, longest: _XY = np.inf) -> Objects:
    """Clip the objects to a window, and keep those that have over `least` of their area in it. No
    side counts for more than `longest`, so that the pieces of a large object are kept."""
    visible = objects.clipped(window)
    inside, entire = (np.minimum(sides(x.boxes), longest).prod(axis=1) for x in (visible, objects))
    return visible[inside > least * entire]


class Variation(NamedTuple):
    """An image's colours and orientation, as they were drawn."""

    greyness: float  # the share of the way towards grey, which may be negative
    gains: list[float]  # of each channel
    flips_x: bool
    flips_y: bool
    transposes: bool  # after the flips

    def mirrored(self, image: Tensor) -> Tensor:
        image = image.flip(-1) if self.flips_x else image
        image = image.flip(-2) if self.flips_y else image
        return image.mT if self.transposes else image

    def mirroring(self, size: Size) -> Affine:
        """Return what `mirrored` does to the points of an image of this size."""
        is_flipped = np.array([self.flips_x, self.flips_y])
        flipping = Affine(np.diag(np.where(is_flipped, -1.0, 1.0)), is_flipped * np.array(size))
        return flipping.then(Affine.transposing()) if self.transposes else flipping


def recoloured(images: Tensor, greyness: Tensor, gains: Tensor) -> Tensor:
    """Return (..., 3, H, W) images in the colours of a `Variation`, whose values broadcast."""
    images = images.to(torch.float32, memory_format=torch.contiguous_format, copy=True)
    return images.lerp_(images.mean(-3, keepdim=True), greyness).mul_(gains).clamp_(0, 255)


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
    size_divisibility: int = 0
    unmirrored: tuple[int, ...] = ()  # labels

    def has_one_size(self, sizes: Iterable[Size]) -> bool:
        """Tell whether images of these sizes all reach the model at the same size."""
        if self.frame or self.tiling:
            return True
        if self.crop_sides or len(set(self.shorter)) > 1:
            return False
        return len({fitted_size(size, self.shorter[0], self.longest) for size in sizes}) == 1

    def needed_size(self, size: Size) -> Size:
        """Return the most detail that can reach the model. A larger image is shrunk to it first."""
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

    def apply(self, scene: Scene, rng: random.Random, original: Size | None = None) -> Scene:
        """Augment a scene. If its image has been shrunk, `original` is the size that it had."""
        return self.placed(scene, rng, original)[0]

    def placed(
        self, scene: Scene, rng: random.Random, original: Size | None = None
    ) -> tuple[Scene, Affine]:
        """Do as `apply`, and also return the map from the given image to the new one.

        Tile, crop and zoom choose one window of the source, so the pixels are resampled only once.
        """
        size = np.array(scene.size)
        objects = scene.objects.clipped(whole(size))
        longest: _XY = np.inf
        if self.tiling:
            original = original or scene.size
            extent = self._zoomed(self.tiling.side(original) * size / original, rng)
            start = _tile_start(size, extent, objects, rng)
            frame = np.full(2, self.tiling.size)
            longest = 2 * self.tiling.overlap * extent / frame
        else:
            start, extent, frame = self._window(size, rng)

        fills_frame = self.zoom == (1, 1) and not self.tiling
        source, target = _in_whole_pixels(size, start, extent, frame)
        if fills_frame:
            target = whole(frame)
        seen = resize(_part(scene.image, source), sides(target)[::-1].tolist())
        image = torch.tensor(self.fill).byte()[:, None, None].expand(3, frame[1], frame[0]).clone()
        variation = self.variation(rng, scene.objects)
        if self.colour or self.saturation:
            gains = torch.tensor(variation.gains)[:, None, None]
            seen = recoloured(seen, torch.tensor(variation.greyness), gains)
        _part(image, target).copy_(seen)
        objects = _cut(objects, source, 0 if fills_frame else _LEAST_VISIBLE, longest)
        placing = Affine.between(source, target).then(variation.mirroring(tuple(frame)))
        return Scene(variation.mirrored(image), objects.moved(placing)), placing

    def variation(self, rng: random.Random, shown: Objects) -> Variation:
        """Draw the colours and the orientation of an image that shows these objects."""
        greyness = rng.uniform(-self.saturation, self.saturation) if self.saturation else 0.0
        gains = [1.0] * 3
        if self.colour:
            level = 1 + rng.uniform(-self.colour, self.colour)
            gains = [level + rng.uniform(-self.colour, self.colour) / 3 for _ in range(3)]
        flips_x = self.flip in ("horizontal", "both") and rng.random() < 0.5
        flips_y = self.flip in ("vertical", "both") and rng.random() < 0.5
        transposes = self.transpose and rng.random() < 0.5
        if self.unmirrored and not set(shown.labels.tolist()).isdisjoint(self.unmirrored):
            return Variation(greyness, gains, False, False, False)
        return Variation(greyness, gains, flips_x, flips_y, transposes)

    def _window(self, size: np.ndarray, rng: random.Random) -> tuple[np.ndarray, ...]:
        """Return the start and extent of the part of an image that is seen, and its new size."""
        start = np.zeros(2)
        extent = size.astype(float)
        if self.crop_sides and rng.random() < 0.5:
            scale = rng.choice(self.crop_resize) / size.min()
            tops = np.minimum(size * scale, self.crop_sides[1])
            extent = np.array([rng.uniform(min(self.crop_sides[0], t), t) for t in tops]) / scale
            start = _anywhere(rng) * (size - extent)
        window = (max(round(extent[0]), 1), max(round(extent[1]), 1))
        frame = self.frame or fitted_size(window, rng.choice(self.shorter), self.longest)
        if self.zoom != (1, 1):
            zoomed = self._zoomed(extent, rng)
            start = start + _anywhere(rng) * (extent - zoomed)
            extent = zoomed
        return start, extent, np.array(frame)

    def _zoomed(self, extent: np.ndarray, rng: random.Random) -> np.ndarray:
        if self.zoom == (1, 1):
            return extent
        zoom = math.exp(rng.uniform(math.log(self.zoom[0]), math.log(self.zoom[1])))
        stretch = math.exp(rng.uniform(-_MOST_STRETCH, _MOST_STRETCH))
        return extent / (zoom * np.array([stretch, 1 / stretch]))


def _part(image: Tensor, window: np.ndarray) -> Tensor:
    left, top, right, bottom = window
    return image[:, top:bottom, left:right]


def _in_whole_pixels(
    size: np.ndarray, start: np.ndarray, extent: np.ndarray, frame: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the part of a window that lies in the image, and where in the frame that part goes."""
    low = np.clip(start.round(), 0, size - 1).astype(int)
    high = np.clip((start + extent).round(), low + 1, size).astype(int)
    place = np.clip(((low - start) / extent * frame).round(), 0, frame - 1).astype(int)
    end = np.clip(((high - start) / extent * frame).round(), place + 1, frame).astype(int)
    return np.concatenate([low, high]), np.concatenate([place, end])


def _anywhere(rng: random.Random) -> np.ndarray:
    return np.array([rng.random(), rng.random()])


def _tile_start(
    size: np.ndarray, extent: np.ndarray, objects: Objects, rng: random.Random
) -> np.ndarray:
    """Place a tile. Most hold a random point of a random object; the rest teach the background."""
    start = _anywhere(rng) * (size - extent)
    if len(objects) and rng.random() < _AIMED_TILES:
        box = objects.boxes[rng.randrange(len(objects))]
        start = box[:2] + _anywhere(rng) * sides(box) - _anywhere(rng) * extent
    return start.clip(np.minimum(size - extent, 0), np.maximum(size - extent, 0))


def spliced(first: Scene, second: Scene, rng: random.Random) -> Scene:
    """Return the first scene, with the part beyond a random line taken from the second."""
    axis = rng.randrange(2)
    taken = whole(np.minimum(first.size, second.size))
    line = int(rng.uniform(0.25, 0.75) * taken[2 + axis])
    kept = whole(first.size)
    lost = whole(first.size)
    kept[2 + axis] = lost[axis] = taken[axis] = line
    image = first.image.clone()
    _part(image, lost).fill_(_GREY)
    _part(image, taken).copy_(_part(second.image, taken))
    ours = _cut(first.objects, kept, _LEAST_VISIBLE)
    theirs = _cut(second.objects, taken, _LEAST_VISIBLE)
    return Scene(image, Objects.joined([ours, theirs]))
