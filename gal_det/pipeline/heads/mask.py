"""Masks, and the boxes around them."""

from collections.abc import Mapping

import numpy as np

from gal_det.pipeline.heads.head import BOXES, ObjectHead
from gal_det.structures.arrays import Array, namespace, twice
from gal_det.structures.geometry import sides
from gal_det.structures.outlines import Patch

_EDGE_LOW, _EDGE_HIGH = 0.25, 0.75  # between these values of a mask, its edge is interpolated


def _empty_shares(profiles: Array, reaches: Array) -> Array:
    """Return the share of each (n, 2, size) row that lies outside the object, on one side.
    `reaches` tells for each place which others lie on that side of it."""
    inside = ((profiles - _EDGE_LOW) / (_EDGE_HIGH - _EDGE_LOW)).clip(0, 1)
    return 1 - namespace(profiles).amax(inside[:, :, None] * reaches, axis=3).mean(axis=2)


class MaskPredictor(ObjectHead):
    """Its network gives (n, size, size) values, which are over a half on each crop's object."""

    name = "mask"
    field = "outlines"
    classes = (Patch,)

    def decode(self, output: Array, windows: Array) -> dict[str, Array]:
        xp = namespace(output)
        profiles = xp.stack([xp.amax(output, axis=1), xp.amax(output, axis=2)], axis=1)
        places = xp.arange(self.size)
        before = _empty_shares(profiles, places <= places[:, None])
        after = _empty_shares(profiles, places >= places[:, None])
        boxes = windows + xp.hstack([before, -after]) * twice(sides(windows))
        return {BOXES: boxes, "masks": output, "windows": windows}

    def rescaled(self, arrays: Mapping[str, Array], scale: Array) -> dict[str, Array]:
        return {"masks": arrays["masks"], "windows": arrays["windows"] * twice(scale)}

    def shapes(self, arrays: Mapping[str, np.ndarray], labels: np.ndarray) -> list[Patch]:
        return list(map(Patch.of, arrays["masks"], arrays["windows"]))

    @property
    def columns(self) -> list[str]:
        return ["area"]
