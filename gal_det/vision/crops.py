"""Square crops around boxes, for the second look."""

import numpy as np
from PIL import Image

from gal_det.vision.geometry import clipped, grown, sides, whole

MARGIN = 0.25  # of a box's width or height, that its crop adds on each side
LEAST_SIDE = 1.0  # pixels that a box counts as, for its margin
CROPS_AT_ONCE = 32  # in one pass of the network, which bounds the memory
_REDUCING_GAP = 3.0  # Pillow first averages blocks of pixels, where that leaves this much detail


def windows_around(boxes: np.ndarray) -> np.ndarray:
    """Return the part of the image that each box's crop shows. It may reach outside the image."""
    return grown(boxes, MARGIN, LEAST_SIDE)


def crops(image: Image.Image, windows: np.ndarray, size: int) -> np.ndarray:
    """Return the windows as (n, size, size, 3) pixels, black where they leave the image."""
    origins = np.tile(windows[:, :2], 2)
    steps = np.tile(sides(windows), 2) / size  # of the image, to a pixel of the crop
    seen = ((whole(image.size) - origins) / steps).clip(0, size)
    parts = np.hstack([np.ceil(seen[:, :2]), np.floor(seen[:, 2:])]).astype(int)
    sources = clipped(origins + parts * steps, whole(image.size))
    pixels = np.zeros((len(windows), size, size, 3), np.uint8)
    for crop, part, source in zip(pixels, parts.tolist(), sources.tolist(), strict=True):
        left, top, right, bottom = part
        if left < right and top < bottom:
            part_size = right - left, bottom - top
            resized = image.resize(part_size, Image.Resampling.BILINEAR, source, _REDUCING_GAP)
            crop[top:bottom, left:right] = np.asarray(resized)
    return pixels


def out_of_windows(shares: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """Return boxes that are given in shares of their own windows, in the image's pixels."""
    return np.tile(windows[:, :2], 2) + shares * np.tile(sides(windows), 2)
