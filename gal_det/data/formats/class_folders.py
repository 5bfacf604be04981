"""One folder of images per class; splits are folders above the classes', or inside each."""

import os
from functools import partial
from pathlib import Path

from gal_det.data.discovery.layout import Claim, Reader, Readers
from gal_det.data.discovery.mask_pairs import unpaired_masks
from gal_det.data.discovery.scan import Scan
from gal_det.data.images.labelled import LabelledImages, from_files, read_folders
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.reading.paths import is_split_folder, split_named, subfolders
from gal_det.data.reading.text import clean_name
from gal_det.errors import UserError

_NO_CLASSES = {
    "images",
    "image",
    "img",
    "imgs",
    "jpegimages",
    "masks",
    "mask",
    "labels",
    "annotations",
}

_Tree = dict[str, "_Tree"]  # the folders that have images somewhere below them


def is_class_folder(name: str) -> bool:
    return not (name.lower() in _NO_CLASSES or is_split_folder(name))


def _tree(scan: Scan) -> _Tree:
    tree: _Tree = {}
    for folder in dict.fromkeys(map(os.path.dirname, scan.images)):
        node = tree
        for part in Path(folder).relative_to(scan.root).parts:
            node = node.setdefault(part, {})
    return tree


def _unwrapped(folder: Path, tree: _Tree) -> tuple[Path, _Tree]:
    """Return the folder below those that only hold one other, as archives have them."""
    while len(tree) == 1 and (below := next(iter(tree.values()))):
        name = next(iter(tree))
        if is_split_folder(name) and len(below) > 1:
            break
        folder, tree = folder / name, below
    return folder, tree


def _class_names(tree: _Tree, insisted: bool) -> list[str]:
    """Split names are no classes; but for `train` as the only one, among several real classes."""
    splits = [name for name in tree if is_split_folder(name)]
    others = [name for name in tree if name not in splits]
    if not others or (not insisted and {name.lower() for name in others} <= _NO_CLASSES):
        return []
    is_vehicle = [name.lower() for name in splits] == ["train"] and (insisted or len(others) > 1)
    return list(tree) if is_vehicle else others


def _read_some(
    folders: dict[str, Path], scan: Scan, options: ReadOptions, problems: Problems
) -> LabelledImages:
    label_of = {os.path.join(folder, ""): label for label, folder in enumerate(folders.values())}
    depth = next(iter(label_of)).count(os.sep)
    prefixes = (os.sep.join([*image.split(os.sep)[:depth], ""]) for image in scan.images)
    found = {
        image: label_of[p] for image, p in zip(scan.images, prefixes, strict=True) if p in label_of
    }
    names = [clean_name(name) for name in folders]
    return from_files(list(found), list(found.values()), names, options, problems)


def _splits_inside_classes(root: Path, tree: _Tree, scan: Scan) -> Readers:
    if not all(inner and all(map(is_split_folder, inner)) for inner in tree.values()):
        return {}
    splits: dict[str, dict[str, Path]] = {}
    for name, inner in tree.items():
        for part in inner:
            splits.setdefault(split_named(part) or "train", {})[name] = root / name / part
    return {split: partial(_read_some, own, scan) for split, own in splits.items()}


def _reader(folder: Path, tree: _Tree, scan: Scan) -> Reader:
    """Return the reader of a folder whose every subfolder is a class."""
    if scan.masks:  # the scan's images are without those
        return partial(_read_some, {name: folder / name for name in tree}, scan)
    return partial(read_folders, folder)


def _splits_above_classes(root: Path, tree: _Tree, insisted: bool, scan: Scan) -> Readers:
    splits: Readers = {}
    for name, inner in tree.items():
        folder = root / name
        while len(inner) == 1 and (below := next(iter(inner.values()))):  # train/train/cats
            folder = folder / next(iter(inner))
            inner = below
        split = split_named(name)
        if (
            split
            and _class_names(inner, insisted)
            and (split not in splits or is_split_folder(name))
        ):
            splits[split] = _reader(folder, inner, scan)
    return splits if "train" in splits else {}


def claim(scan: Scan) -> Claim | None:
    if scan.given:
        return None
    root, tree = _unwrapped(scan.root, _tree(scan))
    insisted = scan.options.format == "class_folders"
    splits = _splits_above_classes(root, tree, insisted, scan)
    names = _class_names(tree, insisted)
    if not splits and len(names) > 1:
        splits = _splits_inside_classes(root, {name: tree[name] for name in names}, scan)
    if not splits and len(names) > 1:
        is_plain = len(names) == len(tree) and not any(
            is_split_folder(f.name) for f in subfolders(root)
        )
        folders = {name: root / name for name in names}
        splits = {
            "train": _reader(root, tree, scan) if is_plain else partial(_read_some, folders, scan)
        }

    def readers(problems: Problems) -> Readers:
        if scan.options.masks != "none" and (masks := unpaired_masks(scan.images)):
            raise UserError(
                f"The folders hold masks, such as {masks[0]}, and no classes. If LabelMe made them,"
                " give its JSON files as the data. Else name each mask as its image, in a folder"
                " called masks. DATASETS.MASKS none takes them for images."
            )
        if "train" in map(str.lower, names) and len(splits) == 1:
            problems.warn("A folder called train, beside other classes, is taken for a class", root)
        return splits

    return Claim((), readers) if splits else None
