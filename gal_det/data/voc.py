"""Pascal VOC: one XML file per image."""

import os
from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from gal_det.data.box_checks import checked, float_column
from gal_det.data.boxes import BoxSet
from gal_det.data.coco import clean_name
from gal_det.data.images import bad_image, is_image, pack_paths
from gal_det.data.paths import ImageIndex
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.text import read_text, read_xml
from gal_det.errors import UserError

_CORNERS = ("xmin", "ymin", "xmax", "ymax")
_LEFT_OUT = "Images with no XML file and in no split list are left out"


def listed_files(split_list: Path, annotations: Sequence[Path]) -> list[Path]:
    """The XML files that a split list names, by stem or by image path; some may not exist."""
    by_stem = {file.stem.casefold(): file for file in annotations}
    stems = []
    for line in filter(None, map(str.strip, read_text(split_list).split("\n"))):
        name = line.replace("\\", "/").rpartition("/")[2]
        stems.append(os.path.splitext(name)[0] if is_image(name) or name.endswith(".xml") else name)
    folder = annotations[0].parent
    return list(dict.fromkeys(by_stem.get(s.casefold(), folder / f"{s}.xml") for s in stems))


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def read_voc(
    annotations: Sequence[Path],
    others: Sequence[Path],
    root: Path,
    options: ReadOptions,
    problems: Problems,
) -> BoxSet:
    """Coordinates are taken as written, with no one-pixel shift. Objects marked `difficult` count
    like any other, as they do in VOC sets converted to COCO or YOLO. `others` are all the
    set's XML files, by which images without one are told."""
    index = ImageIndex(Path(options.image_root) if options.image_root else root)
    files, sizes, owners, boxes, names, places = [], [], [], [], [], []
    taken: set[str | None] = set()
    for number, path in enumerate(annotations):
        document = read_xml(path) if path.exists() else Element("annotation")
        if not path.exists():
            problems.warn("Listed images without an XML file count as background", path.stem)
        if document.tag != "annotation":
            raise UserError(
                f"{path} is not a Pascal VOC file: it starts with <{document.tag}>, not"
                " <annotation>. Export the data as COCO, Pascal VOC or YOLO."
            )
        near = path.absolute().parent.relative_to(root.absolute())
        # The file's own name comes first: <filename> is often stale after renaming.
        file = index.find(path.stem, near) or index.find(_text(document, "filename"), near)
        if file is None or file in taken:
            file = None
            bad_image(f"the image of {path}", options, problems)
        taken.add(file)
        files.append(file or "")
        sizes.append((_text(document, "size/width"), _text(document, "size/height")))
        for count, item in enumerate(document.iterfind("object"), 1):
            places.append(f"{path} object {count}")
            owners.append(number)
            boxes.append([_text(item, f"bndbox/{corner}") for corner in _CORNERS])
            names.append(clean_name(_text(item, "name")))
            if not names[-1]:
                problems.fail("Objects without a <name>; give them a class", places[-1])
    annotated = {path.stem.casefold() for path in others}
    taken.update(problems.warnings.get(_LEFT_OUT, ()))  # splits may share a folder
    for folder in sorted({os.path.dirname(file) for file in files if file}):
        for file in sorted(filter(is_image, (entry.path for entry in os.scandir(folder)))):
            if file not in taken and Path(file).stem.casefold() not in annotated:
                problems.warn(_LEFT_OUT, file)
    class_names = sorted(set(names))
    label_of = {name: label for label, name in enumerate(class_names)}
    corners = float_column(boxes, 4)
    box_format = options.box_format
    if box_format == "auto":  # as x, y, width, height they still get the check for normalised ones
        corners[:, 2:] -= corners[:, :2]
    raw = BoxSet(
        files=pack_paths(files),
        image_ids=list(range(1, len(files) + 1)),
        sizes=np.nan_to_num(float_column(sizes, 2), posinf=0).round().astype(np.int64),
        images=np.array(owners, dtype=np.int64),
        boxes=corners,
        labels=np.array([label_of[name] for name in names], dtype=np.int64),
        crowd=np.zeros(len(names), dtype=bool),
        areas=np.zeros(len(names)),
        class_names=class_names,
        class_ids=list(range(1, len(class_names) + 1)),
    )
    return checked(raw, places.__getitem__, box_format, options, problems)
