"""Label Studio's JSON and JSON-MIN exports. Regions are in percent of the image."""

import math
import re
from pathlib import Path
from urllib.parse import unquote

from gal_det.data.formats.sheets import (
    NO_AREA,
    NO_BOX,
    Box,
    Shape,
    Sheet,
    around,
    box_readers,
    find_listed,
    objects_in,
    turned,
)
from gal_det.data.images.box_checks import float_column
from gal_det.data.images.files import is_image
from gal_det.data.layout import Claim, Readers
from gal_det.data.problems import Problems
from gal_det.data.reading.text import parse_number, read_json
from gal_det.data.scan import Scan

_Object = dict[str, object]

_UPLOAD_PREFIX = re.compile(r"(?<![^/])[0-9a-f]{8}(-[0-9a-f]{4}){0,3}(-[0-9a-f]{12})?-(?=[^/]+$)")
_LABEL_KEYS = ("rectanglelabels", "polygonlabels", "ellipselabels", "labels")


def _image_name(data: object) -> str:
    """Of an upload, a file in local storage (`?d=`) or a URL."""
    texts = {k: v for k, v in data.items() if isinstance(v, str)} if isinstance(data, dict) else {}
    names = {k: unquote(re.sub(r"^.*?\?d=|^\w+://[^/]*/|\?.*$", "", v)) for k, v in texts.items()}
    return next(filter(is_image, names.values()), names.get("image", ""))


def _box(region: _Object) -> Box | None:
    """A rectangle turns about its top left corner, and an ellipse about its centre."""
    across, down = (parse_number(region.get(f"original_{k}")) / 100 for k in ("width", "height"))
    if "points" in region:
        points = region["points"]
        return (
            around((float_column(points, 2) * (across, down)).tolist())
            if isinstance(points, list)
            else NO_BOX
        )
    x, y = parse_number(region.get("x")) * across, parse_number(region.get("y")) * down
    if "radiusX" in region:
        rx, ry = (
            parse_number(region["radiusX"]) * across,
            parse_number(region.get("radiusY")) * down,
        )
        return turned((x - rx, y - ry, 2 * rx, 2 * ry), region.get("rotation"), ellipse=True)
    if "height" not in region:
        return None
    width, height = (
        parse_number(region.get("width")) * across,
        parse_number(region["height"]) * down,
    )
    angle = math.radians(parse_number(region.get("rotation") or 0))
    if not math.isfinite(angle):
        return NO_BOX
    cos, sin = math.cos(angle), math.sin(angle)
    sides = ((0, 0), (width, 0), (width, height), (0, height))
    return around([(x + a * cos - b * sin, y + a * sin + b * cos) for a, b in sides])


def _regions(task: _Object, path: Path, problems: Problems) -> list[_Object] | None:
    """None if nobody has labelled the task. Results that share an id describe one region."""
    if not isinstance(task.get("data"), dict):  # JSON-MIN
        lists = [value for value in task.values() if isinstance(value, list)]
        found = [r for each in lists for r in each if isinstance(r, dict) and "original_width" in r]
        return found if found or task.get("annotation_id") else None
    listed = objects_in(
        task.get("annotations") or task.get("completions") or [], "'annotations'", path
    )
    done = [each for each in listed if not (each.get("was_cancelled") or each.get("skipped"))]
    if not done:
        return None
    if len(done) > 1:
        what = "Of several annotations of an image, the ground truth or else the last is read"
        problems.warn(what, f"{path} task {task.get('id')}")
    chosen = next((each for each in done if each.get("ground_truth")), done[-1])
    regions: dict[str, _Object] = {}
    for number, result in enumerate(objects_in(chosen.get("result") or [], "'result'", path)):
        if isinstance(value := result.get("value"), dict):
            regions.setdefault(str(result.get("id", number)), {}).update(result | value)
    return list(regions.values())


def _label(region: _Object) -> object:
    """A plain `Rectangle` has no label, and so gets its tag's name."""
    for key in _LABEL_KEYS:
        if key in region:
            labels = region[key]
            return labels[0] if isinstance(labels, list) and labels else None
    return region.get("from_name", "object")


def _sheets(path: Path, scan: Scan, problems: Problems) -> list[Sheet]:
    document, sheets = read_json(path), []
    for task in objects_in(
        [document] if isinstance(document, dict) else document, "the export", path
    ):
        sheet = Sheet(_image_name(task.get("data", task)), path)
        regions = _regions(task, path, problems)
        if regions is None:
            problems.warn("Tasks that are skipped or not yet labelled are left out", sheet.name)
            continue
        for number, region in enumerate(regions, 1):
            place = f"task {task.get('id')}, region {number}"
            if (box := _box(region)) is None:
                problems.warn(NO_AREA, f"{path} {place}")
            else:
                sheet.size = region.get("original_width"), region.get("original_height")
                sheet.shapes.append(Shape(_label(region), box, place))
        sheets.append(sheet)
    find_listed(sheets, scan)
    lost = [sheet for sheet in sheets if sheet.file is None and _UPLOAD_PREFIX.search(sheet.name)]
    for sheet in lost:  # the user's own copies lack the prefix that uploading gave them
        sheet.name = _UPLOAD_PREFIX.sub("", sheet.name)
    find_listed(lost, scan)
    return sheets


def _is_label_studio(keys: frozenset[str]) -> bool:
    is_full = keys >= {"data", "id"} and not keys.isdisjoint(("annotations", "completions"))
    is_full &= "coordinates" not in keys and "images" not in keys
    return is_full or keys >= {"result", "from_name"} or keys >= {"[", "original_width", "id"}


def claim(scan: Scan) -> Claim | None:
    files = [file for file in scan.having(".json") if _is_label_studio(scan.json_keys(file))]

    def splits(problems: Problems) -> Readers:
        return box_readers([_sheets(file, scan, problems) for file in files], scan, problems)

    return Claim(files, splits) if files else None
