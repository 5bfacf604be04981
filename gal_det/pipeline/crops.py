"""Square crops around boxes, which the box refiner and the per-object heads take."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from PIL import Image

from gal_det.pipeline.networks import channels_first
from gal_det.structures.arrays import Array, namespace, twice
from gal_det.structures.geometry import grown, has_area, sides

MARGIN = 0.25  # of a box's width or height, that its crop adds on each side
_LEAST_SIDE = 1.0  # pixels that a box counts as, for its margin
REDUCING_GAP = 3.0  # Pillow first averages blocks of pixels, where that leaves this much detail


class CropSource(Protocol):
    """The images that a batch of boxes lie in."""

    sizes: Array  # (n, 2): the width and the height of each box's image

    def crops(self, windows: Array, size: int) -> Array:
        """Return each window as (n, 3, size, size) pixels, black where it leaves its image."""


def windows_around(boxes: Array) -> Array:
    """Return the part of the image that each box's crop shows. It may reach outside the image."""
    return grown(boxes, MARGIN, _LEAST_SIDE)


def inside(boxes: Array, sizes: Array) -> Array:
    """Clip each box to its own image, of (n, 2) `sizes`."""
    return namespace(boxes).minimum(boxes.clip(min=0), twice(sizes))


def replaced(boxes: Array, new_boxes: Array, sizes: Array) -> Array:
    """Return the new boxes inside their images. Where one has no area there, the old one stays."""
    new_boxes = inside(new_boxes, sizes)
    return namespace(boxes).where(has_area(new_boxes)[:, None], new_boxes, boxes)


def out_of_windows(shares: Array, windows: Array) -> Array:
    """Return boxes that are given in shares of their own windows, in the image's pixels."""
    return twice(windows[:, :2]) + shares * twice(sides(windows))


def parts_inside(windows: Array, sizes: Array, size: int) -> Array:
    """Return the corners of each crop's pixels that lie wholly in its image, of (n, 2) `sizes`."""
    xp = namespace(windows)
    steps = sides(windows) / size
    first = xp.ceil((-windows[:, :2] / steps).clip(0, size))
    last = xp.floor(((sizes - windows[:, :2]) / steps).clip(0, size))
    return xp.hstack([first, last])


class PillowCrops:
    """A `CropSource` that has an image for each box."""

    def __init__(self, images: Sequence[Image.Image]) -> None:
        self._images = images
        self.sizes = np.array([image.size for image in images]).reshape(-1, 2)

    def crops(self, windows: np.ndarray, size: int) -> np.ndarray:
        parts = parts_inside(windows, self.sizes, size).astype(int)
        steps = twice(sides(windows)) / size  # of the image, to a pixel of the crop
        sources = inside(twice(windows[:, :2]) + parts * steps, self.sizes).tolist()
        pixels = np.zeros((len(windows), size, size, 3), np.uint8)
        for crop, image, part, source in zip(
            pixels, self._images, parts.tolist(), sources, strict=True
        ):
            left, top, right, bottom = part
            if left < right and top < bottom:
                part_size = right - left, bottom - top
                resized = image.resize(part_size, Image.Resampling.BILINEAR, source, REDUCING_GAP)
                crop[top:bottom, left:right] = np.asarray(resized)
        return channels_first(pixels)
