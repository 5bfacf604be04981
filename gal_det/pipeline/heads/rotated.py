"""Rotated boxes, which are fitted to how far an object reaches in many directions.

Those reaches change smoothly as a box turns, and a square has no two readings of them. They also
follow a crop's stretch, under which an angle would not keep its meaning.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gal_det.pipeline.heads.head import ObjectHead
from gal_det.pipeline.nms import soft_nms
from gal_det.structures.arrays import Array, namespace
from gal_det.structures.geometry import centres, sides
from gal_det.structures.rotated import RotatedBox, sampled_ious

AXES = 12  # each has two directions
_ANGLES = 180  # that are tried, within a quarter turn
_LEAST_REACH = 0.02  # of the crop
_LEAST_SIDE = 0.5  # pixels
_COLUMNS = ("centre_x", "centre_y", "length", "breadth", "degrees")


def directions(count: int, turn: float, like: Array) -> Array:
    """Return (count, 2) unit vectors, evenly spread over this angle."""
    xp = namespace(like)
    angles = xp.arange(count) * (turn / count)
    return xp.stack([xp.cos(angles), xp.sin(angles)], axis=1)


def _fitted_sides(half_extents: Array, normals: Array) -> tuple[Array, Array]:
    """Return the two half sides, as (n, 2) vectors, of the rectangles whose extents along the
    (n, axes, 2) `normals` fit best. Thin extents weigh most, as they do for the IoU."""
    xp = namespace(normals)
    first = directions(_ANGLES, math.pi / 2, normals)
    second = xp.stack([-first[:, 1], first[:, 0]], axis=1)
    scale = half_extents.clip(min=_LEAST_REACH)[..., None]
    along, across = (abs(normals @ each.T) / scale for each in (first, second))
    wanted = half_extents[..., None] / scale
    pairs = (along, along), (along, across), (across, across), (along, wanted), (across, wanted)
    aa, ab, bb, aw, bw = ((x * y).sum(axis=1) for x, y in pairs)
    determinant = aa * bb - ab * ab
    a = ((aw * bb - bw * ab) / determinant).clip(min=_LEAST_SIDE / 2)
    b = ((bw * aa - aw * ab) / determinant).clip(min=_LEAST_SIDE / 2)
    errors = ((a[:, None] * along + b[:, None] * across - wanted) ** 2).sum(axis=1)
    is_best = xp.arange(_ANGLES) == errors.argmin(axis=1)[:, None]
    return (a * is_best) @ first, (b * is_best) @ second


class RotatedBoxPredictor(ObjectHead):
    """Its network gives (n, 2 * AXES) reaches from the middle of the crop, in shares of that."""

    name = "rotated"
    field = "rotated_boxes"
    classes = (RotatedBox,)
    suppresses = True

    def decode(self, output: Array, windows: Array) -> dict[str, Array]:
        axes = directions(AXES, math.pi, output)
        forth, back = output[:, :AXES], output[:, AXES:]
        middle = centres(windows) + (forth - back) @ axes / AXES * sides(windows)
        a, b = _fitted_sides((forth + back) / 2, axes / sides(windows)[:, None])
        corners = [middle - a - b, middle + a - b, middle + a + b, middle - a + b]
        return {"corners": namespace(output).stack(corners, axis=1)}

    def rescored(
        self, arrays: Mapping[str, Array], scores: Array, labels: Array, blocks: Sequence[slice]
    ) -> Array:
        return soft_nms(arrays["corners"], scores, labels, blocks, sampled_ious)

    def rescaled(self, arrays: Mapping[str, Array], scale: Array) -> dict[str, Array]:
        return {"corners": arrays["corners"] * scale}

    def shapes(self, arrays: Mapping[str, np.ndarray], labels: np.ndarray) -> list[RotatedBox]:
        return list(map(RotatedBox, arrays["corners"]))

    @property
    def columns(self) -> list[str]:
        return list(_COLUMNS)

    def cells(self, record: Mapping[str, Any]) -> Mapping[str, object]:
        return dict(zip(_COLUMNS, record["rotated_box"], strict=True))
