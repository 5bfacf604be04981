"""Readers that nothing calls any more."""

from pathlib import Path

import numpy as np

from gal_det.data.formats import yolo
from gal_det.data.images.box_checks import measured_images
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.results import Results, read_detections
from gal_det.data.problems import Problems, ReadOptions


def read_description(path: Path) -> tuple[dict[int, str], dict[str, list[str]]]:
    """The class names and each split's images, from a `data.yaml`."""
    problems = Problems()
    names, splits, *_ = yolo.describe(path, problems)
    problems.settle()
    return names or {}, splits


def measure_images(
    data: BoxSet, options: ReadOptions, problems: Problems
) -> tuple[np.ndarray, np.ndarray]:
    return measured_images(data, options, problems)[:2]


def read_results(path: Path, truth: BoxSet, problems: Problems) -> Results:
    return read_detections(path, truth, problems)[0]
