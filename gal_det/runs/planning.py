"""The plan's layer of a config: finding out the situation, and taking the planner's choices."""

import logging
from typing import NamedTuple

from fvcore.common.config import CfgNode

from gal_det.adapters.task import task_named
from gal_det.config.layers import Layer, as_users, layered
from gal_det.config.values import Values
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.labelled import LabelledImages
from gal_det.data.images.measurements import measure_levels
from gal_det.data.layout import Data
from gal_det.errors import UserError, suggest
from gal_det.plan.choices import USEFUL_STEPS, Choice, Choices
from gal_det.plan.starts import QUICK, SCRATCH, STARTS
from gal_det.runs.candidates import Candidate, missing, network_of, obtain, read_for, recognised
from gal_det.runs.choosing import best_start
from gal_det.runs.drafting import Drafting, Machine
from gal_det.runs.quickening import plan_in_time
from gal_det.weights.downloads import NoWeightsError
from gal_det.weights.imagenet import OWN_NETWORKS
from gal_det.weights.sources import NO_FILE, StartingWeights, read_weights

log = logging.getLogger(__name__)

_AUTO = "auto"


class Planned(NamedTuple):
    cfg: CfgNode  # it repeats the plan
    weights: StartingWeights | None  # to start from, if they are read yet
    useful_steps: int = USEFUL_STEPS  # the fewest in which the model learns much
    # In fewer steps than these, a start that `auto` chose should give way to the quick one.
    steps_to_keep_start: int = 0


def with_levels(cfg: CfgNode, train: Data) -> CfgNode:
    """Add the range that images of over 8 bits use, for a new run."""
    if cfg.INPUT.LEVELS or not isinstance(train, BoxSet | LabelledImages):
        return cfg
    if not (levels := measure_levels(train)):
        return cfg
    log.info("Images have over 8 bits: %g becomes black and %g white", *levels)
    return layered(cfg, Layer.REQUIRED, {"INPUT.LEVELS": levels})


def _inherited(cfg: CfgNode, weights: StartingWeights | None) -> Values:
    """Return the keys that a plan must take from the weights."""
    if not weights or cfg.MODEL.PRETRAINED:
        return {}
    is_of_task = weights.config and weights.config.TASK == cfg.TASK
    return task_named(cfg.TASK).inherited(weights.config) if is_of_task else weights.keys


def _asked_start(cfg: CfgNode) -> str:
    asked = cfg.PLAN.START.lower()
    names = (_AUTO, *STARTS)
    if asked not in names:
        raise UserError(
            f"PLAN.START must be one of {', '.join(names)}, not '{asked}'.{suggest(asked, names)}"
        )
    return asked


def _own_model(drafting: Drafting, weights: StartingWeights | None) -> tuple[Choices, Candidate]:
    """Plan for a model that the user's keys or the weights have shaped. A network that the user
    named gets its ImageNet weights."""
    cfg = drafting.cfg
    name = drafting.task.network(cfg)
    if not name or name in OWN_NETWORKS:
        return plan_in_time(drafting, None, own_model=True), Candidate(None, weights)
    source = cfg.MODEL.WEIGHTS or "imagenet"
    network = network_of(name, source, is_detector=cfg.MODEL.DETR.FREEZE_ENCODER)
    if cfg.MODEL.WEIGHTS:
        return plan_in_time(drafting, network, own_model=True), Candidate(network, weights)
    if "MODEL.WEIGHTS" in drafting.given or SCRATCH.name == cfg.PLAN.START:
        return plan_in_time(drafting, None, own_model=True), Candidate(None, weights)
    try:
        weights = read_for(network, drafting.machine.may_work)
    except NoWeightsError as error:
        drafting.note_missing(missing(network, error))
        return plan_in_time(drafting, None, own_model=True), Candidate()
    keys = {"MODEL.WEIGHTS": "imagenet"}
    drafting.cfg = layered(cfg, Layer.PLAN, keys)
    choices = plan_in_time(drafting, network, own_model=not STARTS[network.start].has_own_model)
    choices.append(Choice("weights", f"those that {name} was trained to", keys))
    return choices, Candidate(network, weights)


