"""Edge Impulse's `bounding_boxes.labels`: one JSON file for each folder of images."""

from pathlib import Path

from gal_det.data.discovery.layout import Claim, Readers
from gal_det.data.discovery.scan import Scan
from gal_det.data.formats.sheets import Shape, Sheet, box_readers, find_listed, objects_in
from gal_det.data.problems import Problems
from gal_det.data.reading.text import parse_number, read_json
from gal_det.errors import UserError

_BOX = ("x", "y", "width", "height")


def _sheets(path: Path, scan: Scan, problems: Problems) -> list[Sheet]:
    document = read_json(path)
    images = document.get("boundingBoxes") if isinstance(document, dict) else None
    if not isinstance(images, dict):
        raise UserError(f"{path}: 'boundingBoxes' must list each image's boxes. Export it again.")
    sheets = []
    for name, listed in images.items():
        sheet = Sheet(name, path)
        for number, item in enumerate(objects_in(listed, f"the boxes of {name}", path), 1):
            place = f"image {name}, box {number}"
            problems.unread(item, {"label", *_BOX}, path, place)
            x, y, width, height = (parse_number(item.get(key)) for key in _BOX)
            sheet.shapes.append(Shape(item.get("label"), (x, y, width, height), place))
        sheets.append(sheet)
    find_listed(sheets, scan)
    return sheets


def claim(scan: Scan) -> Claim | None:
    labels = [file for file in scan.having(".labels") if "boundingBoxes" in scan.json_keys(file)]
    files = [file for file in labels if "files" not in scan.json_keys(file)]  # not `info.labels`

    def splits(problems: Problems) -> Readers:
        return box_readers([_sheets(file, scan, problems) for file in files], scan, problems)

    return Claim(labels, splits) if files else None
