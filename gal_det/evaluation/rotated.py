"""Scoring rotated boxes: by their exact IoU, and by the Gaussians that Ultralytics compares."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import shapely

from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.rectangles import rectangles_of
from gal_det.evaluation.overlap_ap import overlap_ap
from gal_det.evaluation.results import Evaluation
from gal_det.structures.objects import Objects
from gal_det.structures.rotated import ROTATED

PREFIX = "rotated_"


def polygon_ious(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the (n, m) IoUs of (n, 4, 2) and (m, 4, 2) corners."""
    first = shapely.polygons(a)
    second = shapely.polygons(b)
    shared = np.zeros((len(a), len(b)))
    rows, columns = shapely.STRtree(second).query(first)
    shared[rows, columns] = shapely.area(shapely.intersection(first[rows], second[columns]))
    return shared / (shapely.area(first)[:, None] + shapely.area(second) - shared).clip(min=1e-12)


def _covariances(corners: np.ndarray) -> np.ndarray:
    """Return those of points that are spread evenly over the boxes."""
    sides = np.diff(corners[:, :3], axis=1)
    return sides.mT @ sides / 12 + 1e-9 * np.eye(2)


def gaussian_ious(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return ProbIoU (Llerena and others, 2021): one less two Gaussians' Hellinger distance."""
    first = _covariances(a)[:, None]
    second = _covariances(b)
    mean = (first + second) / 2
    gaps = (a.mean(axis=1)[:, None] - b.mean(axis=1))[..., None]
    apart = (gaps.mT @ np.linalg.solve(mean, gaps))[..., 0, 0] / 8
    own = np.sqrt(np.linalg.det(first) * np.linalg.det(second))
    bhattacharyya = apart + np.log(np.linalg.det(mean) / own) / 2
    return 1 - np.sqrt(-np.expm1(-bhattacharyya.clip(min=0)))


def _overlaps(
    ious: Callable[[np.ndarray, np.ndarray], np.ndarray], found: Objects, true: Objects, _: object
) -> tuple[np.ndarray, np.ndarray]:
    corners = np.reshape([each.corners for each in found.shapes(ROTATED)], (-1, 4, 2))
    return ious(corners, rectangles_of(true)), np.zeros(len(true), bool)


def score_rotated(truth: BoxSet, found: Sequence[Objects], limit: int) -> Evaluation | None:
    """Score the detections that have a rotated box, if the labels have outlines."""
    if not (any(ROTATED in (x.extras or {}) for x in found) and truth.is_outlined.any()):
        return None
    found = [each.having(ROTATED) for each in found]
    scores = overlap_ap(truth, found, partial(_overlaps, polygon_ious), limit, PREFIX)
    gaussian = overlap_ap(truth, found, partial(_overlaps, gaussian_ious), limit, "")
    scores |= {f"{PREFIX}{name}_gaussian": gaussian[name] for name in ("AP", "AP50")}
    ap, ap50, kinder = (scores[PREFIX + name] or 0.0 for name in ("AP", "AP50", "AP_gaussian"))
    text = (
        f"Rotated boxes: AP {ap:.2f}, AP50 {ap50:.2f}. By Ultralytics' measure, AP is {kinder:.2f}."
    )
    return Evaluation(scores, None, text)
