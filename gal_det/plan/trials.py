"""Trying a planned start briefly, within the training split."""

import math
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from fvcore.common.config import CfgNode

from gal_det.adapters.detection.roi_heads import without_roi_heads
from gal_det.adapters.feature_cache import FeatureCache
from gal_det.builders.build import RunData, build_learner, build_schedule, prepare
from gal_det.builders.feature_cache import FrozenLayers, build_feature_cache
from gal_det.builders.init_weights import Mixes, build_initial_model, class_mixes
from gal_det.checkpoint.sources import StartingWeights
from gal_det.config.layers import Layer, layered
from gal_det.data.discovery.layout import Data
from gal_det.data.images.boxes import BoxSet
from gal_det.data.splits.group_ids import shuffled_by_group
from gal_det.data.splits.sources import Splits
from gal_det.engine.console import telling
from gal_det.engine.eta import Filling
from gal_det.engine.evaluator import evaluate
from gal_det.engine.hardware import seed_step
from gal_det.engine.learner import Learner
from gal_det.engine.world import World
from gal_det.errors import StoppedError, some, unlogged
from gal_det.memory import naming_lack_of_memory
from gal_det.plan.context import Planned
from gal_det.plan.memory_budget import within_memory
from gal_det.recipes.choices import Trial, schedule_keys

_FEWEST = 5  # samples, to learn from or to score on


class OverdueError(Exception):
    """A trial's time was up before it had a figure."""


class LookAlikeError(Exception):
    """Some classes resemble the same class of the starting weights. Its text names them."""


def _check_look_alikes(mixes: Mixes, names: Sequence[str]) -> None:
    by_nearest = defaultdict(list)
    for label, mix in mixes.items():
        by_nearest[int(mix.argmax())].append(names[label])
    if alike := next((own for own in by_nearest.values() if len(own) > 1), None):
        raise LookAlikeError(some(alike))


def _sample(train: Data, trial: Trial) -> Splits:
    """Choose the same samples for every start. Those that are scored are not learned, and are of
    other groups if there are enough of those."""
    if isinstance(train, BoxSet):
        train = replace(train, set_aside=None)
    held = min(trial.scored, len(train) // 3)
    if held < _FEWEST:  # only a start that takes no step is tried on so few
        return Splits(train, None, train)
    order, turns = shuffled_by_group(train.group_ids, len(train))
    others = order[turns > turns[held - 1]]
    if len(others) < _FEWEST:
        others = order[held:]
    learned = np.sort(others[: trial.learned])
    scored = np.sort(order[:held])
    return Splits(train.subset(learned), None, train.subset(scored))


def _config(cfg: CfgNode, trial: Trial, ranks: int) -> CfgNode:
    """Leave the run's seed and GAL out of the trial, so the same data gives the same choice."""
    keys = schedule_keys(max(trial.steps, 1)) | {
        "SEED": 0,
        "GAL.ENABLED": False,
        **without_roi_heads(),
        "DATALOADER.VIEWS": min(cfg.DATALOADER.VIEWS, 1),
        "DATALOADER.BANKS": 1,
        "MODEL.BACKBONE.DROPOUT": 0.0,
        "SOLVER.COMPILE": False,
        "SOLVER.CUDA_GRAPHS": False,
        "TEST.AMP": cfg.SOLVER.AMP.ENABLED,
    }
    if cfg.SOLVER.ACCUMULATE > 1:  # this one process also does the other ranks' passes
        keys["SOLVER.ACCUMULATE"] = cfg.SOLVER.ACCUMULATE * ranks
    return layered(cfg, Layer.REQUIRED, keys)


def _train(cfg: CfgNode, run: RunData, learner: Learner, steps: int, deadline: float) -> None:
    device = learner.world.device
    dataset = run.train
    if cfg.DATALOADER.VIEWS:
        layers = FrozenLayers(cfg, run.adapter, learner.model, learner.precision)
        dataset = build_feature_cache(cfg, dataset, layers)
    schedule = build_schedule(cfg, len(dataset.data), 1)
    passes = schedule.accumulate
    orders_of = partial(schedule.sampler(dataset).orders, parts=passes, mine=range(passes))
    filling = Filling(dataset, steps, orders_of) if isinstance(dataset, FeatureCache) else None
    all_orders = telling("Training the trial", orders_of(range(steps)), steps, filling)
    for step, orders in enumerate(all_orders):
        if time.perf_counter() > deadline:
            raise OverdueError
        seed_step(0, step, 0, device)
        batches = [dataset.load(order.indices, order.seeds).to(device) for order in orders]
        counts = [count for batch in batches for count in batch.counts]
        learner.step(step, batches, counts, schedule.lr(step))


def tried(
    cfg: CfgNode,
    trial: Trial,
    train: Data,
    weights: StartingWeights | None,
    device: torch.device,
    ranks: int = 1,
    deadline: float = math.inf,
) -> tuple[str, float]:
    """Return the metric, and the figure that the planned config reaches in the trial.

    It raises `OverdueError` once `perf_counter` passes the `deadline`, `NoMemoryError` if the
    model does not fit, and `LookAlikeError` as the trial says.
    """
    cfg = _config(cfg, trial, ranks)
    world = World(device)
    with naming_lack_of_memory(), torch.random.fork_rng(devices=[]):
        with unlogged():
            run = prepare(cfg, _sample(train, trial))
            if device.type == "cuda" and trial.steps:
                cfg = within_memory(Planned(cfg, weights), run, world, 1).cfg
            mixes = class_mixes(cfg, run, weights, device)
            if trial.refuses_look_alikes:
                _check_look_alikes(mixes, run.adapter.facts["class_names"])
            model = build_initial_model(cfg, run, weights, mixes)
            learner = build_learner(cfg, run.adapter, model, world)
        _train(cfg, run, learner, trial.steps, deadline)

        def is_overdue() -> bool:
            return time.perf_counter() > deadline

        try:
            scored = evaluate(run.adapter, learner.evaluated, run.test, world, signalled=is_overdue)
        except StoppedError:
            raise OverdueError from None
    return run.adapter.metric, scored.results[run.adapter.metric] or 0.0
