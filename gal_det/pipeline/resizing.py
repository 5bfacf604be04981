"""Resizing and cropping images for a trained model. Pixels are (H, W, 3) arrays of 0..255."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from PIL import Image

from gal_det.structures.geometry import Size

_FILTERS = {
    "nearest-exact": Image.Resampling.NEAREST,
    "bilinear": Image.Resampling.BILINEAR,
    "bicubic": Image.Resampling.BICUBIC,
}


def size_of(pixels: np.ndarray) -> Size:
    return pixels.shape[1], pixels.shape[0]


def fitted_size(size: Size, shorter: int, longest: int) -> Size:
    """Return the size whose shorter side is `shorter`, unless the longer would pass `longest`. It
    rounds as the published DETR does."""
    low, high = sorted(size)
    if high / low * shorter > longest:
        shorter = max(round(longest * low / high), 1)
    longer = min(int(shorter * high / low), 2 * longest)
    return (shorter, longer) if size[0] < size[1] else (longer, shorter)


@dataclass(frozen=True)
class Resizing:
    """A way to resize the fully decoded image. Without `antialias` the result is not rounded."""

    interpolation: str = "bilinear"
    antialias: bool = True

    @staticmethod
    def fitted(size: Size, shorter: int, longest: int) -> Size:
        """Fit as transformers' processors do: where `longest` decides, the longer side comes from
        the shorter before that is rounded."""
        low, high = sorted(size)
        exact = longest * low / high if high / low * shorter > longest else shorter
        if round(exact) == low:
            return size
        shorter = max(round(exact), 1)
        longer = int(exact * high / low)
        return (shorter, longer) if size[0] < size[1] else (longer, shorter)


Resize = Callable[[np.ndarray, Size, Resizing], np.ndarray]


def resize_with_pillow(pixels: np.ndarray, size: Size, how: Resizing) -> np.ndarray:
    """Resize as torchvision does in training, but for the rounding of single values."""
    if size_of(pixels) == size:
        return pixels
    chosen = _FILTERS[how.interpolation]
    if how.antialias:
        return np.array(Image.fromarray(pixels).resize(size, chosen))
    # Pillow's `transform` samples points, where its `resize` averages over areas.
    whole = (0, 0, *size_of(pixels))
    channels = (Image.fromarray(plane.astype(np.float32)) for plane in np.moveaxis(pixels, 2, 0))
    resized = (x.transform(size, Image.Transform.EXTENT, whole, chosen) for x in channels)
    return np.dstack([np.asarray(channel) for channel in resized])


def read_at_size(
    read: Callable[[Size | None], Image.Image], size: Size, how: Resizing | None, resize: Resize
) -> np.ndarray:
    """Read an image at this size. Without `how`, the reader resizes it in its own quicker way."""
    return resize(np.array(read(None)), size, how) if how else np.array(read(size))


def centre_crop(image: Image.Image, size: int, share: float) -> np.ndarray:
    """Return the central square that has this `share` of the shorter side, at this size. A share
    of 0 gives the whole image, stretched to a square."""
    if not share:
        return np.array(image.resize((size, size), Image.Resampling.BILINEAR))
    half = min(image.size) * share / 2
    x, y = image.width / 2, image.height / 2
    box = (x - half, y - half, x + half, y + half)
    return np.array(image.resize((size, size), Image.Resampling.BILINEAR, box))
