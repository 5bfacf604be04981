"""Writing a detection data set as COCO."""

import logging
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np

from gal_det.data.images.boxes import BoxSet
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.splits import read_whole
from gal_det.errors import UserError
from gal_det.files import write_json

log = logging.getLogger(__name__)


def _file_names(data: BoxSet) -> list[str]:
    """With as many folders as it takes to tell the images apart."""
    files = [os.path.abspath(data.file(index)) for index in range(len(data))]
    names = list(map(os.path.basename, files))
    if len({name.casefold() for name in names}) == len(names):
        return names
    common = os.path.commonpath(list(map(os.path.dirname, files)))
    return [Path(file).relative_to(common).as_posix() for file in files]


def _document(data: BoxSet, names: list[str]) -> dict[str, object]:
    images = zip(data.image_ids, names, data.sizes.tolist(), strict=True)
    columns = (data.images, data.labels, data.boxes.round(6), data.areas.round(6), data.crowd)
    rows = enumerate(zip(*(column.tolist() for column in columns), strict=True), 1)
    classes = zip(data.class_ids, data.class_names, strict=True)
    return {
        "info": {},
        "images": [
            {"id": key, "file_name": n, "width": w, "height": h} for key, n, (w, h) in images
        ],
        "categories": [{"id": key, "name": name} for key, name in classes],
        "annotations": [
            {
                "id": key,
                "image_id": data.image_ids[image],
                "category_id": data.class_ids[label],
                "bbox": box,
                "area": area,
                "iscrowd": int(crowd),
            }
            for key, (image, label, box, area, crowd) in rows
        ],
    }


def _with_shared_classes(splits: dict[str, BoxSet]) -> dict[str, BoxSet]:
    """Every split gets all classes, under the training split's ids where those do not collide."""
    nothing = np.zeros(0, dtype=int)
    shared = splits["train"].subset(nothing)
    for data in splits.values():
        shared = shared.join(data.subset(nothing))
    names, ids = shared.class_names, shared.class_ids
    return {s: replace(data.with_classes(names, ids), class_ids=ids) for s, data in splits.items()}


def convert(entry: str, options: ReadOptions, output: Path) -> None:
    """To `annotations/instances_<split>.json` and copies of the images in `<split>/`."""
    if output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise UserError(f"--output {output} is not an empty folder. Choose a new one.")
    problems = Problems()
    layout, found = read_whole(entry, options, problems)
    splits = {split: data for split, data in found.items() if isinstance(data, BoxSet)}
    if not splits:
        raise UserError(f"{entry} is data for {layout.task} ({layout.format}), and has no boxes.")
    problems.settle()
    for split, data in _with_shared_classes(splits).items():
        names = _file_names(data)
        for index, name in enumerate(names):
            (output / split / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(data.file(index), output / split / name)
        path = output / "annotations" / f"instances_{split}.json"
        write_json(path, _document(data, names), indent=None, own=False)
        log.info("Wrote %s: %d images, %d boxes", path, len(data), len(data.labels))
