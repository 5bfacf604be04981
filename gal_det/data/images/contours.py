"""From an object's pixels to the lines around them."""

import math
from collections.abc import Sequence

import numpy as np
import shapely
from contourpy import FillType, contour_generator

from gal_det.data.images.outlines import Polygons, Runs
from gal_det.structures.geometry import Size
from gal_det.structures.outlines import Cutout, Outline
from gal_det.structures.rotated import as_numbers

_FAITHFUL = 0.2  # pixels by which a simplified line may stray, and still enclose the same pixels
_EDITABLE = 0.005  # the same for a polygon that people will correct, as a share of its size


def rotated_box(cutout: Cutout) -> list[float]:
    """Return the smallest rectangle around the pixels, `as_numbers`."""
    left, top, pixels = cutout
    rows = np.flatnonzero(pixels.any(axis=1))
    if not len(rows):
        return [float(left), float(top), 0.0, 0.0, 0.0]
    starts = pixels.argmax(axis=1)[rows]
    ends = pixels.shape[1] - pixels[:, ::-1].argmax(axis=1)[rows]
    corners = [np.column_stack([x, y]) for x in (starts, ends) for y in (rows, rows + 1)]
    envelope = shapely.oriented_envelope(
        shapely.linestrings(np.add(np.vstack(corners), (left, top)))
    )
    return as_numbers(shapely.get_coordinates(envelope)[:4])


def _simplified(ring: np.ndarray, tolerance: float) -> np.ndarray:
    return shapely.get_coordinates(shapely.simplify(shapely.linearrings(ring), tolerance))[:-1]


def traced_parts(cutout: Cutout, tolerance: float = _FAITHFUL) -> list[list[np.ndarray]]:
    """Return for each part its outer ring, followed by those of its holes."""
    if not cutout.pixels.any():
        return []
    padded = np.pad(cutout.pixels, 1).astype(np.float32)
    tracer = contour_generator(z=padded, fill_type=FillType.OuterOffset)
    corner = np.array([cutout.left, cutout.top]) - 0.5  # where the padding's first pixel is centred
    return [
        [_simplified(ring + corner, tolerance) for ring in np.split(points, offsets[1:-1])]
        for points, offsets in zip(*tracer.filled(0.5, 2), strict=True)
    ]


def for_editing(outline: Outline, size: Size) -> Outline:
    """Return a predicted mask as polygons of few points, which are quick to correct. One that has
    holes stays a mask."""
    cutout = outline.cutout(size)
    tolerance = max(_EDITABLE * math.sqrt(cutout.pixels.sum()), _FAITHFUL)
    parts = traced_parts(cutout, tolerance)
    if not parts or any(len(rings) > 1 for rings in parts):
        return Runs.of_cutout(cutout)
    return Polygons([rings[0] for rings in parts])


def _nearest_points(ring: np.ndarray, other: np.ndarray) -> tuple[int, int]:
    tree = shapely.STRtree(shapely.points(other))
    pairs, distances = tree.query_nearest(shapely.points(ring), return_distance=True)
    here, there = pairs[:, distances.argmin()].tolist()
    return here, there


def _bridged(rings: Sequence[np.ndarray]) -> np.ndarray:
    """Join each ring to the next where they are nearest, by a line that is walked both ways."""
    onwards, back = [], []
    ring = rings[0]
    for other in rings[1:]:
        here, there = _nearest_points(ring, other)
        onwards.append(ring[: here + 1])
        back.append(ring[here:])
        ring = np.concatenate([other[there:], other[: there + 1]])
    return np.concatenate([*onwards, ring, *back[::-1]])


def as_one_ring(outline: Outline, size: Size) -> np.ndarray | None:
    """Return one polygon that covers the outline's pixels, with all its parts and holes. It is None
    if there are no pixels."""
    if isinstance(outline, Polygons) and len(outline.rings) == 1:
        return outline.rings[0]
    rings = [ring for part in traced_parts(outline.cutout(size)) for ring in part]
    return _bridged(rings) if rings else None
