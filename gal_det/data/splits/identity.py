"""Knowing a sample by its content, whatever its name and its place in a set."""

import hashlib
import logging
import os
import zlib
from collections.abc import Collection, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

import numpy as np

from gal_det.data.discovery.layout import Data
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.labelled import LabelledImages
from gal_det.data.splits.checks import image_files
from gal_det.errors import UserError
from gal_det.structures.keypoints import KEYPOINTS

log = logging.getLogger(__name__)

Columns = tuple[str, ...]  # those that identify a table's row; none for images
Marks = Mapping[Columns, np.ndarray]

_COMPRESSED = (b"\xff\xd8", b"\x89P")  # JPEG and PNG, in which any change shifts all that follows
_PART = 4096
# Boxes count in quarters of a pixel. The offset keeps round values, which formats store a hair
# higher or lower, away from the steps.
_BOX_STEPS, _OFF_ROUND = 4, 0.4321
_SLOW_FILES = 20_000  # so many take seconds to read


def _mark(content: bytes) -> bytes:
    """Hash the content. Stored runs depend on this function and on what it is given, so neither may
    change."""
    return hashlib.blake2b(content, digest_size=8).digest()


def _file_mark(path: str) -> bytes:
    """Hash a file. A compressed file is known by its size and three parts, so a million take
    minutes."""
    try:
        with open(path, "rb", buffering=0) as file:
            head = file.read(_PART)
            size = os.fstat(file.fileno()).st_size
            if size <= 3 * _PART or not head.startswith(_COMPRESSED):
                return _mark(head + file.read())
            for start in (size // 2, size - _PART):
                file.seek(start)
                head += file.read(_PART)
            return _mark(head + str(size).encode())
    except OSError:  # whatever reads it tells of that
        return _mark(os.fsencode(os.path.basename(path)))


def identifying(data: Data, ignored: Collection[str]) -> Columns:
    """Return all columns but the `ignored` ones and row numbers, which change when a row goes."""
    if isinstance(data, BoxSet | LabelledImages):
        return ()
    from gal_det.data.tables.ids import is_row_id

    left_out = {data.find(name, "DATASETS.IGNORE") for name in ignored}
    names = [n for n in data.columns if n not in left_out and not is_row_id(data, n)]
    return tuple(sorted(names or data.columns, key=str.casefold))


def marks_of(data: Data, columns: Columns) -> np.ndarray:
    """Return a 64-bit number for each sample. Copies have the same."""
    if isinstance(data, LabelledImages) and data.in_memory:
        marks = [_mark(item.tobytes()) for item in data.items]
    elif isinstance(data, BoxSet | LabelledImages):
        files = image_files(data)
        if len(files) > _SLOW_FILES:
            log.info(
                "Reading a few parts of each of %s images, to know them again", f"{len(files):,}"
            )
        marks = []
        with ThreadPoolExecutor(8) as pool:
            chunks = (files[start : start + 500] for start in range(0, len(files), 500))
            for chunk in pool.map(lambda paths: list(map(_file_mark, paths)), chunks):
                marks += chunk
    else:
        cells = [data.canonical(data.find(name, "of the training rows")) for name in columns]
        marks = [_mark("\0".join(row).encode(errors="replace")) for row in zip(*cells, strict=True)]
    return np.frombuffer(b"".join(marks), "<i8")


def in_content_order(data: Data, ignored: Collection[str]) -> Data:
    """Return the set in an order that follows from its samples alone. So nothing that is measured,
    drawn or stored by a sample's place depends on how its files list it."""
    ordered = data.subset(np.argsort(marks_of(data, identifying(data, ignored)), kind="stable"))
    if not isinstance(ordered, BoxSet):
        return ordered
    return ordered.keep_boxes(np.lexsort((*ordered.boxes.T, ordered.images)))


def marks_of_names(names: Iterable[str]) -> np.ndarray:
    marks = (_mark(name.encode(errors="backslashreplace")) for name in names)
    return np.frombuffer(b"".join(marks), "<i8")


def _mixed(values: np.ndarray) -> np.ndarray:
    """Hash each row of whole numbers into one, with splitmix64's finaliser."""
    hashed = np.zeros(len(values), np.uint64)
    for column in values.astype(np.int64).view(np.uint64).T:
        hashed ^= column
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            hashed = (hashed ^ (hashed >> np.uint64(shift))) * np.uint64(factor)
    return hashed.view(np.int64)


def label_digest(data: Data, marks: np.ndarray) -> str:
    """Hash a set's samples together with their labels, in any order. A row's mark covers its
    target already."""
    if not isinstance(data, BoxSet | LabelledImages):
        return digest_of(marks)
    classes = marks_of_names(data.class_names)[data.labels]
    if isinstance(data, LabelledImages):
        return digest_of(_mixed(np.column_stack([marks, classes])))
    steps = np.floor(data.boxes * _BOX_STEPS + _OFF_ROUND).astype(np.int64)
    columns = [marks[data.images], classes, steps, data.crowd]
    if data.outlines:
        columns.append(np.array([*map(data.outlines.checksum, range(len(classes)))], np.int64))
    return digest_of(np.concatenate([marks, _mixed(np.column_stack(columns))]))


def keypoint_digest(data: BoxSet) -> str:
    """Hash a set's keypoints, in any order."""
    each = (np.round(own.as_labels, 1).tobytes() for own in filter(None, data.shapes(KEYPOINTS)))
    return digest_of(np.array([*map(zlib.crc32, each)], np.int64))


def lots(marks: np.ndarray, seed: int, role: str) -> np.ndarray:
    """Return a random number from 0 to 1 for each sample, which follows from the sample alone."""
    salt = f"{seed} {role}".encode()
    drawn = b"".join(_mark(salt + mark.tobytes()) for mark in marks)
    return np.frombuffer(drawn, "<u8") / 2.0**64


def digest_of(marks: np.ndarray) -> str:
    """Hash a whole set, in any order."""
    return _mark(np.sort(marks).tobytes()).hex()


@dataclass(frozen=True, eq=False)
class Learned:
    """The samples that a model and its ancestors were trained on, in 8 bytes each."""

    marks: Marks = field(default_factory=dict)
    relatives: Marks = field(default_factory=dict)  # known samples of the same groups
    set_aside: np.ndarray | None = (
        None  # of a run that goes on: the marks of those that it set aside
    )

    def among(self, data: Data) -> np.ndarray:
        """Tell which samples it has. Rows that lack one of its columns cannot be told."""
        found = np.zeros(len(data), bool)
        is_images = isinstance(data, BoxSet | LabelledImages)
        for columns, known in self.marks.items():
            try:
                found |= bool(columns) != is_images and np.isin(marks_of(data, columns), known)
            except UserError as error:
                log.warning("Rows that the model was trained on cannot be recognised: %s", error)
        return found

    def related_among(self, data: Data) -> np.ndarray:
        return Learned(self.relatives).among(data)

    def and_also(self, marks: np.ndarray, columns: Columns) -> "Learned":
        return replace(self, marks=_joined(self.marks, marks, columns))

    def related_to(self, marks: np.ndarray, columns: Columns) -> "Learned":
        if not len(marks):
            return self
        return replace(self, relatives=_joined(self.relatives, marks, columns))


def _joined(known: Marks, marks: np.ndarray, columns: Columns) -> Marks:
    return {**known, columns: np.union1d(known.get(columns, marks[:0]), marks)}
