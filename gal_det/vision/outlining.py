"""Giving each detection a mask, from a crop around its final box."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from PIL import Image

from gal_det.vision.batching import ON_CPU, BatchLimits, for_all_boxes
from gal_det.vision.crops import crops, inside, sizes_of, windows_around
from gal_det.vision.geometry import has_area, sides
from gal_det.vision.kept import KeptParts, setting_for
from gal_det.vision.looking import ImageDetections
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
    detections: Sequence[ImageDetections],
    outliner: Outliner,
    size: int,
    fits_boxes: bool = False,
    limits: BatchLimits = ON_CPU,
    kept: KeptParts = (),
) -> list[Objects]:
    """Add outlines to what was found in each image. `size` is a crop's side. If it `fits_boxes`,
    each box becomes the one around its mask."""

    def outline(
        images: Sequence[Image.Image], boxes: np.ndarray, labels: np.ndarray
    ) -> list[np.ndarray]:
        windows = windows_around(boxes)
        (masks,) = outliner(channels_first(crops(images, windows, size)), labels)
        if (is_fitted := setting_for(kept, "boxes_from_masks", fits_boxes, labels)).any():
            fitted = inside(boxes_around(masks, windows), sizes_of(images))
            boxes = np.where((is_fitted & has_area(fitted))[:, None], fitted, boxes)
        return [boxes, np.array(list(map(Patch.of, masks, windows)), dtype=object)]

    images = [each.image for each in detections]
    columns = [(each.found.boxes, each.found.labels) for each in detections]
    results = for_all_boxes(outline, images, columns, limits)
    return [
        replace(each.found, boxes=own[0], outlines=own[1]) if own else each.found.with_outlines([])
        for each, own in zip(detections, results, strict=True)
    ]
