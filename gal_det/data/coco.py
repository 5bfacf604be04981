"""COCO annotation and results files."""

import mmap
import re
import unicodedata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gal_det.data.box_checks import checked, float_column
from gal_det.data.boxes import BoxSet, Id, is_visible
from gal_det.data.images import bad_image, pack_paths
from gal_det.data.paths import locate_images
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.text import marked_encoding, read_json
from gal_det.errors import UserError, some


class Results(NamedTuple):
    """Columns of detections for a `BoxSet`."""

    images: np.ndarray
    labels: np.ndarray
    boxes: np.ndarray  # x, y, width, height
    scores: np.ndarray


def looks_like_coco(path: Path) -> bool:
    """Whether a JSON file has COCO's keys, found without parsing it."""
    try:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            wide = (marked_encoding(data[:512]) or "").startswith("utf-16")
            keys = ('"images"', '"file_name"', '"annotations"')
            found = [
                data.find(k.encode("utf-16-le")[:-1] if wide else k.encode()) >= 0 for k in keys
            ]
            return sum(found) >= 2
    except (OSError, ValueError):
        return False


def clean_name(name: object) -> str:
    """A class name without stray spaces, and with its accents encoded one way."""
    return " ".join(unicodedata.normalize("NFC", str(name)).replace("\0", "").split())


def _id(value: object) -> Id:
    """One spelling for 7, 7.0 and "7"."""
    if isinstance(value, int):
        return value
    text = str(value).strip()
    return int(text.partition(".")[0]) if re.fullmatch(r"-?\d{1,40}(\.0*)?", text) else text


def _look_up(values: list[Any], positions: dict[Id, int]) -> np.ndarray:
    """Each id's position, or -1."""
    get = positions.get
    return np.array([get(v if type(v) is int else _id(v), -1) for v in values], dtype=np.int64)


def _objects(items: object, key: str, path: Path) -> list[dict[str, Any]]:
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise UserError(
            f"{path} is not a COCO annotation file: '{key}' must be a list of objects. Export the"
            " data as COCO, Pascal VOC or YOLO."
        )
    return items


def _images(
    listed: list[dict[str, Any]], path: Path, problems: Problems
) -> tuple[list[dict[str, Any]], dict[Id, int]]:
    images: list[dict[str, Any]] = []
    positions: dict[Id, int] = {}
    for number, image in enumerate(listed, 1):
        if image.get("id") is None:
            raise UserError(f"{path}: image number {number} has no 'id'. Give each image one.")
        key = _id(image["id"])
        if key not in positions:
            positions[key] = len(images)
            images.append(image)
        elif _file_name(first := images[positions[key]]) == _file_name(image):
            problems.warn("Images listed twice are read once", f"{path} image {key}")
        else:
            problems.fail(
                "Duplicate image ids: different images share one, so renumber them",
                f"{path} image {key} ({_file_name(first)}, {_file_name(image)})",
            )
    return images, positions


def _file_name(image: dict[str, Any]) -> str:
    """LVIS gives only a URL, which ends in the folder and the name."""
    name = image.get("file_name") or "/".join(str(image.get("coco_url") or "").split("/")[-2:])
    return str(name).strip()


def _classes(
    categories: list[dict[str, Any]], used: set[Id], path: Path, problems: Problems
) -> tuple[list[str], list[Id], dict[Id, int]]:
    """Names and ids in the order of the ids, and each id's label."""
    parents = {clean_name(c["supercategory"]): c for c in categories if c.get("supercategory")}
    named: dict[Id, str] = {}
    for category in categories:
        if category.get("id") is None:
            raise UserError(f"{path}: the category {category.get('name')} has no 'id'.")
        key, name = _id(category["id"]), clean_name(category.get("name") or category["id"])
        is_parent = name in parents and clean_name(category.get("supercategory")) != name
        if used and key not in used and is_parent:
            problems.warn("Unused super-categories are no classes", f"{path} category {name}")
        elif named.setdefault(key, name) != name:
            problems.fail("Duplicate category ids; renumber them", f"{path} category {key}")
    labels: dict[str, int] = {}
    ids: list[Id] = []
    for key in sorted(named, key=lambda key: (isinstance(key, str), key)):
        if named[key] in labels:
            problems.warn("Categories of one name are one class", f"{path} category {named[key]}")
        else:
            labels[named[key]] = len(ids)
            ids.append(key)
    return list(labels), ids, {key: labels[name] for key, name in named.items()}


def _outline_box(annotation: dict[str, Any]) -> list[float] | None:
    """The box around an annotation's polygons."""
    try:
        points = np.concatenate(annotation["segmentation"]).astype(float).reshape(-1, 2)
        return [*points.min(axis=0), *np.ptp(points, axis=0)]
    except (KeyError, TypeError, ValueError):
        return None


