"""CVAT for images 1.1: one XML file for a task or a project. Tags alone are classes."""

import os
import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from gal_det.data.discovery.layout import Claim, Readers
from gal_det.data.discovery.scan import Scan
from gal_det.data.formats.cvat_skeletons import declared_skeletons, keypoints_of
from gal_det.data.formats.figures import (
    MALFORMED,
    NO_FIGURE,
    Figure,
    ellipse,
    painted,
    polygon,
    rectangle,
)
from gal_det.data.formats.layers import Layers
from gal_det.data.formats.listed_classes import Tagged, class_readers
from gal_det.data.formats.poses import BAD_KEYPOINTS, box_of
from gal_det.data.formats.sheets import HARMLESS, NO_AREA, Sheet, box_readers, find_listed
from gal_det.data.images.outlines import check_mask_size
from gal_det.data.problems import Problems, is_neutral
from gal_det.data.reading import limits
from gal_det.data.reading.paths import split_named
from gal_det.data.reading.text import clean_name, holds_text, parse_number, read_xml
from gal_det.errors import UserError
from gal_det.structures.keypoints import Skeleton
from gal_det.structures.outlines import Cutout

_SHAPE = re.compile(rb"<(box|polygon|ellipse|mask|skeleton)\s")
_BACKGROUND = "background"  # an outline with this label is a hole in those under it
_TAG = re.compile(rb"<tag\s")
_KNOWN = HARMLESS | {
    *("label", "rotation", "group_id", "source", "z_order", "points", "rle"),
    *("xtl", "ytl", "xbr", "ybr", "cx", "cy", "rx", "ry", "left", "top", "width", "height"),
}


def _mask(text: str, box: list[float]) -> Figure:
    """Read a mask: run lengths along the rows of its box, of which the first is outside it."""
    check_mask_size(*box[2:])
    try:
        left, top, width, height = map(int, box)
        lengths = [int(word) for word in text.split(",")]
        if not 0 < sum(lengths) == width * height:
            return NO_FIGURE
        flat = np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)
    except (ValueError, OverflowError):
        return NO_FIGURE
    return painted(Cutout(left, top, flat.reshape(height, width)))


def _figure(item: Element) -> Figure | None:
    def numbers(*names: str) -> list[float]:
        return [parse_number(item.get(name)) for name in names]

    if item.tag == "box":
        x, y, right, bottom = numbers("xtl", "ytl", "xbr", "ybr")
        return rectangle((x, y, right - x, bottom - y), item.get("rotation"))
    if item.tag == "ellipse":
        return ellipse(numbers("cx", "cy"), numbers("rx", "ry"), item.get("rotation"))
    if item.tag == "mask":
        box = numbers("left", "top", "width", "height")
        mask = _mask(item.get("rle", ""), box)
        return mask if mask.outline else Figure(rectangle(box).box, MALFORMED)
    if item.tag == "polygon":
        return polygon([point.split(",") for point in item.get("points", "").split(";") if point])
    return None


def _name_of(image: Element, path: Path) -> str:
    name = image.get("name", "")
    subset = image.get("subset", "")
    in_subset = os.path.join("images", subset, name)  # as a project's export has them
    return in_subset if subset and os.path.isfile(path.parent / in_subset) else name


def _sheet(image: Element, path: Path, skeletons: dict[str, Skeleton], problems: Problems) -> Sheet:
    name = image.get("name", "")
    size = image.get("width"), image.get("height")
    sheet = Sheet(_name_of(image, path), path, size, split=split_named(image.get("subset", "")))
    layers = Layers()
    posed = []
    grouped: dict[str | None, object] = {}  # the key of each group's object
    for number, item in enumerate(image, 1):
        place = f"image {name}, shape {number}"
        layer = parse_number(item.get("z_order", 0)) + number / (len(image) + 1)
        group = None if is_neutral(item.get("group_id")) else item.get("group_id")
        if item.tag == "skeleton":
            posed.append((item, group, place))
        elif (figure := _figure(item)) is None:
            problems.warn(NO_AREA, f"{path} {place}")
        elif item.get("label") == _BACKGROUND and figure.outline:
            layers.add_hole(figure, layer)
        else:
            own = {each.get("name", ""): each.text for each in item.iterfind("attribute")}
            problems.unread({**item.attrib, **own}, _KNOWN, path, place)
            is_part = item.tag in ("polygon", "mask") and group
            grouped[group] = key = (item.get("label"), group) if is_part else number
            layers.add(key, item.get("label"), figure, place, layer)
    width, height = map(parse_number, size)
    for item, group, place in posed:
        label = item.get("label", "")
        points = keypoints_of(item, skeletons.get(label), f"{path} {place}")
        if not points:
            problems.fail(BAD_KEYPOINTS, f"{path} {place}")
        elif points.is_labelled.any():
            owner = grouped.pop(group, place) if group else place
            layers.add_keypoints(owner, label, points, box_of(points, (width, height)), place)
    sheet.shapes = layers.shapes()
    return sheet


def _document(path: Path) -> Element:
    limits.check_memory(path, 8)
    document = read_xml(path, limits.LARGE_FILE_BYTES)
    if document.find("track") is not None:
        raise UserError(f"{path} holds CVAT's video tracks. Export it as 'CVAT for images'.")
    return document


def _read(path: Path, scan: Scan, problems: Problems) -> tuple[list[Sheet], list[str]]:
    document = _document(path)
    skeletons = declared_skeletons(document, path)
    sheets = [_sheet(image, path, skeletons, problems) for image in document.iterfind("image")]
    find_listed(sheets, scan)
    return sheets, [clean_name(name.text) for name in document.iterfind("meta//label/name")]


def _tagged(path: Path, scan: Scan) -> list[Tagged]:
    entries = []
    for image in _document(path).iterfind("image"):
        labels = [clean_name(tag.get("label", "")) for tag in image.iterfind("tag")]
        split = split_named(image.get("subset", ""))
        place = f"image {image.get('id')}"
        entries.append(Tagged(_name_of(image, path), path, place, [*filter(None, labels)], split))
    find_listed(entries, scan)
    return entries


def _files(scan: Scan, *, of_tags: bool) -> list[Path]:
    """Return the exports, if they are of that kind. Those of tags have no shape at all."""
    files = [file for file, root in scan.xml_roots.items() if root == "annotations"]
    has_shapes = any(holds_text(file, _SHAPE) for file in files)
    has_only_tags = not has_shapes and any(holds_text(file, _TAG) for file in files)
    return files if has_only_tags == of_tags else []


def claim(scan: Scan) -> Claim | None:
    files = _files(scan, of_tags=False)

    def splits(problems: Problems) -> Readers:
        each = [_read(file, scan, problems) for file in files]
        return box_readers([sheets for sheets, _ in each], scan, problems, each[0][1])

    return Claim(files, splits) if files else None


def claim_tags(scan: Scan) -> Claim | None:
    files = _files(scan, of_tags=True)

    def splits(problems: Problems) -> Readers:
        return class_readers([_tagged(file, scan) for file in files], scan, problems)

    return Claim(files, splits) if files else None
