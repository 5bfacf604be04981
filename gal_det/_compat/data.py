"""Readers that nothing calls any more."""

from pathlib import Path

from gal_det.data.formats import yolo
from gal_det.data.problems import Problems


def read_description(path: Path) -> tuple[dict[int, str], dict[str, list[str]]]:
    """The class names and each split's images, from a `data.yaml`."""
    problems = Problems()
    names, splits, _ = yolo.describe(path, problems)
    problems.settle()
    return names or {}, splits
