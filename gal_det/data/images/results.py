"""COCO results files."""

import os
import re
import zlib
from collections import Counter
from collections.abc import Sequence
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gal_det.data.formats.coco import as_id, box_around, look_up, outline_in
from gal_det.data.formats.figures import Box, around
from gal_det.data.images.box_checks import doubt_format, float_column, repeated
from gal_det.data.images.boxes import BoxSet, is_visible
from gal_det.data.images.outline_column import packed
from gal_det.data.images.outlines import Rle, Runs, rle_of, rles_of
from gal_det.data.images.skeletons import stated_skeletons
from gal_det.data.problems import Problems
from gal_det.data.reading.text import Document, clean_name, read_json
from gal_det.errors import UserError, some
from gal_det.structures.geometry import from_xywh, ious, to_xywh
from gal_det.structures.keypoints import KEYPOINTS, Keypoints
from gal_det.structures.objects import Objects, ObjectShape
from gal_det.structures.rotated import ROTATED, RotatedBox

_SAMPLE = 1000
_CLEARLY = 1.5  # times as many boxes on objects, for another reading of the file to be taken


class Results(NamedTuple):
    """Columns of detections for a `BoxSet`."""

    images: np.ndarray
    labels: np.ndarray
    boxes: np.ndarray  # x, y, width, height
    scores: np.ndarray

    @classmethod
    def of(cls, found: Sequence[Objects]) -> "Results":
        """Collect the detections of each image in turn."""
        images = np.repeat(np.arange(len(found)), [len(objects) for objects in found])
        joined = Objects.joined(found)
        return cls(images, joined.labels, to_xywh(joined.boxes), joined.confidence)


class Masks(NamedTuple):
    """The masks of `Results`."""

    rles: Sequence[Rle]
    have_boxes: bool = True  # if so, COCO's scoring takes a detection's size from its box

    @classmethod
    def of(cls, found: Sequence[Objects]) -> "Masks":
        return cls([rle for objects in found for rle in rles_of(objects)])


class ResultsFile(NamedTuple):
    """What a results file holds."""

    results: Results
    masks: Masks | None
    records: list[Document]  # one for each of the results


def _masks(found: list[Document], sizes: np.ndarray, path: Path) -> list[Rle]:
    """Return each detection's mask, if any of them has one."""
    drawn = [outline_in(item.get("segmentation")) for item in found]
    if not any(drawn):
        return []
    column = packed(drawn)
    rles = []
    for row, (width, height) in enumerate(sizes.tolist()):
        outline = column[row]
        if not outline or (isinstance(outline, Runs) and outline.size != (width, height)):
            raise UserError(
                f"{path}: detection {row + 1} needs a 'segmentation', as polygons or as run lengths"
                f" for its image of {width}x{height}, since others have one."
            )
        rles.append(rle_of(outline, (width, height)))
    return rles


def _images_by_id(
    found: list[Document], truth: BoxSet, path: Path, problems: Problems
) -> np.ndarray:
    """Return the image that each `image_id` means, or -1. Ultralytics writes the file's stem there,
    as a number if it is one. Where both readings are possible, the boxes tell."""
    ids = [item.get("image_id") for item in found]
    images = look_up(ids, {as_id(key): index for index, key in enumerate(truth.image_ids)})
    names = [os.path.basename(truth.file(index)) for index in range(len(truth))]
    stems = [_as_stem(os.path.splitext(name)[0]) for name in names]
    counts = Counter(stems)
    image_of = {stem: index for index, stem in enumerate(stems) if counts[stem] == 1}
    image_of |= {
        name: image_of[stem] for name, stem in zip(names, stems, strict=True) if stem in image_of
    }
    by_stem = np.array([image_of.get(_as_stem(key), -1) for key in ids], np.int64)
    if (by_stem < 0).any() or (by_stem == images).all():
        return images
    if (images < 0).any():
        return by_stem
    rows = np.argsort(-float_column([item.get("score") for item in found]))[:_SAMPLE]
    corners = from_xywh(np.nan_to_num(float_column([found[row].get("bbox") for row in rows], 4)))

    def hits(reading: np.ndarray) -> int:
        return sum(
            label >= 0 for label in _objects_hit(truth, reading[rows], corners.clip(-1e15, 1e15))
        )

    if hits(by_stem) <= _CLEARLY * hits(images):
        return images
    problems.warn("The image ids fit the file names better than the ids, and are read so", path)
    return by_stem


