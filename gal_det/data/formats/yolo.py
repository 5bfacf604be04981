"""YOLO: one text file per image, with lines of class, centre x, centre y, width and height."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gal_det.data.discovery.layout import UNLISTED, Claim, Reader, Readers
from gal_det.data.discovery.scan import Scan, sample_of, stem_of
from gal_det.data.formats.poses import BAD_KEYPOINTS
from gal_det.data.formats.yolo_poses import Poses
from gal_det.data.images.box_checks import checked
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.files import is_image, pack_paths
from gal_det.data.images.outline_column import Drawn
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.reading.paths import is_split_folder, split_named, subfolders, walk
from gal_det.data.reading.text import clean_name, parse_number, read_head, read_text, read_yaml
from gal_det.errors import UserError, some
from gal_det.structures.keypoints import KEYPOINTS

_LINE = re.compile(r"(?m)^\s*\d+(\.0*)?([ \t,]+[-+]?[\d.,]+(e[-+]?\d+)?){4,}[\s,]*$")
_BOX_TOLERANCE = 0.01  # of the image
_EXPORT_DEPTH = 3  # folders between an export's data.yaml and its images, at most


class Description(NamedTuple):
    names: dict[int, str] | None
    splits: dict[str, list[str]]  # each one's images
    poses: Poses | None = None  # if it states them
    unlisted: Mapping[str, list[str]] = {}  # labelled splits that its config leaves out
    has_own_names: bool = False  # each folder's `classes.txt` numbers the classes in its own way
    parts: Mapping[Path, dict[int, str]] = {}  # the names of merged exports, by their folders


@lru_cache(maxsize=256)
def _label_folders(image_folder: str) -> list[str]:
    """Return where the label files of a folder's images may be, the likeliest first."""
    parts = Path(image_folder).parts
    positions = [
        i for i in reversed(range(len(parts))) if parts[i].lower() in ("images", "jpegimages")
    ]

    def mirrored(*names: str) -> list[str]:
        return [
            os.path.join(*parts[:i], name, *parts[i + 1 :]) for i in positions for name in names
        ]

    return [*mirrored("labels", "Labels"), image_folder, *mirrored("annotations", "Annotations")]


def label_file(image: str) -> Path | None:
    """Return the text file under the `labels` that mirrors `images`, or else beside the image."""
    folder, name = os.path.split(image)
    for labels in _label_folders(folder):
        for suffix in (".txt", ".TXT"):
            if os.path.isfile(file := os.path.join(labels, os.path.splitext(name)[0] + suffix)):
                return Path(file)
    return None


def split_by_folder(images: Sequence[str], root: Path) -> dict[str, list[str]]:
    splits: dict[str, list[str]] = {}
    for image in images:
        split = split_named(os.path.dirname(image).removeprefix(os.fspath(root)))
        splits.setdefault(split or "train", []).append(image)
    return splits


def find_path(entry: str, bases: Sequence[Path]) -> Path | None:
    """Find a path from `data.yaml`. Exports often start it with `../` or another machine's folders,
    so ever shorter endings of it are tried."""
    parts = Path(entry.replace("\\", "/")).parts
    endings = (Path(*parts[start:]) for start in range(max(len(parts), 1)))
    wanted = split_named(Path(*parts[-2:]))
    paths = (
        base / end for end in endings if split_named(end) == wanted or not wanted for base in bases
    )
    return next((path for path in paths if os.path.exists(path)), None)


def listed_images(path: Path, bases: Sequence[Path], scan: Scan | None = None) -> list[str]:
    """Return the images in a list file. One that is not found keeps its path, to be reported."""
    images = []
    for line in dict.fromkeys(filter(None, map(str.strip, read_text(path).split("\n")))):
        found: Path | str | None = find_path(line, [path.parent, *bases])
        if found is None and scan is not None:
            found = scan.index.find(line, Path())
        images.append(str(found or line))
    return images


def _images_at(entries: object, bases: Sequence[Path]) -> list[str] | None:
    images: list[str] = []
    for entry in entries if isinstance(entries, list) else [entries]:
        path = find_path(str(entry), bases)
        if path is None or path.resolve() == path.resolve().parent:  # not a whole disk
            return None
        images += filter(is_image, walk(path)) if path.is_dir() else listed_images(path, bases)
    return images


