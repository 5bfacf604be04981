"""Labelled rotated boxes. Every reader gives one as an outline of four points."""

import numpy as np
import shapely

from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.contours import traced_parts
from gal_det.data.images.outlines import Polygons
from gal_det.structures.objects import Objects
from gal_det.structures.outlines import Outline
from gal_det.structures.rotated import corners_of_boxes

_HAIR = 0.01  # pixels
_MEASURED = 400  # objects
_NEARLY = 0.9  # a polygon that fills so much of a rectangle or a box is taken for that
_NEARLY_ALL, _SOME = 0.9, 0.1  # of the objects


def _vertices(outline: Outline) -> np.ndarray:
    if isinstance(outline, Polygons):
        return np.vstack(outline.rings)
    width, height = np.ceil(outline.box[2:]).clip(min=1).astype(int).tolist()
    rings = [part[0] for part in traced_parts(outline.cutout((width, height)))]
    return np.vstack(rings) if rings else corners_of_boxes(outline.box[None])[0]


def rectangles_of(objects: Objects) -> np.ndarray:
    """Return the (n, 4, 2) corners of the smallest rectangle around each outline, or of its box."""
    corners = corners_of_boxes(objects.boxes).astype(float)
    for row, outline in enumerate(objects.each_outline()):
        envelope = outline and shapely.oriented_envelope(shapely.multipoints(_vertices(outline)))
        if envelope and envelope.area:
            corners[row] = shapely.get_coordinates(envelope)[:4]
    return corners


def exact_rectangle(outline: Outline | None) -> np.ndarray | None:
    """Return the outline's four corners, if it is a turned rectangle, to a hundredth of a pixel."""
    if not (isinstance(outline, Polygons) and [*map(len, outline.rings)] == [4]):
        return None
    a, b, c, d = outline.rings[0]
    errors = *(a + c - b - d), np.hypot(*a - c) - np.hypot(*b - d)
    is_turned = np.abs(b - a).min() > _HAIR
    return outline.rings[0] if is_turned and np.abs(errors).max() < _HAIR else None


def are_rotated_boxes(data: BoxSet) -> bool:
    """Tell whether nearly all labels are boxes or rectangles, and some are turned."""
    rows = range(0, len(data.labels), len(data.labels) // _MEASURED + 1)
    others = turned = 0
    for outline in filter(None, (data.outlines and data.outlines[row] for row in rows)):
        points = np.unique(_vertices(outline), axis=0) if isinstance(outline, Polygons) else ()
        hull = shapely.convex_hull(shapely.multipoints(points)) if len(points) == 4 else None
        if hull is None or hull.area < _NEARLY * shapely.oriented_envelope(hull).area:
            others += 1
        else:
            turned += hull.area < _NEARLY * shapely.envelope(hull).area
    return others <= (1 - _NEARLY_ALL) * len(rows) and turned > _SOME * len(rows)
