"""Masks whose values cannot be taken at their word."""

import numpy as np

from gal_det.errors import UserError, some
from gal_det.structures.outlines import INSIDE

_FLAT_SHARE = 0.25  # of a blurred value's pixels, at most, lie in a square of four equal ones
_TOUCHING_SHARE = 0.9  # of them, at least, touch another object's value
_WHITE_SHARE, _WHITE_RIM_SHARE = 0.5, 0.8


def blurred_values(mask: np.ndarray) -> list[int]:
    """Return the values that only line the edges of others, as smooth resizing leaves them."""
    values, numbers, counts = np.unique(mask, return_inverse=True, return_counts=True)
    numbers = numbers.reshape(mask.shape)
    padded = np.pad(mask, 1, mode="edge")
    height, width = mask.shape
    shifted = {(y, x): padded[y : y + height, x : x + width] for y, x in np.ndindex(3, 3)}
    touches = np.any([(other != mask) & (other != 0) for other in shifted.values()], axis=0)
    is_flat = (shifted[1, 2] == mask) & (shifted[2, 1] == mask) & (shifted[2, 2] == mask)
    flat, touching = (np.bincount(numbers[x], minlength=len(values)) for x in (is_flat, touches))
    is_blurred = (flat <= _FLAT_SHARE * counts) & (touching >= _TOUCHING_SHARE * counts)
    return values[is_blurred & (values != 0) & (values != INSIDE)].tolist()


def is_on_white(mask: np.ndarray) -> bool:
    is_white = mask == INSIDE
    rim = np.concatenate([is_white[0], is_white[-1], is_white[:, 0], is_white[:, -1]])
    return bool(is_white.mean() > _WHITE_SHARE and rim.mean() > _WHITE_RIM_SHARE)


def refuse_blur(masks: dict[str, np.ndarray]) -> None:
    """Refuse a sample of masks, by their paths, if most have blurred edges."""
    blurred = {path: own for path, mask in masks.items() if len(own := blurred_values(mask)) > 1}
    if len(blurred) > sum(mask.any() for mask in masks.values()) / 2:
        path, values = next(iter(blurred.items()))
        raise UserError(
            f"The masks have blurred edges: in {path}, {len(values)} values only line the others."
            " Each would become an object. Export the masks again, resized to the nearest pixel and"
            " saved as PNG."
        )


def refuse_white(masks: dict[str, np.ndarray]) -> None:
    if masks and all(map(is_on_white, masks.values())):
        raise UserError(
            f"White covers most of every mask, such as {some(masks, 1)}. Say which colour is no"
            " object, with DATASETS.MASK_BACKGROUND white or black."
        )
