"""Giving each detection a mask, from a crop around its final box."""

from collections.abc import Callable

import numpy as np
from PIL import Image

from gal_det.vision.crops import CROPS_AT_ONCE, crops, windows_around
from gal_det.vision.objects import Objects
from gal_det.vision.outlines import Patch
from gal_det.vision.running import channels_first

Outliner = Callable[[np.ndarray, np.ndarray], list[np.ndarray]]
"""It takes (n, 3, size, size) crops and (n,) labels. It gives one array of (n, size, size) values,
which are over a half on each crop's object."""


def outlined(image: Image.Image, found: Objects, outliner: Outliner, size: int) -> Objects:
    """Add outlines to what was `found` in the image's pixels. `size` is a crop's side."""
    patches: list[Patch] = []
    for start in range(0, len(found), CROPS_AT_ONCE):
        own = found[start : start + CROPS_AT_ONCE]
        windows = windows_around(own.boxes)
        (masks,) = outliner(channels_first(crops(image, windows, size)), own.labels)
        patches += map(Patch.of, masks, windows)
    return found.with_outlines(patches)
