"""The COCO evaluator: average precision of boxes and of masks."""

import contextlib
import io
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from faster_coco_eval import COCO, COCOeval_faster
from tabulate import tabulate

from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.outline_column import OutlineColumn
from gal_det.data.images.outlines import area_of, box_as_outline, rle_of
from gal_det.data.images.results import Masks, Results
from gal_det.evaluation.results import Scores
from gal_det.reporting.class_table import class_table
from gal_det.structures.objects import Objects

CELLS_AT_ONCE = (
    100_000  # pairs of an image and a class that are scored at once; each takes a kilobyte
)


MASK = "mask_"  # before the name of each figure of the masks


class _Table(NamedTuple):
    """Objects as COCO's scoring takes them."""

    images: np.ndarray
    labels: np.ndarray
    columns: dict[str, np.ndarray]  # by COCO's names for them


def _as_coco(
    table: _Table, ids: np.ndarray, sizes: np.ndarray, images: np.ndarray, classes: np.ndarray
) -> COCO:
    """Return these images and classes as a COCO set. Ids are from 1 here, since COCO's scoring
    takes id 0 for "no match"."""
    rows = np.flatnonzero(np.isin(table.labels, classes))
    columns = {"image_id": ids[table.images], "category_id": table.labels + 1, **table.columns}
    columns = {"id": rows + 1, **{name: column[rows] for name, column in columns.items()}}
    notes = zip(*(column.tolist() for column in columns.values()), strict=True)
    listed = zip(ids[images].tolist(), sizes[images].tolist(), strict=True)
    return COCO(
        {
            "images": [{"id": key, "width": w, "height": h} for key, (w, h) in listed],
            "categories": [{"id": key + 1} for key in classes.tolist()],
            "annotations": [dict(zip(columns, note, strict=True)) for note in notes],
        }
    )


def _curves(
    tables: Sequence[_Table],
    ids: np.ndarray,
    sizes: np.ndarray,
    classes: np.ndarray,
    limits: list[int],
) -> tuple[np.ndarray, np.ndarray]:
    """Return precision by IoU, recall, class and size, and recall by IoU, class, size and limit.
    Only the images that have one of these classes, or a detection of one, take part."""
    true, own = (table.images[np.isin(table.labels, classes)] for table in tables)
    images = np.union1d(true, [*own, 0]).astype(int)
    with contextlib.redirect_stdout(io.StringIO()):
        scorer = COCOeval_faster(
            *(_as_coco(table, ids, sizes, images, classes) for table in tables),
            "segm" if "segmentation" in tables[0].columns else "bbox",
            print_function=lambda *_: None,
        )
        scorer.params.maxDets = limits
        scorer.evaluate()
        scorer.accumulate()
    return np.asarray(scorer.eval["precision"])[..., -1].copy(), np.asarray(scorer.eval["recall"])


def _true_table(truth: BoxSet) -> _Table:
    columns = {"bbox": truth.boxes, "area": truth.areas, "iscrowd": truth.crowd * 1}
    return _Table(truth.images, truth.labels, columns)


def _found_table(found: Results) -> _Table:
    areas = found.boxes[:, 2] * found.boxes[:, 3]
    columns = {"bbox": found.boxes, "area": areas, "score": found.scores}
    return _Table(found.images, found.labels, columns)


def _excusing(truth: BoxSet, found: Results) -> BoxSet:
    """Cover an image with a crowd region of each class that was found in it, and that it is not
    labelled for. Those detections are then neither right nor false."""
    if not truth.is_partly_labelled:
        return truth
    pairs = np.unique(np.column_stack([found.images, found.labels]), axis=0).astype(np.int64)
    unlabelled = lru_cache(1)(truth.unlabelled)
    images, labels = pairs[np.array([unlabelled(i)[k] for i, k in pairs.tolist()], bool)].T
    sizes = truth.sizes[images]
    added = {
        "images": images,
        "labels": labels,
        "boxes": np.hstack([np.zeros_like(sizes), sizes]),
        "areas": sizes.prod(axis=1),
        "crowd": np.ones(len(images), bool),
    }
    columns: dict[str, Any] = {k: np.concatenate([getattr(truth, k), x]) for k, x in added.items()}
    columns["extras"] = {}
    if truth.outlines:
        columns["outlines"] = OutlineColumn.joined(
            [truth.outlines, OutlineColumn.empty(len(sizes))]
        )
    return replace(truth, **columns).keep_boxes(np.argsort(columns["images"], kind="stable"))


