"""COCO's average precision."""

import contextlib
import io

import numpy as np
from faster_coco_eval import COCO, COCOeval_faster
from tabulate import tabulate

from gal_det.adapters.protocol import Scores
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.results import Results
from gal_det.reporting.class_table import class_table

_CELLS = 100_000  # pairs of an image and a class that are scored at once; each takes a kilobyte


def _as_coco(
    images: np.ndarray, classes: np.ndarray, rows: np.ndarray, **columns: np.ndarray
) -> COCO:
    """Return these rows as a COCO set. Ids are from 1 here, since COCO's scoring takes id 0 for "no
    match"."""
    columns = {"id": rows + 1, **{name: column[rows] for name, column in columns.items()}}
    notes = zip(*(column.tolist() for column in columns.values()), strict=True)
    return COCO(
        {
            "images": [{"id": key} for key in images.tolist()],
            "categories": [{"id": key + 1} for key in classes.tolist()],
            "annotations": [dict(zip(columns, note, strict=True)) for note in notes],
        }
    )


def _curves(
    truth: BoxSet, found: Results, ids: np.ndarray, classes: np.ndarray, limits: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return precision by IoU, recall, class and size, and recall by IoU, class, size and limit.
    Only the images that have one of these classes, or a detection of one, take part."""
    true, own = (np.flatnonzero(np.isin(each.labels, classes)) for each in (truth, found))
    images = ids[np.union1d(truth.images[true], [*found.images[own], 0]).astype(int)]
    shared = [
        {"image_id": ids[x.images], "category_id": x.labels + 1, "bbox": x.boxes}
        for x in (truth, found)
    ]
    areas = found.boxes[:, 2] * found.boxes[:, 3]
    with contextlib.redirect_stdout(io.StringIO()):
        scorer = COCOeval_faster(
            _as_coco(images, classes, true, **shared[0], area=truth.areas, iscrowd=truth.crowd * 1),
            _as_coco(images, classes, own, **shared[1], area=areas, score=found.scores),
            "bbox",
            print_function=lambda *_: None,
        )
        scorer.params.maxDets = limits
        scorer.evaluate()
        scorer.accumulate()
    return np.asarray(scorer.eval["precision"])[..., -1].copy(), np.asarray(scorer.eval["recall"])


def average_precision(truth: BoxSet, found: Results, limit: int = 100) -> Scores:
    """Return COCO's 12 figures, then `AP-<class>` for each class. They are in percent, and None
    where there is no such object. `limit` is the most detections of one class counted in an
    image."""
    # Equal scores are ranked by image id, so the ids' order has to be kept.
    order = sorted(range(len(truth)), key=lambda i: (isinstance(k := truth.image_ids[i], str), k))
    ids = np.argsort(order) + 1
    limits = [min(1, limit), min(10, limit), limit]
    classes = np.arange(len(truth.class_names))
    size = max(_CELLS // len(truth), 1)
    groups = (classes[start : start + size] for start in classes[::size])
    precisions, recalls = zip(
        *(_curves(truth, found, ids, own, limits) for own in groups), strict=True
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
    overall = {key: value for key, value in scores.items() if not key.startswith("AP-")}
    classes = {key[3:]: value for key, value in scores.items() if key not in overall}
    summary = tabulate([list(overall.values())], list(overall), floatfmt=".2f", missingval="n/a")
    return f"{summary}\n\n{class_table(classes, 'AP')}"
