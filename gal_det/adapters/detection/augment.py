"""Resizing and augmenting an image with its boxes."""

import math
import random
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torchvision.transforms.v2.functional import resize

from gal_det.vision.geometry import UNIT, Affine, Size, sides, whole
from gal_det.vision.objects import Objects
from gal_det.vision.resizing import fitted_size
from gal_det.vision.tiles import Tiling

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
        _part(image, target).copy_(self._recoloured(seen, rng))
        objects = _cut(objects, source, 0 if fills_frame else _LEAST_VISIBLE, longest)
        image, mirroring = self._mirrored(image, rng)
        placing = Affine.between(source, target).then(mirroring)
        return Scene(image, objects.moved(placing)), placing

    def varied(self, scene: Scene, rng: random.Random) -> Scene:
        """Change only the scene's colours and orientation."""
        image, mirroring = self._mirrored(self._recoloured(scene.image, rng), rng)
        return Scene(image, scene.objects.moved(mirroring))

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

    def _mirrored(self, image: Tensor, rng: random.Random) -> tuple[Tensor, Affine]:
        height, width = image.shape[1:]
        mirroring = Affine.resizing(UNIT, UNIT)
        for name, dimension, reversed_window in (
            ("horizontal", -1, (width, 0, 0, height)),
            ("vertical", -2, (0, height, width, 0)),
        ):
            if self.flip in (name, "both") and rng.random() < 0.5:
                image = image.flip(dimension)
                mirroring = mirroring.then(Affine.between(whole((width, height)), reversed_window))
        if self.transpose and rng.random() < 0.5:
            image = image.mT
            mirroring = mirroring.then(Affine.transposing())
        return image, mirroring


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
