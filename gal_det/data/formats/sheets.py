"""What the formats that list shapes per image share: from those shapes to a `BoxSet`."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from gal_det.data.discovery.layout import Readers
from gal_det.data.discovery.scan import Scan, as_before_upload, stem_of
from gal_det.data.formats.figures import Box, Figure
from gal_det.data.images.box_checks import checked, float_column
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.files import bad_image, is_image, pack_paths
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.reading.paths import is_split_folder, locate_images, split_named
from gal_det.data.reading.text import clean_name
from gal_det.errors import UserError
from gal_det.structures.keypoints import KEYPOINTS, Keypoints
from gal_det.structures.outlines import Outline

UNNAMED_CLASS = "object"  # where the labels name none
NO_AREA = "Points, lines and other shapes without an area are left out"
# What many tools note of an object, and what does not change its box or its class.
HARMLESS = frozenset(
    ("score", "confidence", "occluded", "truncated", "difficult", "id", "track_id", "keyframe")
)


class Shape(NamedTuple):
    label: object
    box: Box
    place: str  # in its file, such as "line 3"
    crowd: bool = False
    outline: Outline | None = None
    keypoints: Keypoints | None = None

    @classmethod
    def of(cls, label: object, figure: Figure, place: str, crowd: bool = False) -> "Shape":
        return cls(label, figure.box, place, crowd, figure.outline)

    @property
    def figure(self) -> Figure:
        return Figure(self.box, self.outline)


@dataclass
class Sheet:
    """One image's annotations."""

    name: str  # of the image, as its file has it
    source: Path
    size: tuple[object, object] = (0, 0)  # 0 where it is not stated
    shapes: list[Shape] = field(default_factory=list)
    split: str | None = None  # if the file states it
    file: str | None = None  # once it is found


class Listed(Protocol):
    name: str
    source: Path
    split: str | None
    file: str | None


L = TypeVar("L", bound=Listed)


def objects_in(value: object, what: str, path: Path) -> list[dict[str, object]]:
    if not isinstance(value, list) or not all(isinstance(item, dict) for item in value):
        raise UserError(f"{path}: {what} must be a list of objects. Mend or export it again.")
    return value


def find_beside(sheet: Listed, scan: Scan, *, search: bool = True) -> None:
    """Find the image of a file that is about one. Its own name counts before the one in it, which
    is often stale after renaming."""
    near = sheet.source.parent.relative_to(scan.root)
    name = sheet.name.replace("\\", "/")
    stated = os.path.normpath(os.path.join(sheet.source.parent, name))
    is_there = is_image(stated) and os.path.isfile(stated)
    if is_there and stem_of(stated) == stem_of(sheet.source):
        sheet.file = stated
        return
    own = scan.index.find(os.path.join(near, sheet.source.stem), near)
    if own and (search or Path(own).parent == sheet.source.parent):
        sheet.file = own
    elif is_there:
        sheet.file = stated
    elif search and name:
        sheet.file = scan.index.find(name, near)


def find_listed(entries: Sequence[Listed], scan: Scan) -> None:
    """Find the images of one file that is about many images."""
    if entries:
        names = [entry.name for entry in entries]
        files = locate_images(names, entries[0].source, scan.options.image_root)
        for entry, file in zip(entries, files, strict=True):
            lost = file is None and not scan.given and entry.name
            entry.file = file or (scan.index.find_alone(entry.name, entry.source) if lost else None)


def _uncut(name: str, scan: Scan) -> str:
    """Return the only image that a name may have been cut from, or else the name. Label Studio cuts
    a long name before its first dot, and puts seven random letters there."""
    cut = re.fullmatch(r"([^.]+)_[A-Za-z0-9]{7}(\..+)", os.path.basename(name))
    if not cut:
        return name
    names = map(os.path.basename, scan.images)
    fitting = [each for each in names if each.startswith(cut[1]) and each.endswith(cut[2])]
    return fitting[0] if len(fitting) == 1 else name


def find_uploaded(entries: Sequence[Listed], scan: Scan) -> None:
    """Find listed images, whose user's own copies may lack a prefix that uploading gave them."""
    find_listed(entries, scan)
    lost = [each for each in entries if not each.file and as_before_upload(each.name) != each.name]
    for entry in lost:
        entry.name = as_before_upload(entry.name)
    find_listed(lost, scan)
    lost = [each for each in lost if not each.file]
    for entry in lost:
        entry.name = _uncut(entry.name, scan)
    find_listed(lost, scan)