def _class_names(document: object, path: Path) -> dict[int, str]:
    names = document.get("names") if isinstance(document, dict) else None
    names = dict(enumerate(names)) if isinstance(names, list) else names
    if not isinstance(names, dict) or not all(re.fullmatch(r"\d{1,9}", str(key)) for key in names):
        raise UserError(f"{path} is not a YOLO data.yaml: 'names' must list the classes.")
    return {int(key): clean_name(name) for key, name in names.items()}


def _merged_exports(
    images: Iterable[str], path: Path, names: dict[int, str], problems: Problems
) -> dict[Path, dict[int, str]]:
    """Return the exports below or beside a description that have other class names of their own."""
    outer = {*path.resolve().parents}
    folders = {Path(folder).resolve() for folder in set(map(os.path.dirname, images))}
    above = {each for folder in folders for each in folder.parents[:_EXPORT_DEPTH]} - outer
    files = (folder / "data.yaml" for folder in sorted(above))
    stated = {f.parent: _class_names(read_yaml(f, as_text=True), f) for f in files if f.is_file()}
    parts = {folder: own for folder, own in stated.items() if own != names}
    for folder in parts:
        what = "Merged exports are read by their own class names; if you renumbered one, remove its"
        problems.warn(f"{what} data.yaml", folder / "data.yaml")
    return parts


def describe(path: Path, problems: Problems) -> Description:
    document = read_yaml(path, as_text=True)
    names = _class_names(document, path)
    folder = path.absolute().parent
    stated = str(document.get("path") or "").replace("\\", "/")
    bases = [folder, folder / stated] if Path(stated).is_absolute() else [folder / stated, folder]
    splits = {}
    for key in ("train", "val", "valid", "validation", "test"):
        if document.get(key) in (None, "", "null", "~", []):
            continue
        if images := _images_at(document[key], bases):
            splits[split_named(key) or key] = images
        elif key == "test" or (splits and "roboflow" in document):  # it lists all three anyway
            problems.warn("Splits with no images are left out", f"{key}: {document[key]} in {path}")
        else:
            raise UserError(f"{path}: no images at {key}: {document[key]}. Correct the path.")
    if "train" not in splits:
        splits = split_by_folder(list(filter(is_image, walk(folder))), folder)
    if splits.get("val") == splits.get("train"):
        splits.pop("val", None)
    if str(document.get("channels", 3)) not in ("1", "3"):
        what = "Only three channels are read, and a fourth is taken for transparency; save as RGB"
        problems.warn(what, f"channels: {document['channels']} in {path}")
    listed = {os.path.abspath(image) for images in splits.values() for image in images}
    found = (
        image for image in walk(folder) if is_image(image) and os.path.abspath(image) not in listed
    )
    others = split_by_folder([*found], folder) if {"val", "test"} - {*splits} else {}
    unlisted = {split: images for split, images in others.items() if split not in splits}
    parts = _merged_exports(listed, path, names, problems)
    more = [name for own in parts.values() for name in own.values() if name not in names.values()]
    names |= dict(enumerate(dict.fromkeys(more), max(names, default=-1) + 1))
    return Description(names, splits, Poses.stated(document, path), unlisted, parts=parts)


def read_names(path: Path) -> dict[int, str]:
    """Read a `classes.txt` or `obj.names`: one class a line."""
    return dict(enumerate(map(clean_name, read_text(path).strip().split("\n"))))


class _Line(NamedTuple):
    image: int
    key: float  # the class
    values: list[float]
    place: str


def _lines(images: Sequence[str], problems: Problems) -> list[_Line]:
    lines = []
    for number, image in enumerate(images):
        path = label_file(image)
        if path is None:
            problems.warn("Images without a label file count as background", image)
            continue
        for count, line in enumerate(read_text(path).split("\n"), 1):
            if line.strip() and not line.lstrip().startswith("#"):
                fields = line.split() if len(line.split()) > 1 else line.split(",")
                key, *values = (parse_number(field.rstrip(",")) for field in fields)
                lines.append(_Line(number, key, values, f"{path} line {count}"))
    return lines