def _as_stem(key: object) -> str:
    return re.sub(r"^0+(?=\d+$)", "", str(key))


def read_detections(path: Path, truth: BoxSet, problems: Problems) -> ResultsFile:
    """Read a COCO results file. A class name (`category`) or `file_name` in it, as `predict` writes
    them, counts before the id, which differs from one annotation file to the next."""
    found = read_json(path)
    found = found.get("annotations") if isinstance(found, dict) else found
    if not isinstance(found, list) or not all(isinstance(item, dict) for item in found):
        raise UserError(
            f"{path} is not a COCO results file, which is a list of objects with image_id,"
            " category_id, bbox and score."
        )
    images = _images_by_id(found, truth, path, problems)
    label_of = {key: index for index, key in enumerate(truth.class_ids)}
    labels = look_up([item.get("category_id") for item in found], label_of)
    by_class = {name: index for index, name in enumerate(truth.class_names)}
    by_file = _path_endings([truth.file(index) for index in range(len(truth))])
    for row, item in enumerate(found):
        if isinstance(item.get("category"), str):
            labels[row] = by_class.get(clean_name(item["category"]), -1)
        if isinstance(item.get("file_name"), str):
            endings = _path_endings([item["file_name"]])
            images[row] = next((by_file[end] for end in endings if end in by_file), -1)
    scores = float_column([item.get("score") for item in found])

    if (images < 0).any():
        strays = [found[row] for row in np.flatnonzero(images < 0)]
        names = dict.fromkeys(str(item.get("file_name", item.get("image_id"))) for item in strays)
        raise UserError(
            f"{path} has detections for images that the ground truth does not list: {some(names)}."
            " Are both files for the same split?"
        )
    can_score_masks = truth.is_outlined.any() and truth.sizes.all()
    rles = _masks(found, truth.sizes[images], path) if can_score_masks else []
    have_boxes = not rles or any(item.get("bbox") for item in found)
    stated = [item.get("bbox") or _box_of_points(item.get(KEYPOINTS)) for item in found]
    boxes = float_column(stated if have_boxes else [box_around(Runs.of_rle(x)) for x in rles], 4)
    for row in np.flatnonzero(~np.isfinite(boxes).all(axis=1) | ~np.isfinite(scores)).tolist():
        raise UserError(
            f"{path}: detection {row + 1} needs a 'bbox' of four numbers and a 'score'."
        )
    _check_against(truth, path, Results(images, labels, boxes, scores), found, problems)
    if len(found) and (labels < 0).all():
        raise UserError(
            f"No category_id in {path} is one of the ground truth's: {some(truth.class_ids)}."
        )
    visible = is_visible(boxes, truth.sizes[images])
    checksums = [zlib.crc32(rle["counts"].encode()) for rle in rles] or np.zeros(len(found))
    again = repeated(np.column_stack([images, labels, boxes, scores, checksums]))
    kinds = {"of unknown categories": labels < 0, "that cover no pixel": ~visible}
    for what, rows in (*kinds.items(), ("that repeat another", again)):
        for row in np.flatnonzero(rows).tolist():
            problems.warn(f"Detections {what} are dropped", f"{path} detection {row + 1}")
    keep = visible & (labels >= 0) & ~again
    masks = Masks(list(compress(rles, keep)), have_boxes) if rles else None
    results = Results(images[keep], labels[keep], boxes[keep], scores[keep])
    return ResultsFile(results, masks, list(compress(found, keep)))


