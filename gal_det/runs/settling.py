"""Settling all that a config leaves open: what the weights need, the plan, and the length."""

import logging
from dataclasses import replace

from fvcore.common.config import CfgNode

from gal_det.adapters.own_augmentation import Augment
from gal_det.adapters.task import task_named
from gal_det.config.layers import Layer, layered
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.labelled import LabelledImages
from gal_det.data.layout import Data
from gal_det.data.sources import Splits
from gal_det.errors import unlogged
from gal_det.plan.reasons import Reason, amended, plan_as_text
from gal_det.runs.building import Prepared, prepare
from gal_det.runs.drafting import Machine
from gal_det.runs.look_start import with_look_for_masks, with_look_network
from gal_det.runs.memory import card_memory, with_accumulation
from gal_det.runs.minutes import Fit, fitted, with_fit
from gal_det.runs.planning import Planned, make_plan, with_levels
from gal_det.runs.supplies import Supplies
from gal_det.weights.needs import with_weights
from gal_det.weights.sources import StartingWeights

log = logging.getLogger(__name__)


def named_start(cfg: CfgNode, supplies: Supplies) -> tuple[CfgNode, StartingWeights | None]:
    """Read the weights that a new run names. Detectron2 reads those of its own detectors.

    A checkpoint that split its data by position hands that on, since it does not know its samples.
    """
    weights = None if cfg.MODEL.DETECTRON2 else supplies.named_weights(cfg)
    earlier = weights.config if weights and weights.kind == "checkpoint" else None
    if earlier and earlier.DATASETS.SPLIT_BY == "position" and not cfg.DATASETS.GROUP:
        cfg = layered(cfg, Layer.WEIGHTS, {"DATASETS.SPLIT_BY": "position"})
    return cfg, weights


def with_input_scale(cfg: CfgNode, train: Data, weights: StartingWeights | None) -> CfgNode:
    """Add the keys that a new run's weights need, the range of its images' values, and its
    table's decimal mark."""
    if not isinstance(train, BoxSet | LabelledImages):
        cfg = layered(cfg, Layer.REQUIRED, {"DATASETS.TRAINED_DECIMAL": train.decimal_name})
    if cfg.MODEL.DETECTRON2:
        return cfg
    return with_levels(with_weights(cfg, weights, task_named(cfg.TASK).network(cfg)), train)


def _planned(
    cfg: CfgNode, splits: Splits, weights: StartingWeights | None, machine: Machine
) -> Planned:
    """Make the plan, and split its batch so that it fits a GPU's memory."""
    planned = make_plan(with_look_for_masks(cfg), splits.train, weights, machine)
    planned = planned._replace(cfg=with_look_network(planned.cfg, weights, machine))
    world = machine.world
    if not (cfg.PLAN.ENABLED and world.device.type == "cuda" and machine.is_native):
        return planned
    with unlogged():
        run = prepare(planned.cfg, splits)
    fitting = with_accumulation(planned.cfg, run, world, machine.ranks, card_memory(world))
    return planned._replace(cfg=fitting)


def _hurried(cfg: CfgNode, splits: Splits, machine: Machine, steps: int) -> Planned:
    planned = _planned(cfg, splits, None, replace(machine, is_hurried=True))
    text = f"the quick one, as --minutes leaves the best start only {max(steps, 0)} steps"
    reasons = amended(planned.cfg.PLAN.REASONS, Reason("start", text))
    return planned._replace(cfg=layered(planned.cfg, Layer.REQUIRED, {"PLAN.REASONS": reasons}))


def settled(
    cfg: CfgNode,
    splits: Splits,
    weights: StartingWeights | None,
    machine: Machine,
    started: float,
    augment: Augment | None = None,
) -> tuple[CfgNode, StartingWeights | None]:
    """Return the config with its plan and its timed length, where it asks for those; and the
    weights to start from. `started` is the `perf_counter` at which `--minutes` began."""

    def timed(planned: Planned) -> tuple[Prepared, Fit]:
        with unlogged():
            run = prepare(planned.cfg, splits, augment)
        return run, fitted(planned.cfg, run, machine.world, started)

    planned = _planned(cfg, splits, weights, machine)
    final = planned.cfg
    if cfg.PLAN.MINUTES:
        run, fit = timed(planned)
        if max(fit.steps, 0) < planned.steps_to_keep_start:
            planned = _hurried(cfg, splits, machine, fit.steps)
            run, fit = timed(planned)
        final = with_fit(planned.cfg, run, machine.world.size, fit, planned.useful_steps)
    if planned.weights:
        final = layered(final, Layer.REQUIRED, {"MODEL.REVISION": planned.weights.revision})
    if final.PLAN.DONE and (cfg.PLAN.ENABLED or cfg.PLAN.MINUTES):
        log.info("%s", plan_as_text(final.PLAN.REASONS))
    return final, planned.weights
