"""Timing a planned detector's prediction on one core of this machine, with random weights."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
import torch
from fvcore.common.config import CfgNode
from PIL import Image

from gal_det.adapters.detection.adapter import DetectionAdapter
from gal_det.adapters.detection.ensemble import Kept
from gal_det.builders.build import adapter_for
from gal_det.data.images.boxes import BoxSet
from gal_det.errors import unlogged
from gal_det.pipeline.crops import PillowCrops
from gal_det.pipeline.networks import MAIN, channels_first
from gal_det.structures.geometry import Size

_ROUNDS = 4  # the quickest counts, since the first chooses kernels and others may be disturbed
_TIMED_CROPS = 8


class Timing(NamedTuple):
    """Of an image of the training split's median size."""

    input_size: Size
    inputs: int  # its tiles, or 1
    detector_ms: float
    crop_ms: float  # of one look at one box; 0 without a second look

    @property
    def side(self) -> float:
        """Return the root of all the pixels that the detector gets."""
        return math.sqrt(math.prod(self.input_size) * self.inputs)


@torch.no_grad()
def _milliseconds(work: Callable[[], object]) -> float:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    times = []
    try:
        for _ in range(_ROUNDS):
            started = time.thread_time()
            work()
            times.append(time.thread_time() - started)
    finally:
        torch.set_num_threads(threads)
    return 1000 * min(times)


def prediction_timing(cfg: CfgNode, train: BoxSet, kept: Kept | None = None) -> Timing:
    with unlogged(), torch.random.fork_rng(devices=[]):
        adapter = cast(DetectionAdapter, adapter_for(cfg, train, kept))
        networks = adapter.networks(adapter.build_model().eval(), are_many=True)
    how = adapter.preprocessing
    size = train.size(int(np.argsort(train.sizes.prod(axis=1))[len(train) // 2]))
    width, height = input_size = how.only_size or how.input_size(size)
    pixels = channels_first(np.zeros((1, height, width, 3), np.uint8))
    inputs = how.inputs_of(size)
    detector_ms = inputs * _milliseconds(lambda: networks[MAIN](pixels))
    if not how.refiner:
        return Timing(input_size, inputs, detector_ms, 0.0)
    side = how.refiner.size
    source = PillowCrops([Image.new("RGB", (2 * side, 2 * side))] * _TIMED_CROPS)
    windows = np.tile([0.0, 0.0, 2 * side, 2 * side], (_TIMED_CROPS, 1))
    refine = networks[how.refiner.name]
    crops_ms = _milliseconds(lambda: refine(source.crops(windows, side)))
    return Timing(input_size, inputs, detector_ms, crops_ms / _TIMED_CROPS)
