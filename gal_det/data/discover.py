"""Telling a data set's format and splits from its path."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from gal_det.data import coco, digits, labelled, voc, yolo
from gal_det.data.images import is_image
from gal_det.data.paths import split_named, subfolders, walk
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.text import read_text
from gal_det.errors import UserError, some, suggest

Reader = Callable[[ReadOptions, Problems], Any]

_TABLES = (".csv", ".tsv", ".xlsx", ".xls", ".parquet", ".pq", ".data")
_NOT_BOXES = ("captions", "person_keypoints", "panoptic", "stuff", "image_info")
_UNDER_ROOT = {
    "coco_2017_train": "coco/annotations/instances_train2017.json",
    "coco_2017_val": "coco/annotations/instances_val2017.json",
    "cifar10": "cifar-10-batches-py",
    "cifar100": "cifar-100-python",
    "imagenet": "imagenet",
    "boston": "BostonHousing.csv",
    "california": "california_housing.csv",
}
NAMES = (*_UNDER_ROOT, "digit_scenes", "digits", "diabetes")


@dataclass(frozen=True)
class Layout:
    """A data set that is one whole has just the split `train`."""

    task: str
    format: str
    splits: dict[str, Reader]


def resolve(name: str) -> Path:
    """The path of a named data set, or the path itself."""
    if name == "digit_scenes":
        return digits.cached(name, digits.write_scenes)
    if name == "digits":
        return digits.cached(name, digits.write_arrays)
    if name == "diabetes":
        from gal_det.data.tables import write_diabetes

        return digits.cached(name, write_diabetes)
    if name in _UNDER_ROOT:
        path = Path(os.environ.get("DETECTRON2_DATASETS", "datasets"), _UNDER_ROOT[name])
        if not path.expanduser().exists():
            raise UserError(
                f"The data set {name} is not at {path}. Set $DETECTRON2_DATASETS to the folder that"
                f" holds {_UNDER_ROOT[name]}, or give your copy with --data."
            )
        return path.expanduser()
    path = Path(name).expanduser()
    if not path.exists():
        raise UserError(
            f"The data set {name} does not exist." + (suggest(name, NAMES) or " Check the path.")
        )
    return path


def _one_file_per_split(files: Sequence[Path], root: Path) -> dict[str, Path]:
    if len(files) == 1:
        return {"train": files[0]}
    splits: dict[str | None, list[Path]] = {}
    for file in files:
        splits.setdefault(split_named(file.relative_to(root)), []).append(file)
    if "train" not in splits or any(len(same) > 1 for split, same in splits.items() if split):
        raise UserError(
            f"Cannot tell the splits of {root} from {some(f.relative_to(root) for f in files)}."
            " Give one file with --data, or set DATASETS.TRAIN and DATASETS.TEST."
        )
    return {split: same[0] for split, same in splits.items() if split}


def _coco(files: Sequence[Path], root: Path) -> Layout:
    splits = _one_file_per_split(files, root)
    return Layout("detection", "COCO", {s: partial(coco.read_coco, f) for s, f in splits.items()})


def _table(files: Sequence[Path], root: Path) -> Layout:
    from gal_det.data.tables import read_table

    def read(path: Path, options: ReadOptions, _: Problems) -> Any:
        return read_table(path, options)

    splits = _one_file_per_split(files, root)
    return Layout("regression", "a table", {s: partial(read, f) for s, f in splits.items()})


def _arrays(path: Path) -> Layout:
    def read(split: str, *_: object) -> Any:
        return labelled.read_arrays(path, split)

    return Layout(
        "classification", "arrays", {s: partial(read, s) for s in labelled.array_keys(path)}
    )


def _yolo(names: dict[int, str] | None, splits: dict[str, list[str]], where: Path) -> Layout:
    labelled_splits = {s: i for s, i in splits.items() if any(map(yolo.label_file, i))}
    if "train" not in labelled_splits:
        raise UserError(
            f"{where}: no training image has a label file. YOLO keeps images/a.jpg's boxes in"
            " labels/a.txt."
        )
    readers = {s: partial(yolo.read_yolo, images, names) for s, images in labelled_splits.items()}
    return Layout("detection", "YOLO", dict(readers))


def _voc(annotations: list[Path], given: Path, has_images: bool) -> Layout:
    root = given if has_images else given.absolute().parent  # given just the annotations' folder
    lists: dict[str, Path] = {}
    for folder in (root, *subfolders(root), *subfolders(root / "ImageSets")):
        if folder.name not in ("Layout", "Segmentation", "Action"):
            lists |= {f.stem.lower(): f for f in folder.glob("*.[tT][xX][tT]")}
    named = {s: f for n, f in lists.items() if n.isalpha() and (s := split_named(n))}
    if "train" not in named and "trainval" in lists:
        named = {"train": lists["trainval"]} | {s: f for s, f in named.items() if s == "test"}
    splits: dict[str, list[Path]] = {}
    if "train" in named:
        splits = {split: voc.listed_files(file, annotations) for split, file in named.items()}
    else:
        for file in annotations:
            splits.setdefault(split_named(file.parent.relative_to(given)) or "train", []).append(
                file
            )
    known = annotations + [file for files in splits.values() for file in files]
    readers = {s: partial(voc.read_voc, files, known, root) for s, files in splits.items() if files}
    return Layout("detection", "Pascal VOC", dict(readers))


def _class_folders(root: Path) -> Layout | None:
    def has_classes(folder: Path) -> bool:
        return any(any(map(is_image, walk(child))) for child in subfolders(folder))

    children = subfolders(root)
    splits = {s: c for c in children if (s := split_named(c.name)) and has_classes(c)}
    if "train" not in splits:
        if len(children) == 1:
            return _class_folders(children[0])
        splits = {"train": root} if has_classes(root) else {}
    readers = {s: partial(labelled.read_folders, folder) for s, folder in splits.items()}
    return Layout("classification", "class folders", dict(readers)) if splits else None


def _in_folder(root: Path) -> Layout | None:
    for folder in (root, *subfolders(root)[:20]):
        if batches := labelled.cifar_files(folder):
            readers = {s: lambda *_, f=f: labelled.read_cifar(f) for s, f in batches.items()}
            return Layout("classification", "CIFAR", dict(readers))
    images: list[str] = []
    others: dict[str, list[Path]] = {}
    for file in walk(root):
        if is_image(file):
            images.append(file)
        else:
            others.setdefault(os.path.splitext(file)[1].lower(), []).append(Path(file))

    def having(*suffixes: str) -> list[Path]:
        return [file for suffix in suffixes for file in others.get(suffix, [])]

    jsons = [file for file in having(".json") if not file.name.startswith(_NOT_BOXES)]
    if found := list(filter(coco.looks_like_coco, jsons)):
        return _coco(found, root)
    if found := [f for f in having(".yaml", ".yml") if re.search(r"\bnames\W?\s*:", read_text(f))]:
        found = [file for file in found if file.stem == "data"] or found
        if len(found) > 1:
            raise UserError(f"{root} has several YOLO descriptions: {some(found)}. Give one.")
        return _yolo(*yolo.read_description(found[0]), found[0])
    if having(".xml") and len(having(".xml")) >= len(images) / 20:
        return _voc(having(".xml"), root, bool(images))
    if having(".txt") and any(map(yolo.label_file, images)):
        names = [f for f in having(".txt") if f.name == "classes.txt"] + having(".names")
        splits = yolo.split_by_folder(images, root)
        return _yolo(yolo.read_names(names[0]) if names else None, splits, root)
    if found := [file for file in jsons if split_named(file.name)]:  # broken: say how
        return _coco(found, root)
    if images and (layout := _class_folders(root)):
        return layout
    if len(having(".npz")) == 1:
        return _arrays(having(".npz")[0])
    return _table(having(*_TABLES), root) if having(*_TABLES) else None


def discover(path: Path) -> Layout:
    """Where a folder holds several formats, COCO counts before YOLO and YOLO before VOC."""
    suffix = path.suffix.lower()
    if path.is_dir():
        layout = _in_folder(path)
    elif suffix == ".json":
        layout = _coco([path], path.parent)
    elif suffix in (".yaml", ".yml"):
        layout = _yolo(*yolo.read_description(path), path)
    elif suffix == ".npz":
        layout = _arrays(path)
    elif suffix in (".zip", ".gz", ".tar", ".tgz"):
        raise UserError(f"{path} is an archive. Unpack it and give the folder.")
    else:
        layout = None if suffix == ".xml" or is_image(path.name) else _table([path], path.parent)
    if layout is None:
        raise UserError(
            f"Found no data set at {path}. Give a COCO JSON file, a YOLO data.yaml, an .npz file, a"
            " table, or a folder with one of those, with Pascal VOC XML files or with one subfolder"
            " of images per class."
        )
    return layout
