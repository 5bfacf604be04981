"""A run's time from the speeds that the profiler measures, and its length from `--minutes`."""

import logging
import math
import time
from typing import NamedTuple

from fvcore.common.config import CfgNode

from gal_det.adapters.protocol import Tunable
from gal_det.builders import build
from gal_det.builders.build import RunData
from gal_det.config.values import Value
from gal_det.engine.progress import TrainSchedule
from gal_det.engine.world import World
from gal_det.errors import UserError
from gal_det.plan import profiler
from gal_det.plan.context import Planned
from gal_det.plan.plan import Reason
from gal_det.recipes.choices import schedule_keys, views_in_words

log = logging.getLogger(__name__)

FITTED_KEYS = (*schedule_keys(1), "SOLVER.STEPS")
_CACHE_SHARE = 0.65  # of the time to train, at most
_CLOSING_SECONDS = 3.0  # for pictures and checkpoints
_QUICK_MODEL_SECONDS = 30.0  # for tracing it; it is then scored, as the final model is
_PLANNED_REVIEWS = 2  # before the final one
_SPARE = 1.25  # times the least minutes are advised, as trials and timing grow with the minutes


class Fit(NamedTuple):
    """What fits into the minutes, and the seconds that this follows from."""

    steps: int
    views: int
    banks: int
    step_seconds: float
    first_step_seconds: float  # of one whose views are all new
    scoring_seconds: float  # of all evaluations
    spent_seconds: float  # so far


def _affordable_views(cfg: CfgNode, views_of_all: float) -> tuple[int, int]:
    """Return the views and the banks, where there is time for so many views of all images. A plan's
    cache is cut to that, as this machine may be slower than the plan reckoned."""
    views, banks = cfg.DATALOADER.VIEWS, cfg.DATALOADER.BANKS
    if cfg.PLAN.ENABLED and not {"DATALOADER.VIEWS", "DATALOADER.BANKS"} & set(cfg.PLAN.KEEP):
        views = min(views, max(int(views_of_all), 1))
        banks = min(banks, max(int(views_of_all / views), 1))
    return views, banks


def _samples_scored_at_end(run: RunData) -> int:
    """Count the test samples, and those on which the final model is ranked or tuned."""
    set_aside = (
        run.adapter.tuner.is_set_aside(run.train).sum() if isinstance(run.adapter, Tunable) else 0
    )
    return len(run.test.data) + (len(run.val.data) if run.val else int(set_aside))


def filling_seconds(
    cfg: CfgNode, images: int, speeds: profiler.Speeds, schedule: TrainSchedule, ranks: int
) -> float:
    """Return the time that a rank takes for the views of its feature cache."""
    views = cfg.DATALOADER.VIEWS * images
    if not views:
        return 0.0
    draws = schedule.max_iter * schedule.batch / ranks
    kept_share = min(speeds.capacity / views, 1)
    kept = kept_share * min(views * cfg.DATALOADER.BANKS, draws)
    return (kept + (1 - kept_share) * draws) * speeds.view


def run_seconds(
    cfg: CfgNode, run: RunData, speeds: profiler.Speeds, schedule: TrainSchedule
) -> float:
    """Return the time of a run's steps and evaluations, with those of its folds."""
    reviews = (schedule.max_iter - 1) // (schedule.eval_period or schedule.max_iter)
    scored = reviews * len((run.val or run.test).data) + _samples_scored_at_end(run)
    if cfg.DATASETS.FOLDS:
        scored = len(run.train.data)
    training = (cfg.DATASETS.FOLDS + 1) * schedule.max_iter * speeds.step
    scoring = scored * speeds.scored_sample
    if cfg.TEST.QUICK_MODEL:
        scoring += _QUICK_MODEL_SECONDS + _samples_scored_at_end(run) * speeds.scored_sample
    return training + scoring + _CLOSING_SECONDS


