"""Apple's CreateML: a JSON list of images, whose boxes are given by their centres."""

from pathlib import Path

from gal_det.data.discovery.layout import Claim, Readers
from gal_det.data.discovery.scan import Scan, stem_of
from gal_det.data.formats.figures import NO_BOX, Box
from gal_det.data.formats.sheets import (
    HARMLESS,
    Shape,
    Sheet,
    box_readers,
    find_beside,
    find_listed,
    objects_in,
)
from gal_det.data.problems import Problems
from gal_det.data.reading.text import parse_number, read_json

_KNOWN = HARMLESS | {"label", "coordinates", "type", "x", "y", "width", "height"}
_NAME_KEYS = ("image", "imagefilename", "imageFilename", "imageURL")
_LIST_KEYS = ("annotations", "annotation")


def _box(coordinates: object) -> Box:
    if not isinstance(coordinates, dict):
        return NO_BOX
    x, y, width, height = (parse_number(coordinates.get(k)) for k in ("x", "y", "width", "height"))
    return x - width / 2, y - height / 2, width, height


def _sheets(path: Path, scan: Scan, problems: Problems) -> list[Sheet]:
    sheets = []
    for entry in objects_in(read_json(path), "a CreateML file", path):
        name = str(next((entry[key] for key in _NAME_KEYS if entry.get(key)), ""))
        listed = next((entry[key] for key in _LIST_KEYS if key in entry), None)
        shapes = []
        for number, item in enumerate(objects_in(listed, f"'annotations' of {name}", path), 1):
            place = f"image {name}, box {number}"
            box = item.get("coordinates")
            problems.unread({**item, **(box if isinstance(box, dict) else {})}, _KNOWN, path, place)
            shapes.append(Shape(item.get("label"), _box(box), place))
        sheets.append(Sheet(name, path, shapes=shapes))
    if len(sheets) == 1 and stem_of(sheets[0].name) == stem_of(path):  # as labelImg saves them
        find_beside(sheets[0], scan)
    else:
        find_listed(sheets, scan)
    return sheets


def _is_create_ml(keys: frozenset[str]) -> bool:
    is_empty = keys <= {"[", "verified", *_NAME_KEYS, *_LIST_KEYS}
    has_both = not keys.isdisjoint(_NAME_KEYS) and not keys.isdisjoint(_LIST_KEYS)
    return "[" in keys and has_both and ("coordinates" in keys or is_empty)


def claim(scan: Scan) -> Claim | None:
    files = [file for file in scan.having(".json") if _is_create_ml(scan.json_keys(file))]
    if not files:
        return None
    files = scan.with_their_like(files, ".json")

    def splits(problems: Problems) -> Readers:
        return box_readers([_sheets(file, scan, problems) for file in files], scan, problems)

    return Claim(files, splits)