def read_coco(
    path: Path, options: ReadOptions, problems: Problems, *, with_images: bool = True
) -> BoxSet:
    document = read_json(path)
    document = document if isinstance(document, dict) else {}
    images, positions = _images(_objects(document.get("images"), "images", path), path, problems)
    notes = _objects(document.get("annotations"), "annotations", path)

    def where(row: int) -> str:
        note = notes[row]
        image = positions.get(_id(note.get("image_id")))
        name = f"image {note.get('image_id')}" if image is None else _file_name(images[image])
        return f"{path} annotation {note.get('id', f'number {row + 1}')} ({name})"

    category_ids = [note.get("category_id") for note in notes]
    used = {v if type(v) is int else _id(v) for v in category_ids if v is not None}
    categories = _objects(
        document.get("categories") or [{"id": v} for v in used], "categories", path
    )
    class_names, class_ids, label_of = _classes(categories, used, path, problems)
    labels = _look_up(category_ids, label_of)
    for row in np.flatnonzero(labels < 0).tolist():
        place = f"{where(row)} has category {category_ids[row]}"
        problems.fail("Annotations of a category that is not listed; add it", place)
    owners = _look_up([note.get("image_id") for note in notes], positions)
    for row in np.flatnonzero(owners < 0).tolist():
        problems.warn("Annotations of an image that is not listed are dropped", where(row))
    if not images:
        raise UserError(f"{path} lists no images.")

    names = [_file_name(image) for image in images]
    files = locate_images(names, path, options.image_root) if with_images else list(names)
    for name, file in zip(names, files, strict=True):
        if file is None:
            bad_image(f"{name or 'an image with no file_name'} (in {path})", options, problems)
    crowd = [note.get("iscrowd") or 0 for note in notes]
    sizes = float_column([(image.get("width"), image.get("height")) for image in images], 2)
    raw = BoxSet(
        files=pack_paths(file or "" for file in files),
        image_ids=[i["id"] if isinstance(i["id"], str) else _id(i["id"]) for i in images],
        sizes=np.nan_to_num(sizes, posinf=0).clip(0, 2**31).round().astype(np.int64),
        images=owners.clip(min=0),
        boxes=float_column([note.get("bbox") or _outline_box(note) for note in notes], 4),
        labels=np.where(owners < 0, -1, labels),
        crowd=np.array([v and str(v).lower() in ("1", "1.0", "true") for v in crowd], dtype=bool),
        areas=float_column([note.get("area") for note in notes]),
        class_names=class_names,
        class_ids=class_ids,
    )
    return checked(raw, where, options.box_format, options if with_images else None, problems)


def read_results(path: Path, truth: BoxSet, problems: Problems) -> Results:
    """A COCO results file. A class name (`category`) or `file_name` in it, as `predict` writes
    them, counts before the id, which differs from one annotation file to the next."""
    found = read_json(path)
    found = found.get("annotations") if isinstance(found, dict) else found
    if not isinstance(found, list) or not all(isinstance(item, dict) for item in found):
        raise UserError(
            f"{path} is not a COCO results file, which is a list of objects with image_id,"
            " category_id, bbox and score."
        )
    image_of = {_id(key): index for index, key in enumerate(truth.image_ids)}
    images = _look_up([item.get("image_id") for item in found], image_of)
    label_of = {key: index for index, key in enumerate(truth.class_ids)}
    labels = _look_up([item.get("category_id") for item in found], label_of)
    by_class = {name: index for index, name in enumerate(truth.class_names)}
    by_file = _path_endings([truth.file(index) for index in range(len(truth))])
    for row, item in enumerate(found):
        if isinstance(item.get("category"), str):
            labels[row] = by_class.get(clean_name(item["category"]), -1)
        if isinstance(item.get("file_name"), str):
            endings = _path_endings([item["file_name"]])
            images[row] = next((by_file[end] for end in endings if end in by_file), -1)
    boxes = float_column([item.get("bbox") for item in found], 4)
    scores = float_column([item.get("score") for item in found])

    if (images < 0).any():
        strays = [found[row] for row in np.flatnonzero(images < 0)]
        names = dict.fromkeys(str(item.get("file_name", item.get("image_id"))) for item in strays)
        raise UserError(
            f"{path} has detections for images that the ground truth does not list: {some(names)}."
            " Are both files for the same split?"
        )
    for row in np.flatnonzero(~np.isfinite(boxes).all(axis=1) | ~np.isfinite(scores)).tolist():
        raise UserError(
            f"{path}: detection {row + 1} needs a 'bbox' of four numbers and a 'score'."
        )
    if len(found) and (labels < 0).all():
        raise UserError(
            f"No category_id in {path} is one of the ground truth's: {some(truth.class_ids)}."
        )
    visible = is_visible(boxes, truth.sizes[images])
    for what, rows in (("of unknown categories", labels < 0), ("that cover no pixel", ~visible)):
        for row in np.flatnonzero(rows).tolist():
            problems.warn(f"Detections {what} are dropped", f"{path} detection {row + 1}")
    keep = visible & (labels >= 0)
    return Results(images[keep], labels[keep], boxes[keep], scores[keep])


def _path_endings(paths: list[str]) -> dict[str, int]:
    """`a/b/c`, `b/c` and `c` for each path, longest first; -1 for an ending that several have."""
    endings: dict[str, int] = {}
    for index, path in enumerate(paths):
        parts = path.replace("\\", "/").split("/")
        for start in range(len(parts)):
            ending = "/".join(parts[start:])
            endings[ending] = -1 if ending in endings else index
    return endings
