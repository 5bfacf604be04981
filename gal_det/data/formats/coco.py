"""COCO: one JSON file per split."""

import mmap
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np

from gal_det.data.discovery.layout import Claim, Readers, one_file_per_split
from gal_det.data.discovery.scan import HEAD_BYTES, Scan
from gal_det.data.formats.figures import (
    MALFORMED,
    NO_BOX,
    NO_FIGURE,
    Box,
    Figure,
    outlined_by,
    rectangle,
)
from gal_det.data.formats.poses import BAD_KEYPOINTS, box_of, keypoints_in, skeleton_of
from gal_det.data.formats.sheets import HARMLESS
from gal_det.data.images.box_checks import checked, float_column
from gal_det.data.images.boxes import BoxSet, Id
from gal_det.data.images.files import bad_image, pack_paths
from gal_det.data.images.outline_column import Drawn, packed
from gal_det.data.images.outlines import Runs, read_rle
from gal_det.data.problems import Problems, ReadOptions, is_neutral
from gal_det.data.reading import limits
from gal_det.data.reading.paths import locate_images, split_named
from gal_det.data.reading.text import Document, clean_name, marked_encoding, read_json
from gal_det.errors import UserError
from gal_det.structures.keypoints import KEYPOINTS, Keypoints, Skeleton

_COCOS_OWN = re.compile(r"instances_(train|val|test)(\d{4})\.json")
_NOT_BOXES = ("captions", "person_keypoints", "panoptic", "stuff", "image_info")
_KNOWN = HARMLESS | {
    *("image_id", "category_id", "bbox", "bbox_mode", "area", "segmentation", "attributes"),
    *("iscrowd", "ignore", "keypoints", "num_keypoints", "category", "category_name", "image_name"),
    *(
        "color",
        "isbbox",
        "creator",
        "width",
        "height",
        "events",
        "milliseconds",
    ),  # COCO Annotator's
}


def looks_like_coco(path: Path) -> bool:
    """Tell whether a JSON file has COCO's keys, found without parsing it."""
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


def as_id(value: object) -> Id:
    """Give one spelling for 7, 7.0 and "7"."""
    if isinstance(value, int):
        return value
    text = str(value).strip()
    return int(text.partition(".")[0]) if re.fullmatch(r"-?\d{1,40}(\.0*)?", text) else text


def look_up(values: Sequence[object], positions: dict[Id, int]) -> np.ndarray:
    """Return each id's position, or -1."""
    get = positions.get
    return np.array([get(v if type(v) is int else as_id(v), -1) for v in values], dtype=np.int64)


def _objects(items: object, key: str, path: Path) -> list[Document]:
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise UserError(
            f"{path} is not a COCO annotation file: '{key}' must be a list of objects. Mend or"
            " export it again."
        )
    return items


def _images(
    listed: list[Document], path: Path, problems: Problems
) -> tuple[list[Document], dict[Id, int]]:
    images: list[Document] = []
    positions: dict[Id, int] = {}
    for number, image in enumerate(listed, 1):
        if image.get("id") is None:
            raise UserError(f"{path}: image number {number} has no 'id'. Give each image one.")
        key = as_id(image["id"])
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


def _file_name(image: Document) -> str:
    """Return an image's file name. LVIS gives only a URL, which ends in the folder and the name."""
    name = image.get("file_name") or "/".join(str(image.get("coco_url") or "").split("/")[-2:])
    return str(name).strip()


def _classes(
    categories: list[Document], used: set[Id], path: Path, problems: Problems
) -> tuple[list[str], list[Id], dict[Id, int]]:
    """Return names and ids in the order of the ids, and each id's label."""
    parents = {clean_name(c["supercategory"]): c for c in categories if c.get("supercategory")}
    named: dict[Id, str] = {}
    for category in categories:
        if category.get("id") is None:
            raise UserError(f"{path}: the category {category.get('name')} has no 'id'.")
        key = as_id(category["id"])
        name = category.get("name")
        name = clean_name(key if name in (None, "") else name)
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


