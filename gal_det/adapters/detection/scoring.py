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


def _as_coco(
    truth: BoxSet, ids: np.ndarray, found: BoxSet | Results, **columns: np.ndarray
) -> COCO:
    """Annotations are numbered from 1 here, since COCO's scoring takes id 0 for "no match"."""
    columns = {
        "id": np.arange(1, len(found.labels) + 1),
        "image_id": ids[found.images],
        "category_id": found.labels + 1,
        "bbox": found.boxes,
        **columns,
    }
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return COCO(
        {
            "images": [{"id": key} for key in ids.tolist()],
            "categories": [{"id": key + 1} for key in range(len(truth.class_names))],
            "annotations": [dict(zip(columns, row, strict=True)) for row in rows],
        }
    )


def average_precision(truth: BoxSet, found: Results, limit: int = 100) -> Scores:
    """COCO's 12 figures, then `AP-<class>` for each class; in percent, and None where there is no
    such object. `limit` is the most detections of one class counted in an image."""
    # Equal scores are ranked by image id, so the ids' order has to be kept.
    order = sorted(range(len(truth)), key=lambda i: (isinstance(k := truth.image_ids[i], str), k))
    ids = np.argsort(order) + 1
    limits = [min(1, limit), min(10, limit), limit]
    with contextlib.redirect_stdout(io.StringIO()):
        scorer = COCOeval_faster(
            _as_coco(truth, ids, truth, area=truth.areas, iscrowd=truth.crowd.astype(int)),
            _as_coco(truth, ids, found, area=found.boxes[:, 2:].prod(axis=1), score=found.scores),
            "bbox",
            print_function=lambda *_: None,
        )
        scorer.params.maxDets = limits
        scorer.evaluate()
        scorer.accumulate()
    precision = np.asarray(scorer.eval["precision"])[..., -1]  # IoU, recall, class, size
    recall = np.asarray(scorer.eval["recall"])  # IoU, class, size, limit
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
