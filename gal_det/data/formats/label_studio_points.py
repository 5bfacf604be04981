"""Label Studio's keypoints. Each is a region of its own, which has to be given to an object."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gal_det.data.formats.poses import BAD_KEYPOINTS, box_of, keypoints_in
from gal_det.data.formats.sheets import UNNAMED_CLASS, Shape, Sheet, class_name
from gal_det.data.problems import Problems
from gal_det.data.reading.text import parse_number
from gal_det.structures.keypoints import VISIBLE, Skeleton

_NO_OWNER = (
    "Keypoints whose object cannot be told; drag each onto its rectangle in the list of regions"
)


class PointRegion(NamedTuple):
    name: str
    x: float
    y: float
    parent: object  # the id of its object's region, if it has been given one
    place: str

    @classmethod
    def of(cls, region: Mapping[str, object], place: str) -> "PointRegion":
        labels = region["keypointlabels"]
        name = class_name(labels[0]) if isinstance(labels, list) and labels else ""
        x = parse_number(region.get("x")) * parse_number(region.get("original_width")) / 100
        y = parse_number(region.get("y")) * parse_number(region.get("original_height")) / 100
        return cls(name or "point", x, y, region.get("parentID"), place)

    def lies_in(self, shape: Shape) -> bool:
        x, y, width, height = shape.box
        return x <= self.x <= x + width and y <= self.y <= y + height


def _with_points(
    shape: Shape, points: Sequence[PointRegion], sheet: Sheet, problems: Problems
) -> Shape:
    names = tuple(point.name for point in points)
    numbers = [number for point in points for number in (point.x, point.y, VISIBLE)]
    keypoints = keypoints_in(numbers, Skeleton(names))
    if not keypoints or len(set(names)) < len(names):
        problems.fail(
            _NO_OWNER if keypoints else BAD_KEYPOINTS, f"{sheet.source} {points[0].place}"
        )
    return shape._replace(keypoints=keypoints)


def give_points(
    sheet: Sheet, ids: Sequence[object], points: Sequence[PointRegion], problems: Problems
) -> None:
    """Give each point to its parent among the shapes, which have these `ids`, or else to the only
    one around it. An image that has only points shows one object."""
    if not sheet.shapes:
        shape = _with_points(
            Shape(UNNAMED_CLASS, (0, 0, 0, 0), points[0].place), points, sheet, problems
        )
        width, height = map(parse_number, sheet.size)
        if shape.keypoints:
            sheet.shapes.append(shape._replace(box=box_of(shape.keypoints, (width, height))))
        return
    owned: dict[int, list[PointRegion]] = {}
    for point in points:
        parents = [row for row, key in enumerate(ids) if key is not None and key == point.parent]
        around = [row for row, shape in enumerate(sheet.shapes) if point.lies_in(shape)]
        owners = parents or around or range(len(sheet.shapes))
        if len(owners) == 1:
            owned.setdefault(owners[0], []).append(point)
        else:
            problems.fail(_NO_OWNER, f"{sheet.source} {point.place}")
    for row, own in owned.items():
        sheet.shapes[row] = _with_points(sheet.shapes[row], own, sheet, problems)
