"""`--minutes`: timing a few steps of a model that is then thrown away, to set the run's length."""

import logging
import math
import statistics
import time
from contextlib import closing
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import torch
from fvcore.common.config import CfgNode

from gal_det.adapters.bank import Bank
from gal_det.adapters.protocol import Feed, Tunable
from gal_det.config.layers import Layer, layered
from gal_det.config.values import Value
from gal_det.engine.evaluation import scored_batches
from gal_det.engine.learner import Learner
from gal_det.engine.loop import Timetable
from gal_det.engine.sampling import load
from gal_det.engine.workers import worker_count
from gal_det.engine.world import World
from gal_det.errors import UserError, unlogged
from gal_det.plan.choices import USEFUL_STEPS, schedule_keys
from gal_det.plan.reasons import Reason, amended, views_in_words
from gal_det.runs import building
from gal_det.runs.building import Prepared
from gal_det.runs.frozen_feeds import FrozenLayers, view_bank

log = logging.getLogger(__name__)

FITTED_KEYS = (*schedule_keys(1), "SOLVER.STEPS")
_TIMING_SHARE = 0.05  # of the minutes, for which steps are timed
_LONGEST_TIMING_SECONDS = 30.0
_FEWEST_TIMED_STEPS = 4
_BANK_SHARE = 0.65  # of the time to train, at most
_CLOSING_SECONDS = 3.0  # for pictures and checkpoints
_PLANNED_REVIEWS = 2  # before the final one
_SPARE = 1.25  # times the least minutes are advised, as trials and timing grow with the minutes


def _step_seconds(learner: Learner, feed: Feed, timetable: Timetable, seconds: float) -> float:
    """Time steps for about so many seconds. The first half fills caches, and is left out."""
    world = learner.world
    sampler = replace(timetable, bank_steps=0).sampler(feed)
    mine = range(world.rank * timetable.accumulate, (world.rank + 1) * timetable.accumulate)
    orders = sampler.orders(range(10**6), world.size * timetable.accumulate, mine)
    times = [time.perf_counter()]
    workers = worker_count(timetable.workers, world)
    with closing(load(feed, orders, workers, world.device)) as loaded:
        for step, parts in zip(count(), loaded):
            batches = [batch for _, batch in parts]
            figures = learner.step(step, batches, [1] * timetable.batch, 0.0)
            float(figures[0]["total_loss"])  # waits for the device
            times.append(time.perf_counter())
            if world.from_main(step + 1 >= _FEWEST_TIMED_STEPS and times[-1] - times[0] >= seconds):
                break
    half = len(times) // 2
    return statistics.mean(b - a for a, b in zip(times[half:-1], times[half + 1 :], strict=True))


