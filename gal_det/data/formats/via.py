"""The VGG Image Annotator's JSON, of versions 1 and 2: an export, or a whole project."""

import math
from collections import Counter
from pathlib import Path

from gal_det.data.discovery.layout import Claim, Readers
from gal_det.data.discovery.scan import Scan
from gal_det.data.formats.figures import NO_FIGURE, Figure, ellipse, polygon, rectangle
from gal_det.data.formats.sheets import (
    HARMLESS,
    NO_AREA,
    UNNAMED_CLASS,
    Shape,
    Sheet,
    box_readers,
    find_listed,
    objects_in,
)
from gal_det.data.problems import Problems
from gal_det.data.reading.text import Document, parse_number, read_json
from gal_det.errors import UserError, some

_CLASS_ATTRIBUTES = ("class", "label", "category", "type", "name", "names", "object", "objects")
_OWN_KEYS = ("shape_attributes", "file_attributes", "_via_settings")
_WITHOUT_AREA = ("point", "polyline")


def _figure(shape: Document) -> Figure:
    def numbers(*names: str) -> list[float]:
        return [parse_number(shape.get(name)) for name in names]

    kind = shape.get("name")
    if kind == "rect":
        return rectangle(numbers("x", "y", "width", "height"))
    if kind == "circle":
        return ellipse(numbers("cx", "cy"), numbers("r", "r"))
    if kind == "ellipse":
        degrees = math.degrees(parse_number(shape.get("theta", 0)))
        return ellipse(numbers("cx", "cy"), numbers("rx", "ry"), degrees)
    xs = shape.get("all_points_x")
    ys = shape.get("all_points_y")
    if not (isinstance(xs, list) and isinstance(ys, list) and len(xs) == len(ys)):
        return NO_FIGURE
    return polygon(list(zip(xs, ys, strict=True)))


def _part(region: Document, key: str) -> Document:
    part = region.get(key)
    return part if isinstance(part, dict) else {}


def _attributes(region: Document) -> Document:
    """Return those that have a value. Check boxes give the names that are ticked."""
    stated = _part(region, "region_attributes").items()
    values = {
        key: " ".join(name for name in value if value[name]) if isinstance(value, dict) else value
        for key, value in stated
    }
    return {key: value for key, value in values.items() if value not in ("", None)}


def _regions(entry: Document, path: Path) -> list[Document]:
    regions = entry.get("regions")
    listed = list(regions.values()) if isinstance(regions, dict) else regions
    return objects_in(listed, f"'regions' of {entry.get('filename')}", path)


def _entries(path: Path) -> list[Document]:
    document = read_json(path)
    if isinstance(document, dict):
        document = document.get("_via_img_metadata", document)
    listed = list(document.values()) if isinstance(document, dict) else document
    return objects_in(listed, "what VIA exports", path)


def _class_attribute(entries: dict[Path, list[Document]], scan: Scan) -> str | None:
    """Return the attribute that holds the class, or None if the regions have no attribute."""
    regions = (r for path, own in entries.items() for entry in own for r in _regions(entry, path))
    used = Counter(key for region in regions for key in _attributes(region))
    by_name = {key.casefold(): key for key, _ in reversed(used.most_common())}
    wanted = [name.casefold() for name in scan.options.target] or _CLASS_ATTRIBUTES
    if named := [by_name[name] for name in wanted if name in by_name]:
        return named[0]
    if len(used) > 1 or scan.options.target:
        raise UserError(
            f"The regions in {next(iter(entries))} have the attributes {some(used) or '(none)'}."
            " Name the one that holds the class in DATASETS.TARGET."
        )
    return next(iter(used), None)


def _sheet(entry: Document, path: Path, class_key: str | None, problems: Problems) -> Sheet:
    sheet = Sheet(str(entry.get("filename") or ""), path)
    for number, region in enumerate(_regions(entry, path), 1):
        place = f"image {sheet.name}, region {number}"
        shape = _part(region, "shape_attributes")
        if shape.get("name") in _WITHOUT_AREA:
            problems.warn(NO_AREA, f"{path} {place}")
            continue
        attributes = _attributes(region)
        label = attributes.pop(class_key, None) if class_key else UNNAMED_CLASS
        problems.unread(attributes, HARMLESS, path, place)
        sheet.shapes.append(Shape.of(label, _figure(shape), place))
    return sheet


def _is_via(keys: frozenset[str]) -> bool:
    return keys >= {"filename", "regions"} and not keys.isdisjoint(_OWN_KEYS)


def claim(scan: Scan) -> Claim | None:
    files = [file for file in scan.having(".json") if _is_via(scan.json_keys(file))]

    def splits(problems: Problems) -> Readers:
        entries = {file: _entries(file) for file in files}
        class_key = _class_attribute(entries, scan)
        each = [[_sheet(e, file, class_key, problems) for e in entries[file]] for file in files]
        for sheets in each:
            find_listed(sheets, scan)
        return box_readers(each, scan, problems)

    return Claim(files, splits) if files else None
