"""CVAT for images 1.1: one XML file for a task or a project."""

import os
from pathlib import Path
from xml.etree.ElementTree import Element

from gal_det.data.formats.sheets import (
    HARMLESS,
    NO_AREA,
    Box,
    Shape,
    Sheet,
    around,
    box_readers,
    find_listed,
    turned,
    united,
)
from gal_det.data.layout import Claim, Readers
from gal_det.data.problems import Problems, is_neutral
from gal_det.data.reading import limits
from gal_det.data.reading.paths import split_named
from gal_det.data.reading.text import clean_name, parse_number, read_xml
from gal_det.data.scan import Scan
from gal_det.errors import UserError

_KNOWN = HARMLESS | {
    *("label", "rotation", "group_id", "source", "z_order", "points", "rle"),
    *("xtl", "ytl", "xbr", "ybr", "cx", "cy", "rx", "ry", "left", "top", "width", "height"),
}


def _box(item: Element) -> Box | None:
    def numbers(*names: str) -> list[float]:
        return [parse_number(item.get(name)) for name in names]

    if item.tag == "box":
        x, y, right, bottom = numbers("xtl", "ytl", "xbr", "ybr")
        return turned((x, y, right - x, bottom - y), item.get("rotation"))
    if item.tag == "ellipse":
        x, y, rx, ry = numbers("cx", "cy", "rx", "ry")
        return turned((x - rx, y - ry, 2 * rx, 2 * ry), item.get("rotation"), ellipse=True)
    if item.tag == "mask":
        return turned(numbers("left", "top", "width", "height"), 0)
    if item.tag == "polygon":
        return around([point.split(",") for point in item.get("points", "").split(";") if point])
    return None


def _sheet(image: Element, path: Path, problems: Problems) -> Sheet:
    name = image.get("name", "")
    subset = image.get("subset", "")
    in_subset = os.path.join("images", subset, name)  # as a project's export has them
    sheet = Sheet(name, path, (image.get("width"), image.get("height")), split=split_named(subset))
    sheet.name = in_subset if subset and os.path.isfile(path.parent / in_subset) else name
    shapes: dict[object, Shape] = {}
    for number, item in enumerate(image, 1):
        place = f"image {name}, shape {number}"
        if (box := _box(item)) is None:
            problems.warn(NO_AREA, f"{path} {place}")
        else:
            own = {each.get("name", ""): each.text for each in item.iterfind("attribute")}
            problems.unread({**item.attrib, **own}, _KNOWN, path, place)
            is_part = item.tag in ("polygon", "mask") and not is_neutral(item.get("group_id"))
            key = (item.get("label"), item.get("group_id")) if is_part else number
            box = united(box, shapes[key].box) if key in shapes else box
            shapes[key] = Shape(item.get("label"), box, place)
    sheet.shapes = list(shapes.values())
    return sheet


def _read(path: Path, scan: Scan, problems: Problems) -> tuple[list[Sheet], list[str]]:
    limits.check_memory(path, 8)
    document = read_xml(path, limits.LARGE_FILE_BYTES)
    if document.find("track") is not None:
        raise UserError(f"{path} holds CVAT's video tracks. Export it as 'CVAT for images'.")
    sheets = [_sheet(image, path, problems) for image in document.iterfind("image")]
    find_listed(sheets, scan)
    return sheets, [clean_name(name.text) for name in document.iterfind("meta//label/name")]


def claim(scan: Scan) -> Claim | None:
    files = [file for file, root in scan.xml_roots.items() if root == "annotations"]

    def splits(problems: Problems) -> Readers:
        each = [_read(file, scan, problems) for file in files]
        return box_readers([sheets for sheets, _ in each], scan, problems, each[0][1])

    return Claim(files, splits) if files else None
