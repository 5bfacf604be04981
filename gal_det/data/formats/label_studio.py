"""Label Studio's JSON and JSON-MIN exports. Regions are in percent of the image. An export without
any, whose images have choices, is for classification."""

import base64
import io
import math
import re
from collections import defaultdict
from itertools import compress
from pathlib import Path
from urllib.parse import unquote

import numpy as np
from PIL import Image

from gal_det.data import brush
from gal_det.data.discovery.layout import Claim, Readers
from gal_det.data.discovery.scan import Scan
from gal_det.data.formats.figures import (
    NO_FIGURE,
    Figure,
    ellipse,
    painted,
    polygon,
)
from gal_det.data.formats.label_studio_points import PointRegion, give_points
from gal_det.data.formats.listed_classes import Tagged, class_readers
from gal_det.data.formats.sheets import (
    HARMLESS,
    NO_AREA,
    Shape,
    Sheet,
    box_readers,
    class_name,
    find_uploaded,
    objects_in,
)
from gal_det.data.images.box_checks import float_column
from gal_det.data.images.files import is_image
from gal_det.data.images.outlines import Runs, check_mask_size
from gal_det.data.problems import Problems
from gal_det.data.reading.text import holds_text, parse_number, read_json
from gal_det.data.writers.label_files import MODEL
from gal_det.structures.geometry import from_xywh, ious
from gal_det.structures.outlines import Cutout

_Object = dict[str, object]

_KINDS = ("rectangle", "polygon", "ellipse", "brush", "bitmask", "vector", "")
_LABEL_KEYS = tuple(f"{kind}labels" for kind in _KINDS)
_GEOMETRY = (
    *("x", "y", "width", "height", "rotation", "points", "radiusX", "radiusY"),
    *("rle", "imageDataURL", "vertices"),
)
_CURVE_POINTS = 16
_PROMPT_IOU = 0.5  # of a rectangle, with the box of the mask that was made for it
_ABOUT_TASK = ("id", "annotator", "annotation_id", "created_at", "updated_at", "lead_time")
_SIDES = ("width", "height")
_KNOWN = HARMLESS | {
    *(*_LABEL_KEYS, *_GEOMETRY, "original_width", "original_height", "value", "type", "closed"),
    *("from_name", "to_name", "origin", "readonly", "hidden", "image_rotation", "parentID"),
    "format",
}


def _image_names(data: object) -> dict[str, str]:
    """Return the images' names by their keys. Each is of an upload, a file in local storage (`?d=`)
    or a URL."""
    texts = {k: v for k, v in data.items() if isinstance(v, str)} if isinstance(data, dict) else {}
    names = {k: unquote(re.sub(r"^.*?\?d=|^\w+://[^/]*/|\?.*$", "", v)) for k, v in texts.items()}
    return {k: name for k, name in names.items() if is_image(name)} or {
        "image": names.get("image", "")
    }


def _strokes(region: _Object) -> Figure:
    try:
        width, height = (int(parse_number(region.get(f"original_{k}"))) for k in _SIDES)
        if not isinstance(content := region["rle"], list):
            return NO_FIGURE
        return painted(Cutout(0, 0, brush.decoded(bytes(content), (width, height))))
    except (TypeError, ValueError, OverflowError):
        return NO_FIGURE


def _bitmask(region: _Object) -> Figure:
    """Read a picture of the whole image, whose opaque pixels are the object's."""
    try:
        content = base64.b64decode(re.split("[,;]", str(region["imageDataURL"]))[-1])
        size = tuple(int(parse_number(region.get(f"original_{k}"))) for k in _SIDES)
        with Image.open(io.BytesIO(content), formats=["PNG"]) as picture:
            opacity = np.asarray(picture.convert("RGBA").getchannel("A").resize((size[0], size[1])))
    except (ValueError, OverflowError, OSError, SyntaxError, Image.DecompressionBombError):
        return NO_FIGURE
    return painted(Cutout(0, 0, opacity > opacity.max() / 2))


def _vector(vertices: object, scale: tuple[float, float]) -> Figure:
    """Read a closed path. A vertex may have two control points: that of the curve which arrives at
    it, and that of the one which leaves."""
    if not (isinstance(vertices, list) and all(isinstance(each, dict) for each in vertices)):
        return NO_FIGURE

    def point(vertex: _Object, key: str = "") -> list[float]:
        control = vertex.get(key) if vertex.get("isBezier") else None
        own = control if isinstance(control, dict) else vertex
        return [parse_number(own.get(axis)) for axis in "xy"]

    along = np.linspace(0, 1, _CURVE_POINTS, endpoint=False)[:, None]
    weights = np.array([1, 3, 3, 1]) * along ** np.arange(4) * (1 - along) ** np.arange(3, -1, -1)
    points = []
    for start, end in zip(vertices, vertices[1:] + vertices[:1], strict=True):
        controls = [
            point(start),
            point(start, "controlPoint2"),
            point(end, "controlPoint1"),
            point(end),
        ]
        is_curved = start.get("isBezier") or end.get("isBezier")
        points += ((weights if is_curved else weights[:1]) @ controls * scale).tolist()
    return polygon(points)


