"""YOLO: one text file per image, with lines of class, centre x, centre y, width and height."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gal_det.data.box_checks import checked
from gal_det.data.boxes import BoxSet
from gal_det.data.coco import clean_name
from gal_det.data.images import is_image, pack_paths
from gal_det.data.paths import split_named, walk
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.text import parse_number, read_text, read_yaml
from gal_det.errors import UserError

log = logging.getLogger(__name__)


def label_file(image: str) -> Path | None:
    """The text file under the `labels` that mirrors `images`, or else beside the image."""
    path = Path(image)
    folders = list(path.parent.parts)
    candidates = [path.parent]
    for position, folder in enumerate(folders):
        if folder.lower() in ("images", "jpegimages"):
            before, after = folders[:position], folders[position + 1 :]
            candidates += [Path(*before, name, *after) for name in ("Labels", "labels")]
    files = (f / (path.stem + suffix) for f in reversed(candidates) for suffix in (".txt", ".TXT"))
    return next((file for file in files if file.is_file()), None)


def split_by_folder(images: Sequence[str], root: Path) -> dict[str, list[str]]:
    splits: dict[str, list[str]] = {}
    for image in images:
        split = split_named(Path(image).parent.relative_to(root))
        splits.setdefault(split or "train", []).append(image)
    return splits


def _find(entry: str, bases: Sequence[Path]) -> Path | None:
    """A path from `data.yaml`. Exports often start it with `../` or another machine's folders, so
    ever shorter endings of it are tried."""
    parts = Path(entry.replace("\\", "/")).parts
    endings = (Path(*parts[start:]) for start in range(max(len(parts), 1)))
    wanted = split_named(Path(*parts[-2:]))
    paths = (
        base / end for end in endings if split_named(end) == wanted or not wanted for base in bases
    )
    return next((path for path in paths if path.exists()), None)


def _listed_images(entries: Any, bases: Sequence[Path]) -> list[str] | None:
    images: list[str] = []
    for entry in entries if isinstance(entries, list) else [entries]:
        path = _find(str(entry), bases)
        if path is None:
            return None
        if path.is_dir():
            images += filter(is_image, walk(path))
        else:
            lines = filter(None, map(str.strip, read_text(path).split("\n")))
            images += (str(_find(line, [path.parent, *bases]) or line) for line in lines)
    return images


def read_description(path: Path) -> tuple[dict[int, str], dict[str, list[str]]]:
    """The class names and each split's images, from a `data.yaml`."""
    document = read_yaml(path, as_text=True)
    names = document.get("names") if isinstance(document, dict) else None
    names = dict(enumerate(names)) if isinstance(names, list) else names
    if not isinstance(names, dict) or not all(str(key).isdecimal() for key in names):
        raise UserError(f"{path} is not a YOLO data.yaml: 'names' must list the classes.")
    folder = path.absolute().parent
    stated = str(document.get("path") or "").replace("\\", "/")
    bases = [folder, folder / stated] if Path(stated).is_absolute() else [folder / stated, folder]
    splits = {}
    for key in ("train", "val", "valid", "test"):
        if document.get(key) in (None, "", "null", "~", []):
            continue
        images = _listed_images(document[key], bases)
        if images:
            splits[split_named(key) or key] = images
        elif key == "test":
            log.warning("%s: no images at test: %s; going on without", path, document[key])
        else:
            raise UserError(f"{path}: no images at {key}: {document[key]}. Correct the path.")
    if "train" not in splits:
        splits = split_by_folder(list(filter(is_image, walk(folder))), folder)
    if splits.get("val") == splits.get("train"):
        splits.pop("val", None)
    return {int(key): clean_name(name) for key, name in names.items()}, splits


def read_names(path: Path) -> dict[int, str]:
    """A `classes.txt` or `obj.names`: one class a line."""
    return dict(enumerate(map(clean_name, read_text(path).strip().split("\n"))))


def _parse(line: str) -> tuple[float, list[float]]:
    fields = line.split() if len(line.split()) > 1 else line.split(",")
    label, *values = (parse_number(field.rstrip(",")) for field in fields)
    if len(values) >= 6 and len(values) % 2 == 0:  # a polygon or a turned box
        points = np.reshape(values, (-1, 2))
        low, high = points.min(axis=0), points.max(axis=0)
        return label, [*(low + high) / 2, *(high - low)]
    return label, values[:4] if len(values) in (4, 5) else [np.nan] * 4  # a fifth is a score


def read_yolo(
    images: Sequence[str], names: dict[int, str] | None, options: ReadOptions, problems: Problems
) -> BoxSet:
    """An image without a label file is a background image."""
    owners, keys, boxes, places = [], [], [], []
    for number, image in enumerate(images):
        path = label_file(image)
        if path is None:
            problems.warn("Images without a label file count as background", image)
            continue
        for count, line in enumerate(read_text(path).split("\n"), 1):
            if not line.strip() or line.lstrip().startswith("#"):
                continue
            key, box = _parse(line)
            place = f"{path} line {count}"
            if not key.is_integer() or key < 0 or (names is not None and key not in names):
                problems.fail("Labels whose class is not among the names; correct either", place)
            elif max(box) > 2:
                problems.fail("YOLO boxes look like pixels; divide them by the image size", place)
            else:
                owners.append(number)
                keys.append(int(key))
                boxes.append(box)
                places.append(place)
    names = dict(sorted((names or {key: str(key) for key in keys}).items()))
    ids = {name: key for key, name in reversed(names.items())}
    class_names = list(dict.fromkeys(names.values()))
    label_of = {name: label for label, name in enumerate(class_names)}
    raw = BoxSet(
        files=pack_paths(os.path.normpath(image) for image in images),
        image_ids=list(range(1, len(images) + 1)),
        sizes=np.zeros((len(images), 2), dtype=np.int64),
        images=np.array(owners, dtype=np.int64),
        boxes=np.array(boxes, dtype=np.float64).reshape(-1, 4),
        labels=np.array([label_of[names[key]] for key in keys], dtype=np.int64),
        crowd=np.zeros(len(keys), dtype=bool),
        areas=np.zeros(len(keys)),
        class_names=class_names,
        class_ids=[ids[name] for name in class_names],
    )
    return checked(raw, places.__getitem__, "cxcywh_relative", options, problems)
