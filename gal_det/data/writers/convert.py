"""Writing a detection data set in one of the formats of writers.py."""

import logging
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
from PIL import Image

from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.files import read_header
from gal_det.data.images.model_labels import made_by_model, marks_of, write_marks
from gal_det.data.images.outlines import Polygons
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.splits.loading import read_whole
from gal_det.data.writers.label_files import Part, image_folder, label_files
from gal_det.errors import UserError
from gal_det.files import copy_file, filling, free_stem, link_folder, replacing, write_text
from gal_det.structures.keypoints import HIDDEN, KEYPOINTS

log = logging.getLogger(__name__)

Outlining = Callable[[BoxSet], BoxSet]  # has a model draw an outline in each box


def _file_names(data: BoxSet) -> list[str]:
    """Name the images with as many folders as it takes to tell the images apart."""
    files = [os.path.abspath(data.file(index)) for index in range(len(data))]
    names = list(map(os.path.basename, files))
    if len({name.casefold() for name in names}) == len(names):
        return names
    common = os.path.commonpath(list(map(os.path.dirname, files)))
    return [Path(file).relative_to(common).as_posix() for file in files]


def _with_own_stems(names: list[str]) -> list[str]:
    """Give each image a stem of its own. Formats with a file for each image cannot tell `a.png`
    from `a.jpg`, and readers drop the spaces around a name."""
    taken = set[str]()
    own = []
    for stem, suffix in map(os.path.splitext, names):
        stem = free_stem("/".join(part.strip() or "_" for part in stem.split("/")), taken)
        taken.add(stem.casefold())
        own.append(stem + suffix)
    return own


def is_plain_picture(file: str) -> bool:
    """Tell whether every tool shows it alike. Tools differ on EXIF rotation."""
    return read_header(file).orientation == 1


def write_picture(file: str | None, read: Callable[[], Image.Image], place: Path) -> None:
    """Copy a plain file, or else write the pixels that the boxes refer to."""
    with replacing(place, own=False) as out:
        if file and is_plain_picture(file):
            out.write(Path(file).read_bytes())
        else:
            kind = Image.registered_extensions()[place.suffix.lower()]
            read().save(out, kind, quality=95, exif=b"")


def _tell_of_losses(format: str, data: BoxSet) -> None:
    outlines = [x for index in range(len(data)) for x in data[index].each_outline() if x]
    if format == "voc" and outlines:
        log.warning("Outlines are left out, since Pascal VOC has only boxes (%d)", len(outlines))
    traced = sum(not isinstance(x, Polygons) or len(x.rings) > 1 for x in outlines)
    posed = [*filter(None, data.shapes(KEYPOINTS))]
    if format in ("voc", "labelme") and posed:
        log.warning("Keypoints are left out; COCO, YOLO and CVAT keep them (%d)", len(posed))
    if format == "label_studio" and any(x.skeleton.edges or HIDDEN in x.visibility for x in posed):
        log.warning("Label Studio has no edges between keypoints, and no mark for a hidden one.")
    if format == "yolo" and posed and outlines:
        log.warning("Outlines are left out, since YOLO's poses have only boxes (%d)", len(outlines))
    elif format == "yolo" and traced:
        what = "YOLO has one polygon for an object, so parts and holes are joined by lines"
        log.warning("%s, and masks are traced (%d)", what, traced)


def write_labels(format: str, parts: Mapping[str, Part], output: Path) -> None:
    for name, text in label_files(format, parts).items():
        write_text(output / name, text, own=False)
    marks = (marks_of(part.data, part.names, part.made) for part in parts.values())
    write_marks(output, list(chain.from_iterable(marks)))
    for split, (data, *_) in parts.items():
        if format == "coco":  # Datumaro, which CVAT imports with, looks for the images there
            link_folder(output / "images" / split, os.path.join(os.pardir, split))
        if format in ("voc", "yolo") or data.extras:
            _tell_of_losses(format, data)
        log.info("Wrote %s: %d images, %d boxes in %s", output, len(data), len(data.labels), split)


def _with_shared_classes(splits: dict[str, BoxSet]) -> dict[str, BoxSet]:
    """Give every split all classes, under the training split's ids where those do not collide."""
    nothing = np.zeros(0, dtype=int)
    shared = splits["train"].subset(nothing)
    for data in splits.values():
        shared = shared.join(data.subset(nothing))
    names, ids = shared.class_names, shared.class_ids
    return {s: replace(data.with_classes(names, ids), class_ids=ids) for s, data in splits.items()}


def _convert(
    entry: str, options: ReadOptions, output: Path, format: str, outline: Outlining | None
) -> None:
    problems = Problems()
    layout, found = read_whole(entry, options, problems)
    splits = {split: data for split, data in found.items() if isinstance(data, BoxSet)}
    if not splits:
        raise UserError(f"{entry} is data for {layout.task} ({layout.format}), and has no boxes.")
    problems.settle()
    parts = {}
    for split, data in _with_shared_classes(splits).items():
        names = _file_names(data) if format == "coco" else _with_own_stems(_file_names(data))
        if format != "coco" and data.crowd.any():
            log.warning("Crowd regions, which only COCO has, are left out (%d)", data.crowd.sum())
            data = data.keep_boxes(~data.crowd)
        for index, name in enumerate(names):
            place = output / image_folder(format, split) / name
            if format == "coco" and not data.as_stored:  # it keeps the size that the boxes assume
                copy_file(data.file(index), place)
            else:
                write_picture(data.file(index), partial(data.image, index), place)
        made = made_by_model(data)
        if outline:
            before = data
            data = outline(data)
            for index in np.unique(data.images[data.is_outlined & ~before.is_outlined]):
                made[index] = made[index] or "outlines"
        parts[split] = Part(data, names, made=made)
    write_labels(format, parts, output)


def convert(
    entry: str,
    options: ReadOptions,
    output: Path,
    format: str = "coco",
    outline: Outlining | None = None,
) -> None:
    """Write the set in another format, with copies of the images."""
    with filling(output):
        _convert(entry, options, output, format, outline)
