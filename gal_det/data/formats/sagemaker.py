"""SageMaker Ground Truth's output manifests of boxes: a line of JSON for each image."""

import json
from pathlib import Path

from gal_det.data.discovery.layout import Claim, Readers
from gal_det.data.discovery.scan import HEAD_BYTES, Scan
from gal_det.data.formats.coco import as_id
from gal_det.data.formats.sheets import Shape, Sheet, box_readers, find_listed, objects_in
from gal_det.data.problems import Problems
from gal_det.data.reading import limits
from gal_det.data.reading.text import Document, parse_number, read_head, read_text
from gal_det.errors import UserError, first_line

_BOX = ("left", "top", "width", "height")


def _sheet(line: Document, path: Path, where: str, problems: Problems) -> Sheet | None:
    name = str(line["source-ref"]).rpartition("://")[2]
    jobs = [
        key for key, value in line.items() if isinstance(value, dict) and "annotations" in value
    ]
    if not jobs:
        problems.warn("Tasks that are skipped or not yet labelled are left out", name)
        return None
    if len(jobs) > 1:
        problems.warn("Of several labelling jobs, the last is read", f"{path} {where}")
    job = line[jobs[-1]]
    classes = line.get(f"{jobs[-1]}-metadata", {}).get("class-map", {})
    (size, *_) = job.get("image_size") or [{}]
    sheet = Sheet(name, path, (size.get("width", 0), size.get("height", 0)))
    for number, item in enumerate(objects_in(job["annotations"], "'annotations'", path), 1):
        place = f"{where}, box {number}"
        problems.unread(item, {"class_id", *_BOX}, path, place)
        x, y, width, height = (parse_number(item.get(key)) for key in _BOX)
        label = classes.get(str(as_id(item.get("class_id")))) if classes else item.get("class_id")
        sheet.shapes.append(Shape(label, (x, y, width, height), place))
    return sheet


def _sheets(path: Path, scan: Scan, problems: Problems) -> list[Sheet]:
    sheets = []
    for number, text in enumerate(read_text(path, limits.LARGE_FILE_BYTES).split("\n"), 1):
        try:
            if text.strip() and (own := _sheet(json.loads(text), path, f"line {number}", problems)):
                sheets.append(own)
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
            raise UserError(
                f"{path} line {number} is damaged: {first_line(error)}. Export it again."
            ) from error
    find_listed(sheets, scan)
    return sheets


def _is_manifest(path: Path) -> bool:
    head = read_head(path, HEAD_BYTES)
    return all(f'"{key}"' in head for key in ("source-ref", "annotations", "image_size"))


def claim(scan: Scan) -> Claim | None:
    files = list(filter(_is_manifest, scan.having(".manifest", ".jsonl")))

    def splits(problems: Problems) -> Readers:
        return box_readers([_sheets(file, scan, problems) for file in files], scan, problems)

    return Claim(files, splits) if files else None