def fitted(cfg: CfgNode, run: RunData, world: World, started: float) -> Fit:
    """Time the run on this machine. `started` is the `perf_counter` at which the minutes began."""
    if cfg.DATALOADER.CACHE_FEATURES:
        raise UserError("--minutes cannot time DATALOADER.CACHE_FEATURES. Set SOLVER.MAX_ITER.")
    images = len(run.train.data)
    schedule = build.build_schedule(cfg, images, world.size)
    speeds = profiler.training_speeds(cfg, run, schedule, world)
    runs = cfg.DATASETS.FOLDS + 1
    review = speeds.scored_sample * len((run.val or run.test).data)
    scoring = speeds.scored_sample * _samples_scored_at_end(run)
    if cfg.TEST.QUICK_MODEL:
        scoring += _QUICK_MODEL_SECONDS + scoring
    step = speeds.step
    if schedule.eval_period and cfg.PLAN.ENABLED and "TEST.EVAL_PERIOD" not in cfg.PLAN.KEEP:
        scoring += _PLANNED_REVIEWS * review
    elif schedule.eval_period:
        step += review / schedule.eval_period
    spent = time.perf_counter() - started
    left = (60 * cfg.PLAN.MINUTES - spent - scoring) / runs - _CLOSING_SECONDS

    new_views = speeds.view * schedule.batch / world.size  # of one step
    steps = left / (step + new_views)
    views, banks = cfg.DATALOADER.VIEWS, cfg.DATALOADER.BANKS
    if views:
        views, banks = _affordable_views(cfg, _CACHE_SHARE * left / (speeds.view * images))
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


def _schedule(cfg: CfgNode, schedule: TrainSchedule, steps: int) -> dict[str, Value]:
    """Return the keys for this length. A config's own schedule keeps its shape."""
    if cfg.PLAN.ENABLED:
        kept = {*cfg.PLAN.KEEP, *(() if schedule.eval_period else ["TEST.EVAL_PERIOD"])}
        keys = {key: value for key, value in schedule_keys(steps).items() if key not in kept}
        return keys | {"SOLVER.MAX_ITER": steps}
    share = steps / schedule.max_iter
    return {
        "SOLVER.MAX_ITER": steps,
        "SOLVER.STEPS": tuple(round(step * share) for step in schedule.lr.milestones),
        "SOLVER.WARMUP_ITERS": round(schedule.lr.warmup * min(share, 1)),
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
        reasons.append(Reason("feature cache", text))
    return reasons


def with_fit(planned: Planned, samples: int, ranks: int, fit: Fit) -> Planned:
    """Set the fitted length. If the model needs more steps, say how many minutes those take."""
    cfg, useful_steps = planned.cfg, planned.useful_steps
    minutes = cfg.PLAN.MINUTES
    schedule = build.build_schedule(cfg, samples, ranks)
    if not cfg.PLAN.ENABLED:
        useful_steps = min(useful_steps, schedule.max_iter)
    advice = f"Give it --minutes {_minutes_for(cfg, fit, useful_steps)} or more on this machine."
    if fit.steps < 1:
        raise UserError(
            f"--minutes {minutes:g} leaves no time to train: starting and scoring alone take about"
            f" {(fit.spent_seconds + fit.scoring_seconds) / 60:.2f} here. {advice}"
        )
    if fit.steps < useful_steps:
        planned = planned.doubting(
            f"--minutes {minutes:g} leaves time for only {fit.steps} steps, and this model needs"
            f" {useful_steps} to learn much. {advice}"
        )
    keys = _schedule(cfg, schedule, fit.steps)
    keys |= {"DATALOADER.VIEWS": fit.views, "DATALOADER.BANKS": fit.banks}
    keys["SOLVER.EARLY_DECAY"] = False
    if cfg.PLAN.ENABLED:
        return planned.with_keys(keys, *_reasons(cfg, fit))
    log.info("Length: %s", _reasons(cfg, fit)[0].text)
    return planned.with_keys(keys)
