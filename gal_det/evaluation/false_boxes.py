"""What a detector finds in images that hold none of its classes."""

import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from gal_det.data.images.boxes import BoxSet
from gal_det.evaluation.results import Evaluation, in_own_pixels
from gal_det.pipeline.detected import Detected
from gal_det.reporting import pictures
from gal_det.reporting.findings import Findings
from gal_det.reporting.pages import PageTable, Picture, Section
from gal_det.structures.objects import Objects

FALSE_BOXES = "false_boxes_per_image"  # a key of the results
_SHOWN_IMAGES, _PANEL = 8, 260
_NOTABLE_SHARE = 0.1  # of the images, that get a false box
_UNMEASURED = (
    "How often it finds something where there is nothing is unmeasured, since no test image is"
    " without objects. Give folders of such images as DATASETS.BACKGROUND."
)


def without_background(
    data: BoxSet, predictions: Sequence[Detected]
) -> tuple[BoxSet, list[Detected]]:
    """Return what AP is computed on, so that adding background does not change its meaning."""
    return data.without_background(), [*compress(predictions, ~data.is_background)]


def _false(
    data: BoxSet, predictions: Sequence[Detected], thresholds: np.ndarray, is_empty: np.ndarray
) -> tuple[BoxSet, list[Objects]]:
    """Return the empty images, and the boxes that each of them gets."""
    empty = data.subset(np.flatnonzero(is_empty))
    found = [x.above(thresholds) for x in in_own_pixels(empty, [*compress(predictions, is_empty)])]
    return empty, [x[~empty.unlabelled(k)[x.labels]] for k, x in enumerate(found)]


def with_false_boxes(
    evaluation: Evaluation, data: BoxSet, predictions: Sequence[Detected], thresholds: np.ndarray
) -> Evaluation:
    """Add the boxes that a background image gets, if the split has such images."""
    if not data.is_background.any():
        return evaluation
    _, false = _false(data, predictions, thresholds, data.is_background)
    mean = float(np.mean([len(objects) for objects in false]))
    text = f"{evaluation.text}\n\nOn {len(false)} background images: {mean:.2f} false boxes each."
    return replace(evaluation, results=evaluation.results | {FALSE_BOXES: mean}, text=text)


def _picture(data: BoxSet, index: int, false: Objects) -> Picture:
    image = pictures.fit(data.image(index), _PANEL)
    drawn = pictures.draw_objects(image, false, data.size(index))
    return Picture.of_image(drawn, os.path.basename(data.file(index)))


def with_background(
    findings: Findings, data: BoxSet, predictions: Sequence[Detected], thresholds: np.ndarray
) -> Findings:
    """Add the false boxes on the background, or else on the test images without a label."""
    has_none = np.bincount(data.images, minlength=len(data)) == 0
    is_empty = data.is_background if data.is_background.any() else has_none
    if not is_empty.any():
        return replace(findings, advice=[*findings.advice, _UNMEASURED])
    empty, false = _false(data, predictions, thresholds, is_empty)
    counts = np.array([len(objects) for objects in false])
    share = (counts > 0).mean()
    row = [f"{len(empty):,}", f"{share:.0%}", f"{counts.mean():.2f}"]
    table = PageTable(["images", "with a false box", "false boxes per image"], [row])
    surest = np.argsort([-objects.confidence.max(initial=0) for objects in false], kind="stable")
    shown = [_picture(empty, k, false[k]) for k in surest[:_SHOWN_IMAGES].tolist() if counts[k]]
    text = "These images hold none of the classes, and were not trained on."
    sections = [*findings.sections, Section("Where there is nothing", text, table, shown)]
    advice = list(findings.advice)
    if share > _NOTABLE_SHARE:
        advice.append(
            f"It finds something in {share:.0%} of the {len(empty):,} images that hold nothing. Add"
            " more images like the worst of them to DATASETS.BACKGROUND."
        )
    return replace(findings, advice=advice, sections=sections)