def outline_in(segmentation: object) -> Drawn:
    """Return COCO's polygons as they are, and its run lengths as an outline."""
    if isinstance(segmentation, dict):
        rle = read_rle(segmentation)
        return Runs.of_rle(rle) if rle else MALFORMED
    if not isinstance(segmentation, list) or not any(segmentation):
        return None
    return segmentation if isinstance(segmentation[0], list) else [segmentation]


def box_around(drawn: Drawn) -> Box:
    outline = packed([drawn])[0]
    return outlined_by(outline).box if outline else NO_BOX


def _in_mode(box: object, mode: object) -> Figure:
    """Convert a box by Detectron2's `BoxMode`, a number or a name. One that is not read gives
    `NO_FIGURE`."""
    kind = str(mode).rpartition(".")[2].upper()
    if kind in ("4", "XYWHA_ABS"):
        x, y, width, height, anticlockwise = float_column([box], 5)[0].tolist()
        return rectangle((x - width / 2, y - height / 2, width, height), -anticlockwise)
    x, y, a, b = float_column([box], 4)[0].tolist()
    corners = Figure((x, y, a - x, b - y))
    sizes = Figure((x, y, a, b))
    return {"0": corners, "XYXY_ABS": corners, "1": sizes, "XYWH_ABS": sizes}.get(kind, NO_FIGURE)


def _tell_of_fields(
    notes: list[Document], fields: set[str], where: Callable[[int], str], problems: Problems
) -> None:
    for name in sorted(fields - _KNOWN):
        said = (row for row, note in enumerate(notes) if not is_neutral(note.get(name)))
        for row in islice(said, 1):
            problems.unread({name: notes[row][name]}, (), where(row))