class _Choosing(NamedTuple):
    candidate: Candidate | None  # None keeps the model that the user's keys or the weights shape
    was_free: bool = False  # whether the plan could have taken another


def _start(drafting: Drafting, weights: StartingWeights | None) -> _Choosing:
    cfg, task, machine = drafting.cfg, drafting.task, drafting.machine
    asked = STARTS.get(cfg.PLAN.START)
    if asked and weights:
        raise UserError(
            f"PLAN.START {asked.name} does not go with the weights that you gave. Leave it out."
        )
    if asked and asked.weights and asked.name not in task.starts:
        raise UserError(f"PLAN.START {asked.name} does not go with {cfg.TASK}. Leave it out.")
    if cfg.MODEL.PRETRAINED or not (task.network_key or weights):
        return _Choosing(Candidate(None, weights))
    is_shaped = not (task.network_key and drafting.given.isdisjoint(task.shape_keys))
    if is_shaped and not (asked and asked.has_own_model):
        return _Choosing(None)
    if weights:
        return _Choosing(recognised(cfg, weights))
    wants_no_weights = not cfg.MODEL.WEIGHTS and "MODEL.WEIGHTS" in drafting.given
    if asked is SCRATCH or wants_no_weights:
        return _Choosing(Candidate())
    if asked or cfg.MODEL.WEIGHTS:
        name = (asked or QUICK).name
        return _Choosing(obtain(name, machine.has_gpu, machine.may_work, on_missing=None))
    return _Choosing(best_start(drafting), was_free=True)


def _draft(drafting: Drafting, weights: StartingWeights | None) -> Planned:
    """Do the main rank's work, and return its config with the plan's layer."""
    cfg = drafting.cfg
    candidate, was_free = _start(drafting, weights)
    if candidate:
        choices = plan_in_time(drafting, candidate.network)
    else:
        choices, candidate = _own_model(drafting, weights)
    for doubt in choices.doubts:
        log.warning("%s", doubt)
    written = {
        "PLAN.ENABLED": False,
        "PLAN.DONE": True,
        "PLAN.REASONS": [str(reason) for reason in (*drafting.notes, *choices)],
        "PLAN.DOUBTS": [*drafting.doubts, *choices.doubts],
    }
    cfg = layered(layered(cfg, Layer.PLAN, choices.as_keys()), Layer.REQUIRED, written)
    start = STARTS[candidate.network.start] if candidate.network else SCRATCH
    steps_to_keep_start = 0
    if was_free and start.has_own_model:  # a whole detector is of use before its first step
        steps_to_keep_start = 1 if start.is_detector else choices.useful_steps
    return Planned(cfg, candidate.weights, choices.useful_steps, steps_to_keep_start)


def make_plan(
    cfg: CfgNode, train: Data, weights: StartingWeights | None, machine: Machine
) -> Planned:
    """Plan, if the config asks for that. The main rank plans for all, and may choose weights."""
    asked = _asked_start(cfg)
    if not cfg.PLAN.ENABLED:
        if (asked != _AUTO or cfg.PLAN.MAX_MS) and not cfg.PLAN.DONE:
            key = "PLAN.MAX_MS" if cfg.PLAN.MAX_MS else "PLAN.START"
            raise UserError(
                f"{key} needs a plan: leave out the config file, or add PLAN.ENABLED True."
            )
        return Planned(cfg, weights)
    inherited = _inherited(cfg, weights)
    cfg = layered(as_users(cfg, cfg.PLAN.KEEP), Layer.WEIGHTS, inherited)
    cfg = layered(cfg, Layer.REQUIRED, {"PLAN.START": asked})
    planned = Planned(cfg, weights)
    if machine.world.is_main:
        planned = _draft(Drafting(cfg, train, inherited, machine), weights)
    weights = planned.weights
    planned = machine.world.from_main(planned._replace(weights=None))
    model = planned.cfg.MODEL
    if not (model.WEIGHTS or model.PRETRAINED):
        return planned
    if not weights and machine.may_work and model.WEIGHTS not in NO_FILE:  # on the other ranks
        weights = read_weights(model.WEIGHTS)
    return planned._replace(weights=weights)
