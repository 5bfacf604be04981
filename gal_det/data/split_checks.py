"""What only shows once a data set's splits have all been read."""

import filecmp
import os
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cache

from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.labelled import LabelledImages
from gal_det.data.problems import Problems


def image_files(data: object) -> list[str]:
    if isinstance(data, BoxSet):
        return [data.file(index) for index in range(len(data))]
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
    """Only files of equal size are opened."""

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
    sizes = _by_size(image_files(train)) if others else {}
    for split, data in others.items():
        copies = _copied_files(sizes, image_files(data)) if sizes else []
        if isinstance(train, LabelledImages) and isinstance(data, LabelledImages):
            copies = _copied_arrays(train, data) if train.in_memory and data.in_memory else copies
        for place in copies:
            problems.warn(
                f"Images in both train and {split}, or copies of them, flatter the score", place
            )


def check_splits(splits: Mapping[str, object], problems: Problems) -> None:
    """A split may be None."""
    _report_copies(splits, problems)
    for split, data in splits.items():
        if split != "train" and isinstance(data, BoxSet) and len(data) and data.crowd.all():
            what = f"The {split} split has no box, so its AP is n/a and cannot tell the best model"
            problems.warn(what, os.path.dirname(data.file(0)))


def report_unused(images: Sequence[str], splits: Iterable[object], problems: Problems) -> None:
    """The folder's images that no split has, and of which nothing has been said."""
    used = problems.left_out.union(*map(image_files, splits))
    if unused := [image for image in images if image not in used]:
        used = set(map(os.path.abspath, used))  # the same, as another path to the folder spells it
        for image in unused:
            if os.path.abspath(image) not in used:
                problems.warn("Images that no label file or split has are left out", image)