def _split_by_folders(entry: Listed, scan: Scan) -> str | None:
    folder = os.path.relpath(os.path.dirname(entry.file), scan.root) if entry.file else ""
    named = [part for part in Path(folder).parts if is_split_folder(part)]
    return split_named(named[-1]) if named else None


def by_split(files: Iterable[Sequence[L]], scan: Scan, problems: Problems) -> dict[str, list[L]]:
    """Group the entries by split. Each file's entries go to the split that they state, that the
    file's name gives, or that their images' folders give. Beside `train.csv`, a file such as
    `all.csv` is not read."""
    named: list[tuple[str | None, Sequence[L]]] = []
    for entries in filter(None, files):
        source = entries[0].source
        is_sidecar = len(entries) == 1 and stem_of(source) == stem_of(entries[0].name)
        where = (source.parent if is_sidecar else source).relative_to(scan.root)
        named.append((None if scan.given else split_named(where), entries))
    has_train = any(split == "train" and len(entries) > 1 for split, entries in named)
    splits: dict[str, list[L]] = {}
    for split, entries in named:
        if split is None and has_train and len(entries) > 1:
            problems.warn("Files whose name is no split's are not read", entries[0].source)
            continue
        for entry in entries:
            own = entry.split or split or _split_by_folders(entry, scan) or "train"
            splits.setdefault(own, []).append(entry)
    return splits


def as_boxes(
    sheets: Sequence[Sheet],
    classes: Sequence[str],
    box_format: str,
    options: ReadOptions,
    problems: Problems,
) -> BoxSet:
    """Turn the sheets into a set. `classes` are those of all splits, in order. A sheet's image must
    have been looked for."""
    taken: dict[str | None, Sheet] = {}
    for sheet in sheets:
        if sheet.file is None:
            bad_image(f"{sheet.name or 'the image'} (in {sheet.source})", options, problems)
        elif (first := taken.setdefault(sheet.file, sheet)) is not sheet:
            both = f"{sheet.file} (in {first.source} and {sheet.source})"
            problems.fail("Images that are labelled twice; keep one set of labels", both)
    rows = [(number, shape) for number, sheet in enumerate(sheets) for shape in sheet.shapes]

    def where(row: int) -> str:
        number, shape = rows[row]
        return f"{sheets[number].source} {shape.place}"

    label_of = {name: label for label, name in enumerate(classes)}
    labels = np.array([label_of.get(class_name(s.label), -1) for _, s in rows], dtype=np.int64)
    for row in np.flatnonzero(labels < 0).tolist():
        problems.fail("Objects without a class; give them one", where(row))
    sizes = np.nan_to_num(float_column([sheet.size for sheet in sheets], 2), posinf=0)
    raw = BoxSet(
        files=pack_paths(sheet.file or "" for sheet in sheets),
        image_ids=list(range(1, len(sheets) + 1)),
        sizes=sizes.clip(0, 2**31).round().astype(np.int64),
        images=np.array([number for number, _ in rows], dtype=np.int64),
        boxes=float_column([shape.box for _, shape in rows], 4),
        labels=labels,
        crowd=np.array([shape.crowd for _, shape in rows], dtype=bool),
        areas=np.zeros(len(rows)),
        class_names=list(classes),
        class_ids=list(range(1, len(classes) + 1)),
    )
    outlines = [shape.outline for _, shape in rows]
    raw = raw.with_shapes(KEYPOINTS, [shape.keypoints for _, shape in rows])
    return checked(raw, where, box_format, options, problems, outlines)


def class_name(label: object) -> str:
    return clean_name(label) if isinstance(label, str | int | float) else ""


def box_readers(
    files: Iterable[Sequence[Sheet]],
    scan: Scan,
    problems: Problems,
    declared: Sequence[str] = (),
    box_format: str = "xywh",
) -> Readers:
    """Return a reader for each split. `declared` classes keep their order; any others follow by
    name."""
    splits = by_split(files, scan, problems)
    labels = (shape.label for own in splits.values() for sheet in own for shape in sheet.shapes)
    used = set(map(class_name, labels)) - {""}
    classes = list(dict.fromkeys([*(name for name in declared if name in used), *sorted(used)]))
    return {split: partial(as_boxes, own, classes, box_format) for split, own in splits.items()}
