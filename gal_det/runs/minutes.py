"""`--minutes`: timing a few steps of a model that is then thrown away, to set the run's length."""

import logging
import statistics
import time
from contextlib import closing
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import torch
from fvcore.common.config import CfgNode

from gal_det.adapters.bank import Bank
from gal_det.adapters.protocol import Feed
from gal_det.config.layers import Layer, layered
from gal_det.config.values import Value
from gal_det.engine.learner import Learner
from gal_det.engine.loop import Timetable
from gal_det.engine.sampling import load
from gal_det.engine.world import World
from gal_det.errors import UserError, unlogged
from gal_det.plan.choices import schedule_keys
from gal_det.runs import building
from gal_det.runs.building import Prepared
from gal_det.runs.caching import bank_feed
from gal_det.runs.reuse import Reuse

log = logging.getLogger(__name__)

FITTED_KEYS = (*schedule_keys(1), "SOLVER.STEPS")
_LONGEST_TRIAL = 30.0  # seconds
_BANK_SHARE = 0.65  # of the time to train, at most
_CLOSING = 3.0  # seconds for pictures and checkpoints


def _step_seconds(learner: Learner, feed: Feed, timetable: Timetable, seconds: float) -> float:
    """The first half of the trial is left out: it fills caches and chooses kernels."""
    world = learner.world
    sampler = replace(timetable, bank_steps=0).sampler(feed)
    mine = range(world.rank * timetable.accumulate, (world.rank + 1) * timetable.accumulate)
    orders = sampler.orders(range(10**6), world.size * timetable.accumulate, mine)
    times = [time.perf_counter()]
    with closing(load(feed, orders, timetable.workers, world.device)) as loaded:
        for step, parts in zip(count(), loaded):
            batches = [batch for _, batch in parts]
            figures = learner.step(step, batches, [1] * timetable.batch, 0.0)
            float(figures[0]["total_loss"])  # waits for the device
            times.append(time.perf_counter())
            if world.from_main(step >= 3 and times[-1] - times[0] >= seconds):
                break
    half = len(times) // 2
    return statistics.mean(b - a for a, b in zip(times[half:-1], times[half + 1 :], strict=True))


