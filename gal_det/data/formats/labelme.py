"""LabelMe: one JSON file per image, which may hold the image too."""

import base64
import io
import math
from pathlib import Path

import numpy as np
from PIL import Image

from gal_det.data.discovery.layout import Claim, Readers
from gal_det.data.discovery.scan import Scan, stem_of
from gal_det.data.formats.figures import (
    MALFORMED,
    NO_FIGURE,
    Figure,
    around,
    ellipse,
    painted,
    polygon,
)
from gal_det.data.formats.layers import Layers
from gal_det.data.formats.sheets import (
    HARMLESS,
    NO_AREA,
    Shape,
    Sheet,
    box_readers,
    find_beside,
    objects_in,
)
from gal_det.data.images.box_checks import float_column
from gal_det.data.problems import Problems
from gal_det.data.reading.cache import cached_image
from gal_det.data.reading.text import read_json
from gal_det.errors import UserError
from gal_det.structures.outlines import Cutout

_KNOWN = HARMLESS | {"label", "points", "group_id", "shape_type", "flags", "mask"}
_KNOWN |= {"line_color", "fill_color", "direction"}  # the points are turned already
_WITHOUT_AREA = ("point", "points", "line", "linestrip")
_IGNORED, _BACKGROUND = "__ignore__", "_background_"  # reserved by LabelMe's own converters


def _mask(text: object, points: object) -> Figure:
    """Read a mask, which is a PNG file in base 64 whose corner is the first point."""
    try:
        left, top = map(int, around(points)[:2])
        with Image.open(io.BytesIO(base64.b64decode(str(text)))) as picture:
            pixels = np.asarray(picture.convert("L")) > 0
    except (ValueError, OverflowError, OSError, SyntaxError, Image.DecompressionBombError):
        return Figure(around(points), MALFORMED)
    return painted(Cutout(left, top, pixels))


def _figure(kind: str, item: dict[str, object]) -> Figure:
    points = item.get("points")
    is_pair = isinstance(points, list) and len(points) == 2
    if kind == "mask" and item.get("mask"):
        return _mask(item["mask"], points)
    if kind != "circle":
        return Figure(around(points)) if is_pair or kind == "rectangle" else polygon(points)
    if not (isinstance(points, list) and is_pair):
        return NO_FIGURE
    centre, rim = float_column(points, 2).tolist()
    return ellipse(centre, [math.dist(centre, rim)] * 2)


def _shapes(listed: list[dict[str, object]], path: Path, problems: Problems) -> list[Shape]:
    """Return a file's shapes. Outlines with one label and one group are the parts of one object.
    Background is cut out of what was drawn before it."""
    layers = Layers()
    for number, item in enumerate(listed, 1):
        kind = str(item.get("shape_type") or "polygon")
        label = item.get("label")
        place = f"shape {number}"
        if kind in _WITHOUT_AREA:
            problems.warn(NO_AREA, f"{path} {place}")
        elif label == _BACKGROUND:
            layers.add_hole(_figure(kind, item), number)
        elif label == _IGNORED:
            problems.warn(f"Shapes labelled {label} are left out", f"{path} {place}")
        else:
            figure = _figure(kind, item)
            group = item.get("group_id")
            is_part = kind in ("polygon", "mask") and group is not None
            key = (str(label), str(group)) if is_part else number
            flags = item.get("flags")
            problems.unread(
                {**item, **(flags if isinstance(flags, dict) else {})}, _KNOWN, path, place
            )
            layers.add(key, label, figure, place, number)
    return layers.shapes()


def _embedded(text: str, sheet: Sheet) -> str:
    """Write the image inside the file to the cache."""
    try:
        data = base64.b64decode(text)
    except ValueError as error:
        raise UserError(f"{sheet.source}: imageData is not valid base64 ({error}).") from error
    return cached_image(data, sheet.source.stem)


def _sheet(path: Path, scan: Scan, problems: Problems) -> Sheet:
    document = read_json(path)
    if not isinstance(document, dict) or "shapes" not in document:
        raise UserError(f"{path} is among LabelMe files, but has no 'shapes'. Mend or move it.")
    size = document.get("imageWidth"), document.get("imageHeight")
    shapes = _shapes(objects_in(document["shapes"], "'shapes'", path), path, problems)
    sheet = Sheet(str(document.get("imagePath") or ""), path, size, shapes)
    inside = document.get("imageData")
    find_beside(sheet, scan, search=not inside)
    if sheet.file is None and isinstance(inside, str) and inside:
        sheet.file = _embedded(inside, sheet)
    sheet.name = sheet.name if stem_of(sheet.name) == stem_of(path) else f"{path.stem}.*"
    return sheet


def _is_labelme(keys: frozenset[str]) -> bool:
    """Tell whether this is a LabelMe file. `imageData` may come first, and fill all that is looked
    at."""
    return "{" in keys and (
        "imageData" in keys or ("shapes" in keys and bool(keys & {"imagePath", "points"}))
    )


def claim(scan: Scan) -> Claim | None:
    files = [file for file in scan.having(".json") if _is_labelme(scan.json_keys(file))]
    if not files:
        return None
    files = scan.with_their_like(files, ".json")

    def splits(problems: Problems) -> Readers:
        return box_readers([[_sheet(file, scan, problems)] for file in files], scan, problems)

    return Claim(files, splits, frozenset(map(stem_of, files)))
