"""Scoring keypoints: AP by object keypoint similarity (OKS), and each point's error in pixels."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.skeletons import posed_boxes
from gal_det.evaluation.matching import LEAST_IOUS, assign
from gal_det.evaluation.overlap_ap import overlap_ap
from gal_det.evaluation.results import Evaluation
from gal_det.structures.geometry import areas, grown, ious
from gal_det.structures.keypoints import KEYPOINTS, Keypoints
from gal_det.structures.objects import Objects

PREFIX = "keypoint_"
_COUNTED = 20  # detections of a class in an image, as in COCO
_BOX_SHARE = 0.53  # of its box, that Ultralytics takes for an object's area
# COCO's σ for the nose, and for both eyes, ears, shoulders, elbows, wrists, hips, knees and ankles.
_SIGMAS_OF_PEOPLE = np.repeat([26, 25, 35, 79, 72, 62, 107, 87, 89], [1] + [2] * 8) / 1000


def _sigmas(count: int) -> np.ndarray:
    return _SIGMAS_OF_PEOPLE if count == len(_SIGMAS_OF_PEOPLE) else np.full(count, 1 / count)


def _similarity(found: Keypoints, true: Keypoints | None, box: np.ndarray, area: float) -> float:
    """Return the OKS. Without labelled points, the distance from the surroundings counts."""
    if true and true.is_labelled.any():
        is_known = np.isin(true.names, found.names)
        gaps = found.under(true.skeleton).points - true.points
        counts = true.is_labelled
    else:
        low, high = grown(box, 1.0).reshape(2, 2)
        gaps = found.points - found.points.clip(low, high)
        is_known = counts = np.ones(len(gaps), bool)
    errors = np.square(gaps).sum(axis=1) / (8 * _sigmas(len(gaps)) ** 2 * (area + np.spacing(1)))
    return float((np.exp(-errors) * is_known)[counts].mean())


def _overlaps(
    uses_stated: bool, found: Objects, true: Objects, stated: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    labelled = true.shapes(KEYPOINTS)
    sizes = stated if uses_stated else _BOX_SHARE * areas(true.boxes)
    objects = [*zip(labelled, true.boxes, sizes, strict=True)]
    fit = [_similarity(own, *each) for own in found.shapes(KEYPOINTS) for each in objects]
    is_ignored = np.array([not (each and each.is_labelled.any()) for each in labelled], bool)
    return np.reshape(fit, (len(found), len(true))), is_ignored


class PointError(NamedTuple):
    name: str
    pixels: float
    swapped_with: str | None  # another point, if each lies nearer to the other's place


def _errors_of(found: Keypoints, true: Keypoints) -> Iterator[PointError]:
    rows = np.flatnonzero(true.is_labelled & np.isin(true.names, found.names))
    predicted = found.under(true.skeleton).points[rows]
    distances = np.linalg.norm(predicted[:, None] - true.points[rows], axis=2)
    nearest = distances.argmin(axis=1) if len(rows) else rows
    for own, other in enumerate(nearest.tolist()):
        is_swap = other != own and nearest[other] == own
        twin = true.names[rows[other]] if is_swap else None
        yield PointError(true.names[rows[own]], float(distances[own, own]), twin)


def point_errors(truth: BoxSet, found: Sequence[Objects]) -> list[PointError]:
    """Return the error of each labelled point whose object was found, at a box IoU of a half."""
    errors: list[PointError] = []
    for index, detected in enumerate(found):
        true = truth[index].without_crowds()
        own = detected.best_first()
        fit = ious(own.boxes, true.boxes) * (own.labels[:, None] == true.labels)
        for points, row in zip(
            own.shapes(KEYPOINTS), assign(fit, LEAST_IOUS[:1])[:, 0], strict=True
        ):
            if row >= 0 and points and (labelled := true.shapes(KEYPOINTS)[row]):
                errors += _errors_of(points, labelled)
    return errors


def _has_cocos_areas(truth: BoxSet) -> bool:
    """Tell whether the objects are COCO's people, with the areas of their masks."""
    counts = {len(each.names) for each in filter(None, truth.shapes(KEYPOINTS))}
    are_boxes = np.isclose(truth.areas, truth.boxes[:, 2:].prod(axis=1), rtol=0.02).mean() > 0.5
    return counts == {len(_SIGMAS_OF_PEOPLE)} and not are_boxes


def score_keypoints(truth: BoxSet, found: Sequence[Objects]) -> Evaluation | None:
    """Score the detections that have points, if the labels have some too."""
    if not (any(KEYPOINTS in (x.extras or {}) for x in found) and posed_boxes(truth).any()):
        return None
    truth = truth.without_outlines()
    found = [each.having(KEYPOINTS) for each in found]
    is_coco = _has_cocos_areas(truth)
    scores = overlap_ap(truth, found, partial(_overlaps, is_coco), _COUNTED, PREFIX)
    by_box = (
        overlap_ap(truth, found, partial(_overlaps, False), _COUNTED, PREFIX) if is_coco else scores
    )
    scores[f"{PREFIX}AP_ultralytics"] = by_box[f"{PREFIX}AP"]
    errors = [each.pixels for each in point_errors(truth, found)]
    scores[f"{PREFIX}error"] = float(np.median(errors)) if errors else None
    ap, ap50 = (scores[PREFIX + name] or 0.0 for name in ("AP", "AP50"))
    text = f"Keypoints: AP {ap:.2f}, AP50 {ap50:.2f}."
    return Evaluation(
        scores,
        None,
        text + (f" The median error is {np.median(errors):.1f} pixels." if errors else ""),
    )