@torch.no_grad()
def _sample_seconds(learner: Learner, feed: Feed) -> float:
    """Of evaluation, which the ranks share."""
    size, samples = learner.adapter.test_batch, len(feed.data)
    firsts = (0, samples // 3, 2 * samples // 3) if samples > 3 * size else (0,)
    batches = [range(first, min(first + size, samples)) for first in firsts]
    start = time.perf_counter()
    for batch in batches:
        learner.adapter.infer(learner.model.eval(), feed.load(batch, None).to(learner.world.device))
    return (time.perf_counter() - start) / sum(map(len, batches)) / learner.world.size


def _small_bank(cfg: CfgNode, run: Prepared, learner: Learner) -> tuple[Bank, float]:
    """One of a few views that are computed already, and the seconds that a view takes."""
    bank = bank_feed(cfg, run, learner, Reuse(0)).of_first(cfg.SOLVER.IMS_PER_BATCH)
    started = time.perf_counter()
    bank.load(range(len(bank.data)), None)
    return bank, (time.perf_counter() - started) / len(bank.data)


class _Fit(NamedTuple):
    steps: int
    views: int = 0
    banks: int = 1


def _fit_with_bank(
    cfg: CfgNode, bank: Bank, images: int, view: float, batch: float, step: float, left: float
) -> _Fit:
    """Into the seconds `left`, where a `view` and a `step` of `batch` views take so many. A plan's
    bank is cut to what is affordable, as this machine may be slower than the plan reckoned."""
    views, banks = cfg.DATALOADER.VIEWS, cfg.DATALOADER.BANKS
    if cfg.PLAN.REASONS and not {"DATALOADER.VIEWS", "DATALOADER.BANKS"} & set(cfg.PLAN.KEEP):
        affordable = _BANK_SHARE * left / (view * images)
        views = min(views, max(int(affordable), 1))
        banks = min(banks, max(int(affordable / views), 1))
    # Views with no room are computed at every draw, and a short run ends before it has drawn all.
    kept, fresh = min(bank.capacity / views / images, 1), view * batch
    steps = (left - kept * views * banks * view * images) / (step + (1 - kept) * fresh)
    return _Fit(int(max(steps, left / (step + fresh))), views, banks)


def _keys(cfg: CfgNode, timetable: Timetable, steps: int, planned: bool) -> dict[str, Value]:
    """A config's own schedule keeps its shape."""
    if planned:
        kept = {*cfg.PLAN.KEEP, *(() if timetable.eval_period else ["TEST.EVAL_PERIOD"])}
        keys = {key: value for key, value in schedule_keys(steps).items() if key not in kept}
        return keys | {"SOLVER.MAX_ITER": steps}
    share = steps / timetable.schedule.steps
    return {
        "SOLVER.MAX_ITER": steps,
        "SOLVER.STEPS": tuple(round(step * share) for step in timetable.schedule.milestones),
        "SOLVER.WARMUP_ITERS": round(timetable.schedule.warmup * min(share, 1)),
        "SOLVER.WARMUP_EPOCHS": 0.0,
    }


def with_minutes(cfg: CfgNode, run: Prepared, world: World, started: float) -> CfgNode:
    """If the config asks for it. `started` is the `perf_counter` at which the minutes began."""
    minutes, planned = cfg.PLAN.MINUTES, bool(cfg.PLAN.REASONS)
    if not minutes:
        return cfg
    if cfg.DATALOADER.CACHE_FEATURES:
        raise UserError("--minutes cannot time DATALOADER.CACHE_FEATURES. Set SOLVER.MAX_ITER.")
    timetable = building.build_timetable(cfg, len(run.train.data), world.size)
    with unlogged():
        learner = building.build_learner(cfg, run.adapter, run.adapter.build_model(), world)
    feed, view = _small_bank(cfg, run, learner) if cfg.DATALOADER.VIEWS else (run.train, 0.0)
    step = _step_seconds(learner, feed, timetable, min(0.05 * 60 * minutes, _LONGEST_TRIAL))
    sample = _sample_seconds(learner, run.test)
    review = sample * len((run.val or run.test).data)
    runs = cfg.DATASETS.FOLDS + 1
    left = (60 * minutes - (time.perf_counter() - started)) / runs - _CLOSING
    left -= (review + sample * len(run.test.data)) / runs
    if planned and timetable.eval_period and "TEST.EVAL_PERIOD" not in cfg.PLAN.KEEP:
        left, each = left - 2 * review, step
    else:
        each = step + (review / timetable.eval_period if timetable.eval_period else 0)
    fit = _Fit(int(left / each), banks=cfg.DATALOADER.BANKS)
    if isinstance(feed, Bank):
        batch = timetable.batch / world.size
        fit = _fit_with_bank(cfg, feed, len(run.train.data), view, batch, each, left)
    steps, views, banks, step = world.from_main((*fit, step))
    if steps < 1:
        raise UserError(
            f"--minutes {minutes:g} leaves no time to train: starting and evaluating alone take"
            f" about {(60 * minutes - left) / 60:.2f} here. Give more."
        )
    reason = f"length: {steps:,} steps, which take {minutes:g} minutes here at {step:.3g} s each"
    others = [line for line in cfg.PLAN.REASONS if not line.startswith("length:")]
    if (views, banks) != (cfg.DATALOADER.VIEWS, cfg.DATALOADER.BANKS):
        cut = f"bank: {views * banks} augmented views of each image, as there is no time for more"
        others = [cut if line.startswith("bank:") else line for line in others]
    if not planned:
        log.info("%s", reason.capitalize())
    done = {"PLAN.MINUTES": 0.0, "PLAN.REASONS": (*others, reason) if planned else ()}
    done |= {"DATALOADER.VIEWS": views, "DATALOADER.BANKS": banks}
    return layered(cfg, Layer.REQUIRED, _keys(cfg, timetable, steps, planned) | done)