def _figure(region: _Object) -> Figure | None:
    """Return a region's figure. A rectangle turns about its top left corner, and an ellipse about
    its centre."""
    across, down = (parse_number(region.get(f"original_{k}")) / 100 for k in _SIDES)
    if "rle" in region or "imageDataURL" in region:
        check_mask_size(100 * across, 100 * down)
    if "rle" in region:
        return _strokes(region)
    if "imageDataURL" in region:
        return _bitmask(region)
    if "vertices" in region:
        return _vector(region["vertices"], (across, down)) if region.get("closed") else None
    if "points" in region:
        points = region["points"]
        if not isinstance(points, list):
            return NO_FIGURE
        return polygon((float_column(points, 2) * (across, down)).tolist())
    x = parse_number(region.get("x")) * across
    y = parse_number(region.get("y")) * down
    if "radiusX" in region:
        rx = parse_number(region["radiusX"]) * across
        ry = parse_number(region.get("radiusY")) * down
        return ellipse((x, y), (rx, ry), region.get("rotation"))
    if "height" not in region:
        return None
    width = parse_number(region.get("width")) * across
    height = parse_number(region["height"]) * down
    angle = math.radians(parse_number(region.get("rotation") or 0))
    if not math.isfinite(angle):
        return NO_FIGURE
    cos = math.cos(angle)
    sin = math.sin(angle)
    sides = ((0, 0), (width, 0), (width, height), (0, height))
    figure = polygon([(x + a * cos - b * sin, y + a * sin + b * cos) for a, b in sides])
    return figure if angle else Figure(figure.box)


def _regions(task: _Object, path: Path, is_fresh: bool, problems: Problems) -> list[_Object] | None:
    """Return a task's regions, or None if nobody has labelled the task. Results that share an id
    describe one region. Our own predictions count only in a fresh file, of which nobody has
    labelled anything."""
    if not isinstance(task.get("data"), dict):  # JSON-MIN
        lists = [value for value in task.values() if isinstance(value, list)]
        found = [r for each in lists for r in each if isinstance(r, dict) and "original_width" in r]
        places: dict[str, _Object] = {}  # there a region comes once for each of its tags
        for region in found:
            own = [str(region.get(key)) for key in _GEOMETRY]
            own += [str(region.get(key)) for key in _LABEL_KEYS[:-1]]
            places.setdefault(" ".join(own), {}).update(region)
        return [*places.values()] if found or task.get("annotation_id") else None
    listed = objects_in(
        task.get("annotations") or task.get("completions") or [], "'annotations'", path
    )
    done = [each for each in listed if not (each.get("was_cancelled") or each.get("skipped"))]
    if not listed:
        predicted = objects_in(task.get("predictions") or [], "'predictions'", path)
        done = [each for each in predicted if each.get("model_version") == MODEL and is_fresh]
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
    """Return a region's label. A plain `Rectangle` has no label, and so gets its tag's name."""
    for key in _LABEL_KEYS:
        if key in region:
            labels = region[key]
            return labels[0] if isinstance(labels, list) and labels else None
    for key in ("taxonomy", "choices"):
        while isinstance(found := region.get(key), list) and found:
            region = {key: found[-1]}  # a taxonomy's path ends in the class
        if isinstance(region.get(key), str):
            return region[key]
    return region.get("from_name", "object")


def _tell_of_unread(region: _Object, where: str, problems: Problems) -> None:
    keys = [key for key in (*_LABEL_KEYS, "taxonomy", "choices") if key in region]
    problems.unread(region, _KNOWN | {*keys[:1]}, where)
    if keys and isinstance(labels := region[keys[0]], list) and len(labels) > 1:
        problems.warn("Of a region's several labels, one is read", where)


def _without_prompts(shapes: list[Shape], path: Path, problems: Problems) -> list[Shape]:
    """Leave out each rectangle that holds a mask of its class, which a model such as SAM made."""
    masks = [shape for shape in shapes if isinstance(shape.outline, Runs)]
    if not masks:
        return shapes
    boxes = from_xywh(np.array([mask.box for mask in masks], float))

    def is_prompt(shape: Shape) -> bool:
        fits = ious(from_xywh(np.array([shape.box], float)), boxes)[0] > _PROMPT_IOU
        return not shape.outline and any(
            mask.label == shape.label for mask in compress(masks, fits)
        )

    objects = []
    for shape in shapes:
        if is_prompt(shape):
            what = "Rectangles around a mask of their class are taken for its prompt, and left out"
            problems.warn(what, f"{path} {shape.place}")
        else:
            objects.append(shape)
    return objects


def _tasks(path: Path) -> list[_Object]:
    document = read_json(path)
    return objects_in([document] if isinstance(document, dict) else document, "the export", path)