def with_shapes(detections: ResultsFile, truth: BoxSet, path: Path) -> list[Objects]:
    """Return each image's detections, with their keypoints and rotated boxes. The rotated box of a
    mask is left out."""
    results, _, records = detections
    skeletons = [*stated_skeletons(truth).values()]
    objects = Objects(from_xywh(results.boxes), results.labels, results.scores, truth.class_names)
    points: list[Keypoints | None] = [None] * len(records)
    rotated: list[RotatedBox | None] = [None] * len(records)
    for row, (record, label) in enumerate(zip(records, results.labels.tolist(), strict=True)):
        if record.get(KEYPOINTS) and (skeleton := skeletons[label]).names:
            numbers = _numbers(record, KEYPOINTS, 3 * len(skeleton.names), path)
            points[row] = Keypoints.predicted(skeleton, numbers.reshape(-1, 3))
        if record.get("rotated_box") and not record.get("segmentation"):
            rotated[row] = RotatedBox.of_numbers(_numbers(record, "rotated_box", 5, path))
    shapes: dict[str, Sequence[ObjectShape | None]] = {KEYPOINTS: points, ROTATED: rotated}
    for field in (field for field, own in shapes.items() if any(own)):
        objects = objects.with_shapes(field, shapes[field])
    order = np.argsort(results.images, kind="stable")
    starts = np.searchsorted(results.images[order], np.arange(1, len(truth)))
    return [objects[rows] for rows in np.split(order, starts)]


def _numbers(record: Document, key: str, count: int, path: Path) -> np.ndarray:
    numbers = float_column([record[key]], count)[0]
    if not np.isfinite(numbers).all():
        raise UserError(
            f"{path}: '{key}' must be {count} numbers, in image {record.get('image_id')}."
        )
    return numbers


def _box_of_points(numbers: object) -> Box | None:
    """COCO's results for keypoints need no box."""
    if not isinstance(numbers, list):
        return None
    return around([*zip(numbers[::3], numbers[1::3], strict=False)])


def _objects_hit(truth: BoxSet, images: np.ndarray, corners: np.ndarray) -> list[int]:
    """Return for each box the label of the object that it overlaps best, at IoU 0.5 or more; else
    -1."""
    hit = []
    for image, box in zip(images.tolist(), corners, strict=True):
        true = truth[image].without_crowds()
        fit = ious(true.boxes, box[None])[:, 0]
        hit.append(int(true.labels[fit.argmax()]) if fit.max(initial=0) >= 0.5 else -1)
    return hit


def _check_against(
    truth: BoxSet, path: Path, own: Results, found: list[Document], problems: Problems
) -> None:
    """Check the detections against the truth. The surest detections show whether the boxes and the
    ids are meant as the truth's."""
    rows = np.argsort(-own.scores, kind="stable")[:_SAMPLE]
    images = own.images[rows]
    boxes = own.boxes[rows].clip(-1e15, 1e15)
    hit = _objects_hit(truth, images, from_xywh(boxes))
    hits = sum(label >= 0 for label in hit)
    as_corners = sum(label >= 0 for label in _objects_hit(truth, images, boxes))
    doubt = doubt_format(own.boxes, truth.sizes[own.images]) if hits < len(rows) / 2 else None
    if doubt or as_corners > max(1.5 * hits, 1):
        kind = "normalised" if doubt and "normalised" in doubt else "like corners (x0, y0, x1, y1)"
        raise UserError(
            f"{path}: boxes look {kind}, but should be x, y, width, height in pixels. Convert them."
        )
    pairs = [
        (as_id(found[r].get("category_id")), truth.class_ids[k])
        for r, k in zip(rows, hit, strict=True)
        if k >= 0 and "category" not in found[r]
    ]
    shifts = Counter(a - b for a, b in pairs if isinstance(a, int) and isinstance(b, int))
    for shift, side in ((1, "above"), (-1, "below")):
        if shifts[shift] > max(0.7 * hits, 1):
            what = f"Category ids seem to be one {side} the ground truth's; if so, shift them"
            problems.warn(what, f"{path} has {some(sorted({str(a) for a, _ in pairs}))}")


def _path_endings(paths: list[str]) -> dict[str, int]:
    """Return `a/b/c`, `b/c` and `c` for each path, longest first; -1 for an ending that several
    have."""
    endings: dict[str, int] = {}
    for index, path in enumerate(paths):
        parts = path.replace("\\", "/").split("/")
        for start in range(len(parts)):
            ending = "/".join(parts[start:])
            endings[ending] = -1 if ending in endings else index
    return endings
