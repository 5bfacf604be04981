"""The figures that labelling tools draw, as a box and an outline."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, cast

import numpy as np

from gal_det.data.images.box_checks import float_column
from gal_det.data.images.outlines import Polygons, Runs, painted_over, union
from gal_det.data.reading import limits
from gal_det.data.reading.text import parse_number
from gal_det.errors import UserError
from gal_det.structures.geometry import from_xywh, shared_areas, to_xywh
from gal_det.structures.outlines import Cutout, Outline

Box = tuple[float, float, float, float]  # x, y, width, height
NO_BOX: Box = (math.nan,) * 4  # reported by `checked`
_ELLIPSE_POINTS = 64


class Figure(NamedTuple):
    box: Box
    outline: Outline | None = None


NO_FIGURE = Figure(NO_BOX)
MALFORMED = Polygons([np.zeros((1, 2))])  # an outline that `checked` tells of, and leaves out


def around(points: object) -> Box:
    """Return the box around a list of (x, y) pairs."""
    if not isinstance(points, list | tuple) or not points:
        return NO_BOX
    found = float_column(points, 2)
    x, y = found.min(axis=0).tolist()
    right, bottom = found.max(axis=0).tolist()
    return x, y, right - x, bottom - y


def united(a: Box, b: Box) -> Box:
    """Return the box around two parts of one object."""
    return around([point for x, y, w, h in (a, b) for point in ((x, y), (x + w, y + h))])


def turned(box: Sequence[float], degrees: object, *, ellipse: bool = False) -> Box:
    """Return the box around a box, or the ellipse in it, that is turned about its centre."""
    x, y, width, height = box
    angle = math.radians(parse_number(degrees or 0))
    if not math.isfinite(angle):
        return NO_BOX
    if not angle or min(width, height) <= 0:
        return x, y, width, height
    cos = round(abs(math.cos(angle)), 12)
    sin = round(abs(math.sin(angle)), 12)
    join = math.hypot if ellipse else float.__add__
    across = join(width * cos, height * sin)
    down = join(width * sin, height * cos)
    return x + (width - across) / 2, y + (height - down) / 2, across, down


def _is_sound(box: Sequence[float]) -> bool:
    return all(map(math.isfinite, box))


def polygon(points: object) -> Figure:
    """Return the figure through a list of (x, y) pairs."""
    box = around(points)
    if not (isinstance(points, list | tuple) and _is_sound(box)):
        return NO_FIGURE
    return Figure(box, Polygons([float_column(points, 2)]))


def _placed(unit_points: np.ndarray, box: Sequence[float], degrees: object) -> Polygons:
    """Stretch points from -1 to 1 over a box, and turn them clockwise about its centre."""
    x, y, width, height = box
    angle = math.radians(parse_number(degrees or 0))
    turning = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
    half = np.array([width, height]) / 2
    return Polygons([unit_points * half @ turning + (x, y) + half])


def rectangle(box: Sequence[float], degrees: object = 0) -> Figure:
    """Return a box that is turned clockwise about its centre. An upright one has no outline."""
    enclosing = turned(box, degrees)
    if not (_is_sound(enclosing) and parse_number(degrees or 0)):
        return Figure(enclosing)
    return Figure(enclosing, _placed(np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]), box, degrees))


def ellipse(centre: Sequence[float], radii: Sequence[float], degrees: object = 0) -> Figure:
    """Return an ellipse that is turned clockwise."""
    (x, y), (across, down) = centre, radii
    box = x - across, y - down, 2 * across, 2 * down
    enclosing = turned(box, degrees, ellipse=True)
    if not _is_sound(enclosing):
        return NO_FIGURE
    angles = np.linspace(0, 2 * np.pi, _ELLIPSE_POINTS, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    return Figure(enclosing, _placed(circle, box, degrees))


def outlined_by(outline: Outline) -> Figure:
    x, y, width, height = to_xywh(outline.box[None])[0].tolist()
    return Figure((x, y, width, height), outline)


def painted(cutout: Cutout) -> Figure:
    """Return the figure of a mask. An empty one has a box of no size."""
    if max(abs(cutout.left), abs(cutout.top)) > limits.PIXELS:
        raise UserError(
            f"A mask at {cutout.left}, {cutout.top} lies far outside its image. Mend it."
        )
    runs = Runs.of_cutout(cutout)
    x, y = runs.placing.shift.tolist()
    return Figure((x, y, *runs.size), runs)


def _outlines(figures: Sequence[Figure]) -> list[Outline]:
    return [
        cast(Outline, each.outline) for each in figures if each.outline not in (None, MALFORMED)
    ]


def together(parts: Sequence[Figure], holes: Sequence[Figure] = ()) -> Figure:
    """Return one object's parts as one figure, without what the `holes` cover of its outline."""
    outlines = _outlines(parts)
    box = reduce(united, (part.box for part in parts))
    near = [
        hole
        for hole in _outlines(holes)
        if shared_areas(hole.box[None], from_xywh(np.array([box])))[0, 0] > 0
    ]
    if outlines and near:
        return painted(painted_over(outlines, near))
    return parts[0] if len(parts) == 1 else Figure(box, union(outlines) if outlines else None)
