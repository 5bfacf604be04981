"""Square crops around boxes, for the second look."""

import numpy as np
from PIL import Image

from gal_det.vision.geometry import Affine, grown, sides, whole

MARGIN = 0.25  # of a box's width or height, that its crop adds on each side
LEAST_SIDE = 1.0  # pixels that a box counts as, for its margin
CROPS_AT_ONCE = 32  # in one pass of the network, which bounds the memory
_REDUCING_GAP = 3.0  # Pillow first averages blocks of pixels, where that leaves this much detail


def windows_around(boxes: np.ndarray) -> np.ndarray:
    """Return the part of the image that each box's crop shows. It may reach outside the image."""
    return grown(boxes, MARGIN, LEAST_SIDE)


def _crop(image: Image.Image, window: np.ndarray, size: int) -> np.ndarray:
    into_crop = Affine.between(window, whole((size, size)))
    low, high = into_crop.of_points(whole(image.size).reshape(2, 2)).clip(0, size)
    left, top = np.ceil(low).astype(int).tolist()
    right, bottom = np.floor(high).astype(int).tolist()
    pixels = np.zeros((size, size, 3), np.uint8)
    if left < right and top < bottom:
        source = into_crop.inverse().of_points(np.array([[left, top], [right, bottom]]))
        corners = tuple(source.clip(0, image.size).ravel().tolist())
        part_size = right - left, bottom - top
        part = image.resize(part_size, Image.Resampling.BILINEAR, corners, _REDUCING_GAP)
        pixels[top:bottom, left:right] = np.asarray(part)
    return pixels


def crops(image: Image.Image, windows: np.ndarray, size: int) -> np.ndarray:
    """Return the windows as (n, size, size, 3) pixels, black where they leave the image."""
    return np.stack([_crop(image, window, size) for window in windows])


def out_of_windows(shares: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """Return boxes that are given in shares of their own windows, in the image's pixels."""
    return np.tile(windows[:, :2], 2) + shares * np.tile(sides(windows), 2)