def _figure(values: list[float], has_keypoints: bool) -> tuple[list[float], Drawn]:
    """Return a line's centre and size, and its polygon if it has one."""
    if len(values) in (4, 5) or (has_keypoints and len(values) > 4):  # a fifth is a score
        return values[:4], None
    if len(values) < 6 or len(values) % 2:
        return [np.nan] * 4, None
    points = np.reshape(values, (-1, 2))  # a polygon or a turned box
    low = points.min(axis=0)
    high = points.max(axis=0)
    return [*(low + high) / 2, *(high - low)], [values]


def _is_box_and_polygon(values: list[float]) -> bool:
    """Tell whether the first four numbers are the box around the others."""
    box, polygon = _figure(values[4 : len(values) // 2 * 2], False)  # without a score
    return bool(polygon) and np.allclose(box, values[:4], atol=_BOX_TOLERANCE)


def _as_plain_polygons(lines: list[_Line]) -> list[_Line]:
    """Drop a score that follows every polygon, and a box that stands before every one."""
    long = [line.values for line in lines if len(line.values) > 6]
    if not long:
        return lines
    end = -1 if all(len(values) % 2 for values in long) else None
    start = 4 if all(_is_box_and_polygon(values) for values in long) else 0
    return [x._replace(values=x.values[start:end]) if len(x.values) > 6 else x for x in lines]


def _without_sixth(lines: list[_Line], problems: Problems) -> list[_Line]:
    """Drop a sixth column. Of six columns, a track's number may be the second. Else the last may be
    anything."""
    six = [line for line in lines if len(line.values) == 5 and max(line.values[1:4]) <= 2]
    if six and len(six) == len(lines) and all(line.values[0].is_integer() for line in six):
        problems.warn("The second of six columns is taken for a track's number", six[0].place)
        return [line._replace(values=line.values[1:]) for line in lines]
    if not all(line.values[4].is_integer() for line in six):  # whole ones are a track's number
        what = "The sixth column is not read; if it is an angle, export four corners instead"
        problems.warn(what, next(line.place for line in six if not line.values[4].is_integer()))
    return lines


def _with_own_names(
    lines: list[_Line],
    images: Sequence[str],
    names: dict[int, str],
    parts: Mapping[Path, dict[int, str]],
) -> list[_Line]:
    """Renumber labels by the class list of their own export, among the `parts`, or else of their
    folder. labelImg writes a `classes.txt` into each, in the order that it met the classes."""

    def names_in(folder: Path) -> dict[int, str]:
        if parts:
            return next((parts[each] for each in folder.resolve().parents if each in parts), names)
        return read_names(file) if (file := folder / "classes.txt").is_file() else names

    @cache
    def keys_in(folder: Path) -> dict[float, int] | None:
        if (own := names_in(folder)) == names:
            return None
        key_of = {name: key for key, name in reversed(names.items())}
        return {key: key_of[name] for key, name in own.items() if name in key_of}

    files = (label_file(image) for image in images)
    tables = [keys_in(file.parent) if file else None for file in files]
    own = ((line, tables[line.image]) for line in lines)
    return [
        line if table is None else line._replace(key=float(table.get(line.key, -1)))
        for line, table in own
    ]


def read_yolo(
    images: Sequence[str],
    names: dict[int, str] | None,
    options: ReadOptions,
    problems: Problems,
    *,
    poses: Poses | None = None,
    has_own_names: bool = False,
    parts: Mapping[Path, dict[int, str]] | None = None,
) -> BoxSet:
    """Read YOLO labels. An image without a label file is a background image."""
    lines = _lines(images, problems)
    kept = []
    boxes = []
    outlines = []
    lines = _without_sixth(lines, problems)
    if names and (has_own_names or parts):
        lines = _with_own_names(lines, images, names, parts or {})
    if lines and all(len(line.values) >= 5 and max(line.values[:4]) > 2 for line in lines):
        what = "Rows of pixels, in a format that is not read (such as VisDrone's); convert them"
        problems.fail(what, lines[0].place)
        lines = []
    are_boxed = bool(lines) and all(_is_box_and_polygon(line.values) for line in lines[:100])
    if not (poses or are_boxed) and (poses := Poses.guessed([line.values for line in lines])):
        problems.warn(
            "Labels look like poses, so what follows a box is read as such", lines[0].place
        )
    lines = lines if poses else _as_plain_polygons(lines)
    for line in lines:
        box, outline = _figure(line.values, bool(poses))
        is_index = line.key.is_integer() and 0 <= line.key < 2**31
        if not is_index or (names is not None and line.key not in names):
            problems.fail("Labels whose class is not among the names; correct either", line.place)
        elif max(box) > 2:
            problems.fail("YOLO boxes look like pixels; divide them by the image size", line.place)
        else:
            kept.append(line)
            boxes.append(box)
            outlines.append(outline)
    keys = [int(line.key) for line in kept]
    keypoints = [poses and poses.read(int(line.key), line.values[4:]) for line in kept]
    for line, points in zip(kept, keypoints, strict=True) if poses else ():
        if not points and len(line.values) > 5:
            problems.fail(BAD_KEYPOINTS, line.place)
    names = dict(sorted((names or {key: str(key) for key in keys}).items()))
    ids = {name: key for key, name in reversed(names.items())}
    class_names = list(dict.fromkeys(names.values()))
    label_of = {name: label for label, name in enumerate(class_names)}
    raw = BoxSet(
        files=pack_paths(os.path.normpath(image) for image in images),
        image_ids=list(range(1, len(images) + 1)),
        sizes=np.zeros((len(images), 2), dtype=np.int64),
        images=np.array([line.image for line in kept], dtype=np.int64),
        boxes=np.array(boxes, dtype=np.float64).reshape(-1, 4),
        labels=np.array([label_of[names[key]] for key in keys], dtype=np.int64),
        crowd=np.zeros(len(keys), dtype=bool),
        areas=np.zeros(len(keys)),
        class_names=class_names,
        class_ids=[ids[name] for name in class_names],
    )
    raw = raw.with_shapes(KEYPOINTS, keypoints)
    return checked(raw, lambda row: kept[row].place, "cxcywh_relative", options, problems, outlines)


def _no_labels(split: str, images: Sequence[str], where: Path) -> str:
    if not images:
        return f"{where}: the {split} split has no image."
    wanted = Path(_label_folders(os.path.dirname(images[0]))[0])
    others = [f for f in subfolders(wanted.parent) if f != wanted and split_named(f.name) == split]
    hint = f" Rename {some(others)}, if they are there." if others else ""
    kind = "training" if split == "train" else split
    return f"{where}: no {kind} image has a label file; they belong in {wanted}.{hint}"


def readers(description: Description, where: Path, scan: Scan, problems: Problems) -> Readers:
    """Return a reader for each split. A test split often has no labels; a validation split that has
    none is a mistake."""
    found: Readers = {}

    def reader(images: list[str]) -> Reader:
        return partial(
            read_yolo,
            images,
            description.names,
            poses=description.poses,
            has_own_names=description.has_own_names,
            parts=description.parts,
        )

    for split, images in description.unlisted.items():
        if any(map(label_file, images)):
            found[UNLISTED + split] = reader(images)
            problems.left_out.update(images)
            what = f"A labelled {split} split that its config does not list is not used"
            problems.warn(
                f"{what}; PATH#{split} reads it", f"{os.path.dirname(images[0])} and {where}"
            )
    for split, images in {"train": [], **description.splits}.items():
        if any(map(label_file, images)):
            found[split] = reader(images)
        elif split == "test" or (split == "val" and not images):
            problems.warn(
                "Splits with no labelled image are left out", _no_labels(split, images, where)
            )
        elif split == "val" or len(description.splits) != 1 or "train" in description.splits:
            raise UserError(_no_labels(split, images, where))
    for file in () if scan.given else label_files(scan):
        if stem_of(file) not in scan.stems:
            problems.warn("Label files without an image are left out", file)
    return found


def image_lists(scan: Scan) -> list[Path]:
    """Return the text files that are named for a split, and start with an image's path."""
    named = [file for file in scan.having(".txt", ".list") if split_named(file.name)]
    firsts = {
        f: read_head(f, 4096).strip().partition("\n")[0]
        for f in named
        if stem_of(f) not in scan.stems
    }
    return [file for file, line in firsts.items() if is_image(line.strip())]


def names_file(scan: Scan) -> Path | None:
    texts = [file for file in scan.having(".txt") if file.name.lower() == "classes.txt"]
    lists = [file for file in scan.having(".names", ".labels") if "{" not in scan.json_keys(file)]
    return next(iter(texts + lists), None)


def described_by_names(scan: Scan, splits: dict[str, list[str]]) -> Description:
    """Describe the set with the classes of every `classes.txt`."""
    if not (first := names_file(scan)):
        return Description(None, splits)
    own = read_names(first)
    each = [read_names(file) for file in scan.having(".txt") if file.name == "classes.txt"]
    more = dict.fromkeys(n for names in each for n in names.values() if n not in own.values())
    names = dict(enumerate([*own.values(), *more]))
    return Description(names, splits, has_own_names=any(other != own for other in each))


def label_files(scan: Scan) -> list[Path]:
    """Return the text files where labels belong, unless those hold something else, such as
    captions."""
    texts = [] if scan.given else scan.having(".txt")
    if not texts:
        return []
    image_folders = set(map(os.path.dirname, scan.images))
    folders = {folder for images in image_folders for folder in _label_folders(images)}
    texts = [
        file for file in texts if os.path.dirname(file) in folders or "labels" in file.parts[-3:-1]
    ]
    named = scan.named_like_images(texts)
    heads = [head for file in sample_of(named, 100) if (head := read_head(file, 1 << 14).strip())]
    heads = heads or [head for file in named if (head := read_head(file, 1 << 14).strip())][:100]
    if not any(_LINE.search(head.lower()) for head in heads) and (heads or not names_file(scan)):
        return []
    orphans = [f for f in set(texts) - set(named) if _LINE.search(read_head(f, 1 << 14).lower())]
    return [*named, *sorted(orphans)]


def _strays(scan: Scan, labels: Sequence[Path]) -> list[Path]:
    """Return more files of YOLO's kind, such as a copy's, that lie beside a labelled export and are
    about none of its images."""
    own = set(map(stem_of, labels))
    described = {os.path.dirname(image) for image in scan.images if stem_of(image) in own}
    needed = {stem_of(image) for image in scan.images if os.path.dirname(image) in described} - own
    taken = set(labels)
    others = [f for f in scan.named_like_images(scan.having(".txt")) if f not in taken]
    others = [f for f in others if stem_of(f) not in needed and not is_split_folder(f.parent.name)]
    heads = (read_head(file, 1 << 14).strip().lower() for file in sample_of(others, 100))
    return others if labels and all(_LINE.search(head) for head in heads if head) else []


def claim_described(scan: Scan) -> Claim | None:
    """Claim a set with a `data.yaml`."""
    found = scan.having(".yaml", ".yml")
    if not scan.given:
        found = [f for f in found if re.search(r"\bnames\W?\s*:", read_head(f, 1 << 20))]
    if not found:
        return None
    labels = label_files(scan)
    strays = _strays(scan, labels)

    def splits(problems: Problems) -> Readers:
        chosen = [file for file in found if file.stem == "data"] or found
        if len(chosen) > 1:
            raise UserError(
                f"{scan.root} has several YOLO descriptions: {some(chosen)}. Give one, or merge"
                f' them with DATASETS.TRAIN "({chosen[0]}, {chosen[1]})".'
            )
        for folder in sorted({file.parent for file in strays}):
            problems.warn("Labels in folders that the data.yaml does not name are left out", folder)
        return readers(describe(chosen[0], problems), chosen[0], scan, problems)

    stems = None if scan.given else frozenset(map(stem_of, labels)) & scan.stems
    return Claim([*found, *labels, *strays, *image_lists(scan)], splits, stems)


def claim(scan: Scan) -> Claim | None:
    """Claim label files alone, with or without `classes.txt`."""
    labels = label_files(scan)
    if not labels:
        return None

    def splits(problems: Problems) -> Readers:
        description = described_by_names(scan, split_by_folder(scan.images, scan.root))
        return readers(description, scan.root, scan, problems)

    return Claim(labels, splits, frozenset(map(stem_of, labels)) & scan.stems)
