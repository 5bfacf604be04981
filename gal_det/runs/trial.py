"""Trying a planned start briefly, on training images alone."""

import numpy as np
import torch
from fvcore.common.config import CfgNode

from gal_det.config.layers import Layer, layered
from gal_det.data.layout import Data
from gal_det.data.splits import Splits
from gal_det.engine.evaluation import evaluate
from gal_det.engine.hardware import seed_step
from gal_det.engine.world import World
from gal_det.errors import unlogged
from gal_det.plan.choices import Trial, schedule_keys
from gal_det.runs.building import build_learner, build_timetable, prepare
from gal_det.runs.caching import bank_feed
from gal_det.runs.reuse import Reuse
from gal_det.runs.starting import starting_model
from gal_det.weights.sources import StartingWeights


def _sample(train: Data, trial: Trial) -> Splits:
    """The same for every start. A start that is not trained, or a small set, is scored on all."""
    order = np.random.default_rng(0).permutation(len(train))
    held = min(trial.scored, len(train) // 3)
    if held < 5:
        return Splits(train, None, train)
    learned, scored = (
        train.subset(np.sort(x)) for x in (order[held:][: trial.learned], order[:held])
    )
    return Splits(learned, None, scored)


def tried(
    cfg: CfgNode, trial: Trial, train: Data, weights: StartingWeights | None, device: torch.device
) -> tuple[str, float]:
    """The metric, and the figure that the planned config reaches. The run's seed and GAL have no
    part in it, so that the same data always gives the same choice."""
    keys = {**schedule_keys(max(trial.steps, 1)), "SEED": 0, "GAL.ENABLED": False}
    keys |= {"DATALOADER.VIEWS": min(cfg.DATALOADER.VIEWS, 1), "DATALOADER.BANKS": 1}
    keys |= {"MODEL.BACKBONE.DROPOUT": 0.0, "SOLVER.COMPILE": False}
    keys |= {"TEST.AMP": cfg.SOLVER.AMP.ENABLED}
    cfg, world, reuse = layered(cfg, Layer.REQUIRED, keys), World(device), Reuse(0)
    with unlogged(), torch.random.fork_rng(devices=[]):
        run = prepare(cfg, _sample(train, trial))
        model = starting_model(cfg, run, weights, device, reuse)
        learner = build_learner(cfg, run.adapter, model, world)
        feed = bank_feed(cfg, run, learner, reuse) if cfg.DATALOADER.VIEWS else run.train
        timetable = build_timetable(cfg, len(feed.data), 1)
        sampler = timetable.sampler(feed)
        for step, (order,) in enumerate(sampler.orders(range(trial.steps), 1, range(1))):
            seed_step(0, step, 0, device)
            batch = feed.load(order.indices, order.seeds).to(device)
            learner.step(step, [batch], batch.counts, timetable.schedule(step))
        results = evaluate(run.adapter, learner.evaluated, run.test, world).results
    return run.adapter.metric, results[run.adapter.metric] or 0.0
