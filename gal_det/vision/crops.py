"""Square crops around boxes, for the second look."""

from collections.abc import Sequence

import numpy as np
from PIL import Image

from gal_det.vision.geometry import grown, sides

MARGIN = 0.25  # of a box's width or height, that its crop adds on each side
LEAST_SIDE = 1.0  # pixels that a box counts as, for its margin
_REDUCING_GAP = 3.0  # Pillow first averages blocks of pixels, where that leaves this much detail


def windows_around(boxes: np.ndarray) -> np.ndarray:
    """Return the part of the image that each box's crop shows. It may reach outside the image."""
    return grown(boxes, MARGIN, LEAST_SIDE)


def sizes_of(images: Sequence[Image.Image]) -> np.ndarray:
    return np.array([image.size for image in images]).reshape(-1, 2)


def inside(boxes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Clip each box to its own image, of (n, 2) `sizes`."""
    return boxes.clip(0, np.tile(sizes, 2))


def parts_inside(windows: np.ndarray, sizes: np.ndarray, size: int) -> np.ndarray:
    """Return the corners of each crop's pixels that lie wholly in its image, of (n, 2) `sizes`."""
    images = np.hstack([np.zeros_like(sizes), sizes])
    steps = np.tile(sides(windows), 2) / size
    seen = ((images - np.tile(windows[:, :2], 2)) / steps).clip(0, size)
    return np.hstack([np.ceil(seen[:, :2]), np.floor(seen[:, 2:])]).astype(int)


def crops(images: Sequence[Image.Image], windows: np.ndarray, size: int) -> np.ndarray:
    """Return a window of each image as (n, size, size, 3) pixels, black where it leaves that."""
    sizes = sizes_of(images)
    parts = parts_inside(windows, sizes, size)
    steps = np.tile(sides(windows), 2) / size  # of the image, to a pixel of the crop
    sources = inside(np.tile(windows[:, :2], 2) + parts * steps, sizes).tolist()
    pixels = np.zeros((len(windows), size, size, 3), np.uint8)
    for crop, image, part, source in zip(pixels, images, parts.tolist(), sources, strict=True):
        left, top, right, bottom = part
        if left < right and top < bottom:
            part_size = right - left, bottom - top
            resized = image.resize(part_size, Image.Resampling.BILINEAR, source, _REDUCING_GAP)
            crop[top:bottom, left:right] = np.asarray(resized)
    return pixels


def out_of_windows(shares: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """Return boxes that are given in shares of their own windows, in the image's pixels."""
    return np.tile(windows[:, :2], 2) + shares * np.tile(sides(windows), 2)
