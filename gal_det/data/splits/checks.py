"""What only shows once a data set's splits have all been read."""

import filecmp
import os
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import TypeVar, cast

import numpy as np

from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.labelled import LabelledImages
from gal_det.data.problems import Problems
from gal_det.data.splits.near_duplicates import LookAlikes

D = TypeVar("D")

_MOST_CLASSED = 50_000  # images, for copies under two classes


def image_files(data: object) -> list[str]:
    if isinstance(data, BoxSet):
        return list(map(os.fsdecode, data.files.tolist()))
    if isinstance(data, LabelledImages) and not data.in_memory:
        return [data.name(index) for index in range(len(data))]
    return []


def _by_size(files: Sequence[str]) -> dict[int, list[str]]:
    sizes = defaultdict(list)
    for file in files:
        with suppress(OSError):
            sizes[os.path.getsize(file)].append(file)
    return sizes


def _fingerprint(file: str, size: int) -> int:
    with open(file, "rb") as opened:
        opened.seek(max(size // 2 - 32768, 0))
        return zlib.crc32(opened.read(65536))


def _copied_files(train: Mapping[int, list[str]], others: Sequence[str]) -> list[str]:
    """Find the exact copies. Only files of equal size are opened."""

    @cache
    def originals(size: int) -> dict[int, list[str]]:
        found = defaultdict(list)
        for file in train[size]:
            found[_fingerprint(file, size)].append(file)
        return found

    copies = []
    for size, files in _by_size(others).items():
        for file in files if size in train else ():
            with suppress(OSError):
                alike = originals(size).get(_fingerprint(file, size), [])
                if first := next((f for f in alike[:10] if filecmp.cmp(f, file, False)), None):
                    copies.append(file if first == file else f"{file} is {first}")
    return copies


def _copied_arrays(train: LabelledImages, other: LabelledImages) -> list[str]:
    known = {hash(item.tobytes()) for item in train.items}
    return [other.name(i) for i, item in enumerate(other.items) if hash(item.tobytes()) in known]


def _report_copies(splits: Mapping[str, object], problems: Problems) -> None:
    train = splits.get("train")
    others = {name: data for name, data in splits.items() if name != "train" and data is not None}
    own = image_files(train) if others else []
    sizes = _by_size(own)
    alikes = LookAlikes(own)
    for split, data in others.items():
        copies = _copied_files(sizes, image_files(data)) if sizes else []
        if isinstance(train, LabelledImages) and isinstance(data, LabelledImages):
            copies = _copied_arrays(train, data) if train.in_memory and data.in_memory else copies
        files = image_files(data)
        if own and files:
            told = {place.partition(" is ")[0] for place in copies}
            copies += [f"{a} looks like {b}" for a, b in alikes.among(files) if a not in told]
        for place in copies:
            problems.doubt(
                f"Images in both train and {split}, or copies of them, flatter the score", place
            )


def _report_two_classes(data: LabelledImages, problems: Problems) -> None:
    files = image_files(data)
    label_of = dict(zip(files, data.labels.tolist(), strict=False))
    first = dict[object, str]()
    for size, alike in _by_size(files).items():
        for file in alike if len({label_of[each] for each in alike}) > 1 else ():
            with suppress(OSError):
                other = first.setdefault((size, _fingerprint(file, size)), file)
                if label_of[other] != label_of[file] and filecmp.cmp(other, file, False):
                    problems.doubt("One image is under two classes", f"{file} is {other}")


def with_one_orientation(splits: list[D]) -> list[D]:
    """Give all splits one orientation. If one split shows that the labelling tool ignored EXIF,
    that holds for all."""
    if not any(isinstance(data, BoxSet) and data.as_stored for data in splits):
        return splits
    return [cast(D, replace(x, as_stored=True)) if isinstance(x, BoxSet) else x for x in splits]


def check_splits(
    splits: Mapping[str, object], problems: Problems, *, are_grouped: bool = False
) -> None:
    """Warn of what the splits show together. A split may be None."""
    if not are_grouped:
        _report_copies(splits, problems)
    for split, data in splits.items():
        if isinstance(data, LabelledImages) and len(data) <= _MOST_CLASSED:
            _report_two_classes(data, problems)
        if split == "train" and isinstance(data, BoxSet):
            for label in np.setdiff1d(data.labels, data.labels[~data.crowd]):
                what = "Classes that have only crowd regions are not learned; set iscrowd to 0"
                problems.warn(what, data.class_names[label])
        if split != "train" and isinstance(data, BoxSet) and len(data) and data.crowd.all():
            what = f"The {split} split has no box, so its AP is n/a and cannot tell the best model"
            problems.doubt(what, os.path.dirname(data.file(0)))


def report_unused(images: Sequence[str], splits: Iterable[object], problems: Problems) -> None:
    """Warn of the folder's images that no split has, and of which nothing has been said."""
    used = problems.left_out.union(*map(image_files, splits))
    if unused := [image for image in images if image not in used]:
        used = set(map(os.path.abspath, used))  # the same, as another path to the folder spells it
        for image in unused:
            if os.path.abspath(image) not in used:
                problems.warn("Images that no label file or split has are left out", image)