def _sheets(path: Path, scan: Scan, problems: Problems) -> list[Sheet]:
    sheets = list[Sheet]()
    tasks = _tasks(path)
    is_fresh = all(task.get("predictions") and not task.get("annotations") for task in tasks)
    for task in tasks:
        own = {key: Sheet(name, path) for key, name in _image_names(task.get("data", task)).items()}
        regions = _regions(task, path, is_fresh, problems)
        first = next(iter(own.values()))
        if regions is None:
            problems.warn("Tasks that are skipped or not yet labelled are left out", first.name)
            continue
        ids: defaultdict[str, list[object]] = defaultdict(list)  # of each image's shapes
        points: defaultdict[str, list[PointRegion]] = defaultdict(list)
        for number, region in enumerate(regions, 1):
            place = f"task {task.get('id')}, region {number}"
            sheet = own.get(str(region.get("to_name")), first)
            if len(own) > 1 and str(region.get("to_name")) not in own:
                what = "Tasks with several images, whose regions' to_name is none of their keys"
                problems.fail(
                    f"{what}; export as JSON, and name each tag as its key", f"{path} {place}"
                )
            if "keypointlabels" in region:
                sheet.size = region.get("original_width"), region.get("original_height")
                points[sheet.name].append(PointRegion.of(region, place))
                continue
            if (figure := _figure(region)) is None:
                problems.warn(NO_AREA, f"{path} {place}")
                continue
            _tell_of_unread(region, f"{path} {place}", problems)
            sheet.size = region.get("original_width"), region.get("original_height")
            sheet.shapes.append(Shape.of(_label(region), figure, place))
            ids[sheet.name].append(region.get("id"))
        for sheet in own.values():
            if sheet.name in points:
                give_points(sheet, ids[sheet.name], points[sheet.name], problems)
            sheet.shapes = _without_prompts(sheet.shapes, path, problems)
            sheets.append(sheet)
    if is_fresh and sheets:
        problems.warn("Boxes are a model's predictions, which nobody has checked", path)
    find_uploaded(sheets, scan)
    return sheets


def _choices(task: _Object, path: Path, problems: Problems) -> list[str] | None:
    """Return the classes that were chosen for a task's image, or None if it is not labelled."""
    if not isinstance(task.get("data"), dict):  # JSON-MIN
        own = [value for key, value in task.items() if key not in _ABOUT_TASK]
        chosen = [x.get("choices") if isinstance(x, dict) else [x] for x in own]
    elif (regions := _regions(task, path, False, problems)) is None:
        return None
    else:
        chosen = [each.get("choices") or [_label(each)] for each in regions if _is_choice(each)]
    names = (class_name(name) for each in chosen if isinstance(each, list) for name in each)
    return [name for name in names if name and not is_image(name)]


def _is_choice(region: _Object) -> bool:
    return "choices" in region or "taxonomy" in region


def _tagged(path: Path, scan: Scan, problems: Problems) -> list[Tagged]:
    entries = []
    for task in _tasks(path):
        name = next(iter(_image_names(task.get("data", task)).values()))
        if (labels := _choices(task, path, problems)) is None:
            problems.warn("Tasks that are skipped or not yet labelled are left out", name)
        else:
            entries.append(Tagged(name, path, f"task {task.get('id')}", labels))
    find_uploaded(entries, scan)
    return entries


def _is_label_studio(keys: frozenset[str]) -> bool:
    is_full = keys >= {"data", "id"} and not keys.isdisjoint(("annotations", "completions"))
    is_full &= "coordinates" not in keys and "images" not in keys
    return (
        is_full
        or keys >= {"result", "from_name"}
        or keys >= {"[", "original_width", "id"}
        or keys >= {"data", "predictions", "result"}
    )


def _of_classes(scan: Scan) -> list[Path]:
    """Return the exports, if they have choices for whole images and no region at all."""

    def has_choices(keys: frozenset[str]) -> bool:
        is_full = _is_label_studio(keys) and not keys.isdisjoint(("choices", "taxonomy"))
        return is_full or keys >= {"[", "annotation_id", "annotator", "lead_time"}

    files = [file for file in scan.having(".json") if has_choices(scan.json_keys(file))]
    has_regions = any(holds_text(file, re.compile(rb'"original_width"')) for file in files)
    return [] if has_regions or not (scan.images or scan.given) else files


def claim_choices(scan: Scan) -> Claim | None:
    files = _of_classes(scan)

    def splits(problems: Problems) -> Readers:
        return class_readers([_tagged(file, scan, problems) for file in files], scan, problems)

    return Claim(files, splits) if files else None


def claim(scan: Scan) -> Claim | None:
    files = [file for file in scan.having(".json") if _is_label_studio(scan.json_keys(file))]
    files = [] if _of_classes(scan) else files

    def splits(problems: Problems) -> Readers:
        return box_readers([_sheets(file, scan, problems) for file in files], scan, problems)

    return Claim(files, splits) if files else None
