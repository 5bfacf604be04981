"""The few labelled images that improve a model which was not trained on them."""

import logging
import os
from pathlib import Path

import numpy as np

from gal_det.data.images.boxes import BoxSet
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.splits.loading import read_whole
from gal_det.errors import UserError
from gal_det.reporting.pictures import spread

log = logging.getLogger(__name__)

_MOST = 32  # with more, training a detector is the better use


def read_examples(entry: str | Path) -> BoxSet:
    """Read a set's training split, so that its other splits stay fit for testing."""
    problems = Problems()
    data = read_whole(os.fspath(entry), ReadOptions(), problems)[1].get("train")
    problems.settle()
    if not isinstance(data, BoxSet) or not data.objects_per_image().any():
        raise UserError(f"The examples must be images with boxes, and {entry} has none.")
    if len(data) > _MOST:
        log.info("Taking %d of the %s examples", _MOST, f"{len(data):,}")
    return data.subset(np.array(spread(len(data), _MOST)))