def _keypoints(
    notes: list[Document],
    categories: list[Document],
    where: Callable[[int], str],
    problems: Problems,
) -> list[Keypoints | None]:
    """Return each annotation's points. An annotation without a box gets the one around them."""
    found: list[Keypoints | None] = [None] * len(notes)
    listed = {as_id(category.get("id")): category for category in categories}
    skeletons: dict[Id, Skeleton] = {}
    for row, note in enumerate(notes):
        if not (numbers := note.get("keypoints")) or is_neutral(numbers):
            continue
        numbers = numbers if isinstance(numbers, list) else [numbers]
        if all(isinstance(each, list) for each in numbers):
            numbers = [*chain.from_iterable(numbers)]
        if (key := as_id(note.get("category_id"))) not in skeletons:
            names, edges, mirror = map(
                listed.get(key, {}).get, ("keypoints", "skeleton", "flip_idx")
            )
            skeleton = skeleton_of(names, edges, mirror, where(row))
            skeletons[key] = skeleton if skeleton.names else Skeleton.numbered(len(numbers) // 3)
        found[row] = points = keypoints_in(numbers, skeletons[key])
        if not points:
            problems.fail(BAD_KEYPOINTS, where(row))
        elif not (note.get("bbox") or note.get("segmentation")):
            note["bbox"] = box_of(points)
    return found


def _figures(
    notes: list[Document], where: Callable[[int], str], obeys_mode: bool, problems: Problems
) -> tuple[np.ndarray, list[Drawn]]:
    """Return the boxes and the outlines. CVAT keeps a box's rotation among its attributes."""
    fields = set().union(*notes)
    _tell_of_fields(notes, fields, where, problems)
    outlines: list[Drawn] = [None] * len(notes)
    if "segmentation" in fields:
        outlines = [outline_in(note.get("segmentation")) for note in notes]
    for row, note in enumerate(notes) if obeys_mode and "bbox_mode" in fields else ():
        if note.get("bbox") and note.get("bbox_mode") is not None:
            note["bbox"], outline = _in_mode(note["bbox"], note["bbox_mode"])
            outlines[row] = outlines[row] or outline
            if note["bbox"] is NO_BOX:
                problems.fail("Boxes whose bbox_mode is not 0, 1 or 4; convert them", where(row))
    pairs = zip(notes, outlines, strict=True)
    boxes = float_column([note.get("bbox") or box_around(drawn) for note, drawn in pairs], 4)
    for row, note in enumerate(notes) if "attributes" in fields else ():
        if not isinstance(note.get("attributes"), dict):
            problems.unread({"attributes": note.get("attributes")}, (), where(row))
        else:
            problems.unread(note["attributes"], HARMLESS | {"rotation"}, where(row))
            degrees = note["attributes"].get("rotation")
            if isinstance(degrees, int | float) and degrees and not note.get("segmentation"):
                boxes[row], outlines[row] = rectangle(boxes[row].tolist(), degrees)
                note["area"] = None
    return boxes, outlines


def _for_their_images(outlines: list[Drawn], sizes: np.ndarray) -> list[Drawn]:
    """Take run lengths for malformed if they are for another size than their image's stated one."""
    misfits = (
        row
        for row, drawn in enumerate(outlines)
        if isinstance(drawn, Runs) and sizes[row].all() and drawn.size != tuple(sizes[row])
    )
    for row in list(misfits):
        outlines[row] = MALFORMED
    return outlines


def _last_of_each(
    names: list[str], files: list[str | None], path: Path, problems: Problems
) -> None:
    """Keep the last entry of each image. Label Studio lists an image once for each person who
    labelled it."""
    last = {name: index for index, name in enumerate(names)}
    for index, name in enumerate(names) if len(last) < len(names) else ():
        if last[name] != index and files[index]:
            what = "Of several annotations of an image, the last is read"
            problems.warn(what, f"{name} (in {path})")
            files[index] = None


def _labelled_for(
    images: list[Document], data: BoxSet, label_of: dict[Id, int]
) -> np.ndarray | None:
    """Read LVIS's lists. An image is labelled for the classes that it has or is known to lack, but
    for those whose labels are known to be incomplete."""
    if not any("neg_category_ids" in image for image in images):
        return None

    def listed(image: Document, key: str) -> set[int]:
        ids = image.get(key) or []
        return set(look_up(ids if isinstance(ids, list) else [ids], label_of).tolist())

    labels = [listed(image, "neg_category_ids") for image in images]
    for index, label in zip(data.images.tolist(), data.labels.tolist(), strict=True):
        labels[index].add(label)
    names = []
    for image, own in zip(images, labels, strict=True):
        known = own - listed(image, "not_exhaustive_category_ids") - {-1}
        names.append(frozenset(data.class_names[label] for label in known))
    return np.array(names)


def read_coco(
    path: Path, options: ReadOptions, problems: Problems, *, with_images: bool = True
) -> BoxSet:
    document = read_json(path)
    document = document if isinstance(document, dict) else {}
    images, positions = _images(_objects(document.get("images"), "images", path), path, problems)
    notes = _objects(document.get("annotations"), "annotations", path)

    def where(row: int) -> str:
        note = notes[row]
        image = positions.get(as_id(note.get("image_id")))
        name = f"image {note.get('image_id')}" if image is None else _file_name(images[image])
        return f"{path} annotation {note.get('id', f'number {row + 1}')} ({name})"

    category_ids = [note.get("category_id") for note in notes]
    used = {v if type(v) is int else as_id(v) for v in category_ids if v is not None}
    categories = _objects(
        document.get("categories") or [{"id": v} for v in used], "categories", path
    )
    class_names, class_ids, label_of = _classes(categories, used, path, problems)
    labels = look_up(category_ids, label_of)
    for row in np.flatnonzero(labels < 0).tolist():
        place = f"{where(row)} has category {category_ids[row]}"
        problems.fail("Annotations of a category that is not listed; add it", place)
    owners = look_up([note.get("image_id") for note in notes], positions)
    for row in np.flatnonzero(owners < 0).tolist():
        problems.warn("Annotations of an image that is not listed are dropped", where(row))
    if not images:
        raise UserError(f"{path} lists no images.")

    names = [_file_name(image) for image in images]
    files: list[str | None] = [*names]
    files = locate_images(names, path, options.image_root) if with_images else files
    for name, file in zip(names, files, strict=True):
        if file is None:
            bad_image(f"{name or 'an image with no file_name'} (in {path})", options, problems)
    if with_images:
        _last_of_each(names, files, path, problems)
    crowd = [note.get("iscrowd") or note.get("ignore") or 0 for note in notes]
    sizes = float_column([(image.get("width"), image.get("height")) for image in images], 2)
    sizes = np.nan_to_num(sizes, posinf=0).clip(0, 2**31).round().astype(np.int64)
    keypoints = _keypoints(notes, categories, where, problems)
    boxes, outlines = _figures(notes, where, options.box_format == "auto", problems)
    if any(outlines):
        outlines = _for_their_images(outlines, sizes[owners])
    raw = BoxSet(
        files=pack_paths(file or "" for file in files),
        image_ids=[i["id"] if isinstance(i["id"], str) else as_id(i["id"]) for i in images],
        sizes=sizes,
        images=owners.clip(min=0),
        boxes=boxes,
        labels=np.where(owners < 0, -1, labels),
        crowd=np.array([v and str(v).lower() in ("1", "1.0", "true") for v in crowd], dtype=bool),
        areas=float_column([note.get("area") for note in notes]),
        class_names=class_names,
        class_ids=class_ids,
    )
    raw = replace(raw, labelled_for=_labelled_for(images, raw, label_of))
    raw = raw.with_shapes(KEYPOINTS, keypoints)
    reading = options if with_images else None
    return checked(raw, where, options.box_format, reading, problems, outlines)


def _is_coco(path: Path, scan: Scan) -> bool:
    keys = scan.json_keys(path)
    if "{" not in keys or keys & {"shapes", "imageData", "from_name"}:
        return False
    if len(keys & {"images", "file_name", "annotations", "categories"}) > 1 and "images" in keys:
        return True
    # Its other lists may come after one that is long.
    starts = not keys.isdisjoint(("images", "image_id", "licenses", "categories", "info"))
    return starts and path.stat().st_size > HEAD_BYTES and _has_keys(path)


def _has_keys(path: Path) -> bool:
    limits.check_memory(path, 3)
    return looks_like_coco(path)


def _of_cocos_own_layout(files: list[Path], root: Path) -> list[Path]:
    """Return the latest year's splits in the root's `annotations/`, or else all the files."""
    named = (file for file in files if file.parent == root / "annotations")
    matches = {file: match for file in named if (match := _COCOS_OWN.fullmatch(file.name))}
    year = max((match[2] for match in matches.values() if match[1] == "train"), default=None)
    own = [file for file, match in matches.items() if match[2] == year]
    return own if len(own) > 1 else files


def claim(scan: Scan) -> Claim | None:
    """Claim COCO files. A file that is given, or named for a split, is also claimed if it is too
    damaged to tell, so that the reader says how."""
    files = scan.having(".json")
    found = [file for file in files if _is_coco(file, scan)]
    unclear = [f for f in files if len(scan.json_keys(f)) < 2 or "images" in scan.json_keys(f)]
    if scan.given or scan.options.format == "coco":
        found = found or (files if scan.options.format == "coco" else unclear)
    elif found:
        named = [f for f in unclear if split_named(f.name) and not scan.named_like_images([f])]
        found = sorted({*found, *named})
    boxes = found if scan.given else [f for f in found if not f.name.startswith(_NOT_BOXES)]
    boxes = boxes or [file for file in found if file.name.startswith("person_keypoints")]

    def splits(problems: Problems) -> Readers:
        own = _of_cocos_own_layout(boxes, scan.root)
        for file in sorted(set(boxes) - set(own)):
            problems.warn("Files beside COCO's own layout are not read", file)
        chosen = one_file_per_split(own, scan.root, problems)
        return {split: partial(read_coco, file) for split, file in chosen.items()}

    return Claim(found, splits) if boxes else None