@torch.no_grad()
def _sample_seconds(learner: Learner, feed: Feed) -> float:
    """Time the scoring of a sample, which the ranks share."""
    every = scored_batches(learner.adapter, feed, learner.world.device)
    thirds = (0, 1, 2) if len(every) > 3 else (0,)
    batches = [every[third * len(every) // 3] for third in thirds]
    start = time.perf_counter()
    for batch in batches:
        learner.adapter.infer(learner.model.eval(), feed.load(batch, None).to(learner.world.device))
    return (time.perf_counter() - start) / sum(map(len, batches)) / learner.world.size


def _small_bank(cfg: CfgNode, run: Prepared, learner: Learner) -> tuple[Bank, float]:
    """Return a bank of a few views that are computed already, and the seconds that one takes."""
    layers = FrozenLayers(cfg, run.adapter, learner.model, learner.precision)
    layers(run.train.load([0], [0]).inputs[0])  # the first pass chooses kernels
    bank = view_bank(cfg, run.train, layers).of_first(cfg.SOLVER.IMS_PER_BATCH)
    started = time.perf_counter()
    bank.load(range(len(bank.data)), None)
    return bank, (time.perf_counter() - started) / len(bank.data)


class Fit(NamedTuple):
    """What fits into the minutes, and the seconds that this follows from."""

    steps: int
    views: int
    banks: int
    step_seconds: float
    first_step_seconds: float  # of one whose views are all new
    scoring_seconds: float  # of all evaluations
    spent_seconds: float  # so far


class _Speeds(NamedTuple):
    """In seconds."""

    step: float
    view: float
    scored_sample: float
    capacity: int  # the views that a bank has room for


def _timed(cfg: CfgNode, run: Prepared, timetable: Timetable, world: World) -> _Speeds:
    with unlogged():
        learner = building.build_learner(cfg, run.adapter, run.adapter.build_model(), world)
    log.info("Timing a few steps, to fit the run into %g minutes", cfg.PLAN.MINUTES)
    bank, view = _small_bank(cfg, run, learner) if cfg.DATALOADER.VIEWS else (None, 0.0)
    seconds = min(_TIMING_SHARE * 60 * cfg.PLAN.MINUTES, _LONGEST_TIMING_SECONDS)
    step = _step_seconds(learner, bank or run.train, timetable, seconds)
    return _Speeds(step, view, _sample_seconds(learner, run.test), bank.capacity if bank else 0)


def _affordable_bank(cfg: CfgNode, views_of_all: float) -> tuple[int, int]:
    """Return the views and the banks, where there is time for so many views of all images. A plan's
    bank is cut to that, as this machine may be slower than the plan reckoned."""
    views, banks = cfg.DATALOADER.VIEWS, cfg.DATALOADER.BANKS
    if cfg.PLAN.DONE and not {"DATALOADER.VIEWS", "DATALOADER.BANKS"} & set(cfg.PLAN.KEEP):
        views = min(views, max(int(views_of_all), 1))
        banks = min(banks, max(int(views_of_all / views), 1))
    return views, banks


def _samples_scored_at_end(run: Prepared) -> int:
    """Count the test samples, and those on which the final model is ranked or tuned."""
    set_aside = run.adapter.is_set_aside(run.train).sum() if isinstance(run.adapter, Tunable) else 0
    return len(run.test.data) + (len(run.val.data) if run.val else int(set_aside))


def fitted(cfg: CfgNode, run: Prepared, world: World, started: float) -> Fit:
    """Time the run on this machine. `started` is the `perf_counter` at which the minutes began."""
    if cfg.DATALOADER.CACHE_FEATURES:
        raise UserError("--minutes cannot time DATALOADER.CACHE_FEATURES. Set SOLVER.MAX_ITER.")
    images = len(run.train.data)
    timetable = building.build_timetable(cfg, images, world.size)
    speeds = _timed(cfg, run, timetable, world)
    runs = cfg.DATASETS.FOLDS + 1
    review = speeds.scored_sample * len((run.val or run.test).data)
    scoring = speeds.scored_sample * _samples_scored_at_end(run)
    step = speeds.step
    if timetable.eval_period and cfg.PLAN.DONE and "TEST.EVAL_PERIOD" not in cfg.PLAN.KEEP:
        scoring += _PLANNED_REVIEWS * review
    elif timetable.eval_period:
        step += review / timetable.eval_period
    spent = time.perf_counter() - started
    left = (60 * cfg.PLAN.MINUTES - spent - scoring) / runs - _CLOSING_SECONDS

    new_views = speeds.view * timetable.batch / world.size  # of one step
    steps = left / (step + new_views)
    views, banks = cfg.DATALOADER.VIEWS, cfg.DATALOADER.BANKS
    if views:
        views, banks = _affordable_bank(cfg, _BANK_SHARE * left / (speeds.view * images))
        # Views with no room are computed at every draw. A short run ends before it has drawn all.
        kept_share = min(speeds.capacity / views / images, 1)
        filling = kept_share * views * banks * images * speeds.view
        steps = max(steps, (left - filling) / (step + (1 - kept_share) * new_views))
    fit = Fit(int(steps), views, banks, speeds.step, step + new_views, scoring, spent)
    return world.from_main(fit)


def _minutes_for(cfg: CfgNode, fit: Fit, steps: int) -> int:
    """Return the minutes that leave time for so many steps here."""
    each_run = steps * fit.first_step_seconds + _CLOSING_SECONDS
    seconds = fit.spent_seconds + fit.scoring_seconds + (cfg.DATASETS.FOLDS + 1) * each_run
    return math.ceil(_SPARE * seconds / 60)


def _schedule(cfg: CfgNode, timetable: Timetable, steps: int) -> dict[str, Value]:
    """Return the keys for this length. A config's own schedule keeps its shape."""
    if cfg.PLAN.DONE:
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


def _reasons(cfg: CfgNode, fit: Fit) -> list[Reason]:
    text = (
        f"{fit.steps:,} steps of {fit.step_seconds:.3g} s, which is what {cfg.PLAN.MINUTES:g}"
        f" minutes leave here after {fit.spent_seconds:.0f} s for starting and"
        f" {fit.scoring_seconds:.0f} s for scoring"
    )
    reasons = [Reason("length", text)]
    if (fit.views, fit.banks) != (cfg.DATALOADER.VIEWS, cfg.DATALOADER.BANKS):
        text = f"{views_in_words(fit.views * fit.banks)}, as there is no time for more"
        reasons.append(Reason("bank", text))
    return reasons


def with_fit(
    cfg: CfgNode, run: Prepared, ranks: int, fit: Fit, useful_steps: int = USEFUL_STEPS
) -> CfgNode:
    """Set the fitted length. If the model needs more steps, say how many minutes those take."""
    minutes = cfg.PLAN.MINUTES
    timetable = building.build_timetable(cfg, len(run.train.data), ranks)
    if not cfg.PLAN.DONE:
        useful_steps = min(useful_steps, timetable.schedule.steps)
    advice = f"Give it --minutes {_minutes_for(cfg, fit, useful_steps)} or more on this machine."
    if fit.steps < 1:
        raise UserError(
            f"--minutes {minutes:g} leaves no time to train: starting and scoring alone take about"
            f" {(fit.spent_seconds + fit.scoring_seconds) / 60:.2f} here. {advice}"
        )
    keys: dict[str, object] = {**_schedule(cfg, timetable, fit.steps), "PLAN.MINUTES": 0.0}
    keys |= {"DATALOADER.VIEWS": fit.views, "DATALOADER.BANKS": fit.banks}
    if fit.steps < useful_steps:
        doubt = (
            f"--minutes {minutes:g} leaves time for only {fit.steps} steps, and this model needs"
            f" {useful_steps} to learn much. {advice}"
        )
        log.warning("%s", doubt)
        keys["PLAN.DOUBTS"] = (*cfg.PLAN.DOUBTS, doubt)
    if cfg.PLAN.DONE:
        keys["PLAN.REASONS"] = amended(cfg.PLAN.REASONS, *_reasons(cfg, fit))
    else:
        log.info("Length: %s", _reasons(cfg, fit)[0].text)
    return layered(cfg, Layer.REQUIRED, keys)
