"""Darknet: YOLO's label files, with a list of images per split, `obj.names` and `obj.data`."""

import re
from pathlib import Path

from gal_det.data.discovery.layout import Claim, Readers
from gal_det.data.discovery.scan import Scan, stem_of
from gal_det.data.formats import yolo
from gal_det.data.problems import Problems
from gal_det.data.reading.paths import split_named
from gal_det.data.reading.text import read_head, read_text
from gal_det.errors import UserError, some

_SETTING = re.compile(r"(?m)^\s*(classes|train|valid|test|names)\s*=\s*(.*?)\s*$")


def _described(path: Path, problems: Problems) -> tuple[Path | None, dict[str, Path]]:
    """Return the file of class names and each split's list, from an `obj.data`."""
    found = {}
    for key, entry in _SETTING.findall(read_text(path)):
        if key != "classes" and entry:
            if file := yolo.find_path(entry, [path.absolute().parent]):
                found[split_named(key) or key] = file
            elif key in ("train", "names"):
                raise UserError(f"{path}: there is no file at {key} = {entry}. Correct the path.")
            else:
                problems.warn(
                    "Splits whose list is missing are left out", f"{key} = {entry} in {path}"
                )
    names = found.pop("names", None)
    if found.get("val") == found.get("train"):
        found.pop("val", None)
    return names, found


def _by_split(files: list[Path]) -> dict[str, Path]:
    lists: dict[str, Path] = {}
    for file in files:
        split = split_named(file.name) or "train"
        if lists.setdefault(split, file) != file:
            raise UserError(f"{lists[split]} and {file} both list {split} images. Keep one.")
    return lists


def claim(scan: Scan) -> Claim | None:
    described = [
        file for file in scan.having(".data") if len(_SETTING.findall(read_head(file, 4096))) > 1
    ]
    labels = yolo.label_files(scan)
    listing = yolo.image_lists(scan)
    if not described and not (labels and "train" in (split_named(f.name) for f in listing)):
        return None

    def splits(problems: Problems) -> Readers:
        if len(described) > 1:
            raise UserError(
                f"{scan.root} has several Darknet descriptions: {some(described)}. Give one."
            )
        names, lists = (
            _described(described[0], problems) if described else (None, _by_split(listing))
        )
        others = {s: f for f in listing if (s := split_named(f.name) or "train") not in lists}
        images, unlisted = (
            {split: yolo.listed_images(file, [], scan) for split, file in each.items()}
            for each in (lists, others)
        )
        unlisted = {split: own for split, own in unlisted.items() if own not in images.values()}
        description = (
            yolo.Description(yolo.read_names(names), images)
            if names
            else yolo.described_by_names(scan, images)
        )
        where = scan.given or (described[0] if unlisted else scan.root)
        return yolo.readers(description._replace(unlisted=unlisted), where, scan, problems)

    files = [*described, *labels, *listing]
    return Claim(
        files, splits, None if scan.given else frozenset(map(stem_of, labels)) & scan.stems
    )
