"""Timing a planned model on this machine: its training and its prediction."""

import logging
import math
import statistics
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from itertools import count
from typing import NamedTuple, cast

import numpy as np
import torch
from fvcore.common.config import CfgNode
from PIL import Image

from gal_det.adapters.detection.adapter import DetectionAdapter
from gal_det.adapters.detection.ensemble import Kept
from gal_det.adapters.feature_cache import FeatureCache
from gal_det.adapters.protocol import Dataset
from gal_det.builders import build
from gal_det.builders.build import RunData, adapter_for
from gal_det.builders.feature_cache import FrozenLayers, build_feature_cache
from gal_det.data.images.boxes import BoxSet
from gal_det.engine.evaluator import scored_batches
from gal_det.engine.learner import Learner
from gal_det.engine.progress import TrainSchedule
from gal_det.engine.sampling import load
from gal_det.engine.workers import worker_count
from gal_det.engine.world import World
from gal_det.errors import unlogged
from gal_det.pipeline.crops import PillowCrops
from gal_det.pipeline.networks import MAIN, channels_first
from gal_det.structures.geometry import Size

log = logging.getLogger(__name__)

_TIMING_SHARE = 0.05  # of the minutes, for which steps are timed
_LONGEST_TIMING_SECONDS = 30.0
_FEWEST_TIMED_STEPS = 4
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


def _step_seconds(
    learner: Learner, dataset: Dataset, schedule: TrainSchedule, seconds: float
) -> list[float]:
    """Take steps for about so many seconds, and return the time of each."""
    world = learner.world
    sampler = replace(schedule, cache_steps=0).sampler(dataset)
    mine = range(world.rank * schedule.accumulate, (world.rank + 1) * schedule.accumulate)
    orders = sampler.orders(range(10**6), world.size * schedule.accumulate, mine)
    times = [time.perf_counter()]
    workers = worker_count(schedule.workers, world)
    with closing(load(dataset, orders, workers, world.device)) as loaded:
        for step, parts in zip(count(), loaded):
            batches = [batch for _, batch in parts]
            figures = learner.step(step, batches, [1] * schedule.batch, schedule.lr(step))
            float(figures[0]["total_loss"])  # waits for the device
            times.append(time.perf_counter())
            if world.from_main(step + 1 >= _FEWEST_TIMED_STEPS and times[-1] - times[0] >= seconds):
                break
    return np.diff(times).tolist()


@torch.no_grad()
def _sample_seconds(learner: Learner, dataset: Dataset) -> float:
    """Time the scoring of a sample, which the ranks share."""
    every = scored_batches(learner.adapter, dataset, learner.world.device)
    thirds = (0, 1, 2) if len(every) > 3 else (0,)
    batches = [every[third * len(every) // 3] for third in thirds]
    start = time.perf_counter()
    for batch in batches:
        learner.adapter.infer(
            learner.model.eval(), dataset.load(batch, None).to(learner.world.device)
        )
    return (time.perf_counter() - start) / sum(map(len, batches)) / learner.world.size


def _small_cache(cfg: CfgNode, run: RunData, learner: Learner) -> tuple[FeatureCache, float]:
    """Return a cache of a few views that are computed already, and the seconds that one takes."""
    layers = FrozenLayers(cfg, run.adapter, learner.model, learner.precision)
    layers(run.train.load([0], [0]).inputs[0])  # the first pass chooses kernels
    cache = build_feature_cache(cfg, run.train, layers).of_first(cfg.SOLVER.IMS_PER_BATCH)
    started = time.perf_counter()
    cache.load(range(len(cache.data)), None)
    return cache, (time.perf_counter() - started) / len(cache.data)


class Speeds(NamedTuple):
    """In seconds."""

    step: float
    view: float
    scored_sample: float
    capacity: int  # the views that a cache has room for
    timed_steps: int


def speeds_of(
    learner: Learner, cfg: CfgNode, run: RunData, schedule: TrainSchedule, seconds: float
) -> Speeds:
    """Train for about so many seconds. The first half fills caches, and does not count."""
    cache, view = _small_cache(cfg, run, learner) if cfg.DATALOADER.VIEWS else (None, 0.0)
    steps = _step_seconds(learner, cache or run.train, schedule, seconds)
    step = statistics.mean(steps[(len(steps) + 1) // 2 :])
    scored = _sample_seconds(learner, run.test)
    return Speeds(step, view, scored, cache.capacity if cache else 0, len(steps))


def training_speeds(cfg: CfgNode, run: RunData, schedule: TrainSchedule, world: World) -> Speeds:
    with unlogged():
        learner = build.build_learner(cfg, run.adapter, run.adapter.build_model(), world)
    log.info("Timing a few steps, to fit the run into %g minutes", cfg.PLAN.MINUTES)
    seconds = min(_TIMING_SHARE * 60 * cfg.PLAN.MINUTES, _LONGEST_TIMING_SECONDS)
    return speeds_of(learner, cfg, run, schedule, seconds)
