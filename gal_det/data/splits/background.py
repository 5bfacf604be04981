"""`DATASETS.BACKGROUND`: folders of images that hold none of the classes."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from gal_det.data.images.box_checks import checked
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.files import is_image, pack_paths
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.reading.paths import walk
from gal_det.data.splits.identity import lots, marks_of
from gal_det.errors import UserError


def _images_in(folder: str) -> list[str]:
    path = Path(folder).expanduser()
    if not path.is_dir():
        raise UserError(f"DATASETS.BACKGROUND takes folders of images, and {folder} is no folder.")
    if not (files := [file for file in walk(path) if is_image(file)]):
        raise UserError(f"DATASETS.BACKGROUND: there is no image in {folder}.")
    return files


def read_background(
    folders: Sequence[str], labelled: Sequence[BoxSet], options: ReadOptions, problems: Problems
) -> BoxSet:
    """Return the folders' images, but for those that have objects in the `labelled` splits."""
    files = [*dict.fromkeys(file for folder in folders for file in _images_in(folder))]
    raw = BoxSet(
        files=pack_paths(files),
        image_ids=[f"background {number}" for number in range(1, len(files) + 1)],
        sizes=np.zeros((len(files), 2), np.int64),
        images=np.zeros(0, np.int64),
        boxes=np.zeros((0, 4)),
        labels=np.zeros(0, np.int64),
        crowd=np.zeros(0, bool),
        areas=np.zeros(0),
        class_names=[],
        class_ids=[],
        background=np.ones(len(files), bool),
    )
    data = checked(raw, str, "xywh", options, problems)
    marks = marks_of(data, ())
    with_objects = [marks_of(each, ())[np.unique(each.images)] for each in labelled]
    has_objects = np.isin(marks, np.concatenate(with_objects))
    for index in np.flatnonzero(has_objects).tolist():
        problems.warn("Background images that have labelled objects are left out", data.file(index))
    return replace(data, group_ids=marks).subset(np.flatnonzero(~has_objects))


def is_held_out(
    background: BoxSet, is_free: np.ndarray, fraction: float, seed: int, role: str
) -> np.ndarray:
    """Tell which of the free images are scored on. Each one's group decides. Of several groups, at
    least one is."""
    assert background.group_ids is not None
    drawn = np.where(is_free, lots(background.group_ids, seed, role), np.inf)
    is_first = np.isfinite(drawn) & (drawn == drawn.min(initial=np.inf))
    return (drawn < fraction) | (is_first & (len(np.unique(background.group_ids)) > 1))