def mask_precision(truth: BoxSet, found: Results, masks: Masks, limit: int = 100) -> Scores:
    """Return the figures of `average_precision` for the masks. A true object that has only a box is
    neither required, nor is a mask inside that box false."""
    truth = _excusing(truth, found)
    true = _true_table(truth)
    own = _found_table(found)
    rles = [
        rle_of(outline or box_as_outline(box), truth.size(index))
        for index in range(len(truth))
        for outline, box in zip(truth[index].each_outline(), truth[index].boxes, strict=True)
    ]
    true.columns["segmentation"] = np.array(rles, dtype=object)
    true.columns["iscrowd"] = (truth.crowd | ~truth.is_outlined) * 1
    own.columns["segmentation"] = np.array(masks.rles, dtype=object)
    if not masks.have_boxes:
        own.columns["area"] = np.array([area_of(rle) for rle in masks.rles])
    return {MASK + key: score for key, score in _figures(truth, (true, own), limit).items()}


def average_precision(truth: BoxSet, found: Results, limit: int = 100) -> Scores:
    """Return COCO's 12 figures, then `AP-<class>` for each class. They are in percent, and None
    where there is no such object. `limit` is the most detections of one class counted in an
    image."""
    truth = _excusing(truth, found)
    return _figures(truth, (_true_table(truth), _found_table(found)), limit)


def counted_by_ap(found: Objects, limit: int, least: float) -> Objects:
    """Keep the detections that score at least `least`, and each class's best `limit` of the others.
    AP counts no more than those, whatever the box refiner makes of the former."""
    is_kept = found.reach(least)
    for label in np.unique(found.labels):
        is_kept[np.flatnonzero(~is_kept & (found.labels == label))[:limit]] = True
    return found[is_kept]


def _figures(truth: BoxSet, tables: Sequence[_Table], limit: int) -> Scores:
    # Equal scores are ranked by image id, so the ids' order has to be kept.
    order = sorted(range(len(truth)), key=lambda i: (isinstance(k := truth.image_ids[i], str), k))
    ids = np.argsort(order) + 1
    limits = [min(1, limit), min(10, limit), limit]
    classes = np.arange(len(truth.class_names))
    size = max(CELLS_AT_ONCE // len(truth), 1)
    groups = (classes[start : start + size] for start in classes[::size])
    precisions, recalls = zip(
        *(_curves(tables, ids, truth.sizes, own, limits) for own in groups), strict=True
    )
    precision = np.concatenate(precisions, axis=2)
    recall = np.concatenate(recalls, axis=1)
    parts = {"AP": precision[..., 0], "AP50": precision[0, ..., 0], "AP75": precision[5, ..., 0]}
    parts |= {f"AP{size}": precision[..., i] for i, size in enumerate("sml", 1)}
    parts |= {f"AR{most}": recall[..., 0, i] for i, most in enumerate(limits)}
    parts |= {f"AR{size}": recall[..., i, -1] for i, size in enumerate("sml", 1)}
    parts |= {f"AP-{name}": precision[:, :, i, 0] for i, name in enumerate(truth.class_names)}
    return {
        key: 100 * float(values[values > -1].mean()) if (values > -1).any() else None
        for key, values in parts.items()
    }


def as_text(scores: Scores) -> str:
    of_masks = {key.removeprefix(MASK): x for key, x in scores.items() if key.startswith(MASK)}
    of_boxes = {key: x for key, x in scores.items() if not key.startswith(MASK)}
    texts = [_tables(of_boxes)] if of_boxes else []
    return "\n\n".join([*texts, "Masks:", _tables(of_masks)] if of_masks else texts)


def _tables(scores: Scores) -> str:
    overall = {key: value for key, value in scores.items() if not key.startswith("AP-")}
    classes = {key[3:]: value for key, value in scores.items() if key not in overall}
    summary = tabulate([list(overall.values())], list(overall), floatfmt=".2f", missingval="n/a")
    return f"{summary}\n\n{class_table(classes, 'AP')}"
