"""Reading a picture of a mask, and telling one from a photograph."""

import numpy as np
from PIL import Image

from gal_det.data.images.files import opened
from gal_det.errors import UserError
from gal_det.structures.outlines import INSIDE

_FLAT_SHARE = 0.75  # of a mask's pixels, at least, equal their neighbour
_SHADES_OF_BLUR = 8  # a mask with more values may be a black and white one with soft edges
_BLUR = 40  # levels by which JPEG's noise stays near black or white
_MOST_BLURRED = 0.2  # of such a mask's pixels lie between those


def colour_value(red: int, green: int, blue: int) -> int:
    """Return the number that stands for a colour in a mask. A grey's is its level."""
    return red if red == green == blue else (1 << 24) + (red << 16) + (green << 8) + blue


def _colour_values(image: Image.Image) -> np.ndarray:
    red, green, blue, alpha = np.moveaxis(np.asarray(image.convert("RGBA"), np.int32), 2, 0)
    colours = (1 << 24) + (red << 16) + (green << 8) + blue
    values = np.where((red == green) & (green == blue), red, colours)
    if alpha.min() == alpha.max():
        return values
    is_painted = alpha > INSIDE // 2
    return np.where(is_painted, values if values[is_painted].all() else INSIDE, 0)


def values_in(mask: np.ndarray) -> np.ndarray:
    """Return a mask's distinct values in order. Only the first pixel of each run is sorted."""
    flat = mask.ravel()
    changes = np.flatnonzero(flat[1:] != flat[:-1]) + 1
    return np.union1d(flat[:1], flat[changes])


def _without_blur(values: np.ndarray) -> np.ndarray:
    """Make a black and white mask sharp again, after JPEG or smooth resizing."""
    if not INSIDE - _BLUR <= values.max() <= INSIDE:
        return values
    if len(values_in(values)) <= _SHADES_OF_BLUR:
        return values
    is_between = (values > _BLUR) & (values < INSIDE - _BLUR)
    is_flat = (values[1:, 1:] == values[:-1, 1:]) & (values[1:, 1:] == values[1:, :-1])
    has_grey_areas = (is_flat & is_between[1:, 1:]).sum() > _MOST_BLURRED * is_between.sum()
    if has_grey_areas or is_between.mean() > _MOST_BLURRED:
        return values
    return np.where(values > INSIDE // 2, INSIDE, 0)


def read_mask(path: str, *, as_colours: bool = False) -> np.ndarray:
    """Return a whole number for each pixel, with 0 for the background. A palette gives its indices,
    unless it is read `as_colours`."""
    with opened(path) as (image, _):
        if image.format == "JPEG":
            return _without_blur(np.asarray(image.convert("L")))
        if len(image.getbands()) > 1 or (as_colours and image.mode == "P"):
            return _without_blur(_colour_values(image))
        values = np.asarray(image.convert("L") if image.mode == "1" else image)
    if values.dtype != np.uint8:
        values = np.nan_to_num(values).round().astype(np.int32)
    return _without_blur(values)


def looks_like_mask(path: str) -> bool:
    """Tell whether a picture consists of areas of one value."""
    try:
        values = read_mask(path)
    except UserError:
        return False
    return values.shape[1] > 1 and (values[:, 1:] == values[:, :-1]).mean() >= _FLAT_SHARE
