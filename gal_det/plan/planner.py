"""The planner. It settles all that a config leaves open, in this order:

1. the recipe, from the training split's fingerprint, after model selection (`recipe.py`);
2. the box refiner's network (`refiner.py`);
3. the parts of a batch that fit a GPU (`memory_budget.py`);
4. the length that `--minutes` leaves (`time_budget.py`).
"""

import logging
from dataclasses import replace

from fvcore.common.config import CfgNode

from gal_det.adapters.own_augmentation import Augment
from gal_det.adapters.task import task_named
from gal_det.builders.build import RunData, prepare
from gal_det.builders.incremental import kept_by
from gal_det.checkpoint.needs import with_weights
from gal_det.checkpoint.sources import StartingWeights
from gal_det.config.layers import Layer, layered
from gal_det.data.discovery.layout import Data
from gal_det.data.fingerprint import measure_levels
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.labelled import LabelledImages
from gal_det.data.splits.sources import Splits
from gal_det.errors import unlogged
from gal_det.plan.context import Machine, Planned
from gal_det.plan.memory_budget import within_memory
from gal_det.plan.plan import Reason
from gal_det.plan.recipe import with_recipe
from gal_det.plan.refiner import with_refiner_for_heads, with_refiner_network
from gal_det.plan.time_budget import fitted, with_fit

log = logging.getLogger(__name__)

# A final config asks for nothing more.
MET_REQUESTS = {
    "PLAN.ENABLED": False,
    "PLAN.START": "auto",
    "PLAN.MAX_MS": 0.0,
    "PLAN.MINUTES": 0.0,
}


def with_levels(cfg: CfgNode, train: Data) -> CfgNode:
    """Add the range that images of over 8 bits use, for a new run."""
    if cfg.INPUT.LEVELS or not isinstance(train, BoxSet | LabelledImages):
        return cfg
    if not (levels := measure_levels(train)):
        return cfg
    log.info("Images have over 8 bits: %g becomes black and %g white", *levels)
    return layered(cfg, Layer.REQUIRED, {"INPUT.LEVELS": levels})


def with_input_scale(cfg: CfgNode, train: Data, weights: StartingWeights | None) -> CfgNode:
    """Add the keys that a new run's weights need, the range of its images' values, and its
    table's decimal mark."""
    if not isinstance(train, BoxSet | LabelledImages):
        cfg = layered(cfg, Layer.REQUIRED, {"DATASETS.TRAINED_DECIMAL": train.decimal_name})
    if cfg.MODEL.DETECTRON2:
        return cfg
    return with_levels(with_weights(cfg, weights, task_named(cfg.TASK).network(cfg)), train)


def plan_run(
    cfg: CfgNode,
    splits: Splits,
    weights: StartingWeights | None,
    machine: Machine,
    started: float,
    augment: Augment | None = None,
) -> Planned:
    """Plan a new run. `started` is the `perf_counter` at which `--minutes` began."""
    kept = kept_by(cfg, weights)
    world = machine.world

    def built(planned: Planned) -> RunData:
        with unlogged():
            return prepare(planned.cfg, splits, augment, kept)

    def untimed(machine: Machine) -> Planned:
        planned = with_recipe(with_refiner_for_heads(cfg), splits.train, weights, machine, kept)
        planned = with_refiner_network(planned, weights, machine)
        if cfg.PLAN.ENABLED and world.device.type == "cuda" and machine.is_native:
            return within_memory(planned, built(planned), world, machine.ranks)
        return planned

    planned = untimed(machine)
    if cfg.PLAN.MINUTES:
        fit = fitted(planned.cfg, built(planned), world, started)
        if (steps := max(fit.steps, 0)) < planned.steps_to_keep_start:
            text = f"the quick one, as --minutes leaves the best start only {steps} steps"
            planned = untimed(replace(machine, is_hurried=True)).with_keys(
                {}, Reason("start", text)
            )
            fit = fitted(planned.cfg, built(planned), world, started)
        planned = with_fit(planned, len(splits.train), world.size, fit)
    if planned.weights:
        planned = planned.with_keys({"MODEL.REVISION": planned.weights.revision})
    if planned.plan.reasons:
        log.info("%s", planned.plan)
    return planned.with_keys(MET_REQUESTS)
