"""Giving each detection a mask, from a crop around its final box."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from PIL import Image

from gal_det.vision.crops import CROPS_AT_ONCE, crops, windows_around
from gal_det.vision.geometry import clipped, sides, whole
from gal_det.vision.objects import Objects
from gal_det.vision.outlines import Patch
from gal_det.vision.running import channels_first

Outliner = Callable[[np.ndarray, np.ndarray], list[np.ndarray]]
"""It takes (n, 3, size, size) crops and (n,) labels. It gives one array of (n, size, size) values,
which are over a half on each crop's object."""

EDGE_LOW, EDGE_HIGH = 0.25, 0.75  # between these values of a mask, its edge is interpolated


def _empty_share(profiles: np.ndarray) -> np.ndarray:
    """Return the share of each (n, size) row that lies before the object."""
    inside = ((profiles - EDGE_LOW) / (EDGE_HIGH - EDGE_LOW)).clip(0, 1)
    return 1 - np.maximum.accumulate(inside, axis=1).mean(axis=1)


def boxes_around(masks: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """Return the corners around (n, size, size) masks that lie on these windows."""
    profiles = masks.max(axis=1), masks.max(axis=2)
    before = np.column_stack([_empty_share(each) for each in profiles])
    after = np.column_stack([_empty_share(each[:, ::-1]) for each in profiles])
    return windows + np.hstack([before, -after]) * np.tile(sides(windows), 2)


def outlined(
    image: Image.Image, found: Objects, outliner: Outliner, size: int, fits_boxes: bool = False
) -> Objects:
    """Add outlines to what was `found` in the image's pixels. `size` is a crop's side. If it
    `fits_boxes`, each box becomes the one around its mask."""
    patches: list[Patch] = []
    boxes = found.boxes.copy()
    for start in range(0, len(found), CROPS_AT_ONCE):
        rows = slice(start, start + CROPS_AT_ONCE)
        windows = windows_around(found.boxes[rows])
        (masks,) = outliner(channels_first(crops(image, windows, size)), found.labels[rows])
        patches += map(Patch.of, masks, windows)
        if fits_boxes:
            fitted = clipped(boxes_around(masks, windows), whole(image.size))
            boxes[rows] = np.where(
                sides(fitted).min(axis=1, keepdims=True) > 0, fitted, boxes[rows]
            )
    return replace(found, boxes=boxes).with_outlines(patches)
