"""The planner's first step: choosing the starting weights, and taking the recipe for those."""

import logging
from typing import NamedTuple

from fvcore.common.config import CfgNode

from gal_det.adapters.detection.ensemble import Kept
from gal_det.adapters.task import task_named
from gal_det.checkpoint.downloads import NoWeightsError
from gal_det.checkpoint.imagenet import OWN_NETWORKS
from gal_det.checkpoint.sources import NO_FILE, StartingWeights, read_weights
from gal_det.config.layers import Layer, as_users, layered
from gal_det.config.values import Values
from gal_det.data.discovery.layout import Data
from gal_det.errors import UserError, suggest
from gal_det.plan.candidates import Candidate, missing, network_of, obtain, read_for, recognised
from gal_det.plan.context import Machine, PlanContext, Planned
from gal_det.plan.latency_budget import plan_in_time
from gal_det.plan.model_selection import best_start
from gal_det.plan.plan import Plan, Reason
from gal_det.recipes.choices import Choice, Choices
from gal_det.recipes.starts import QUICK, SCRATCH, STARTS

log = logging.getLogger(__name__)

_AUTO = "auto"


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


def _own_model(context: PlanContext, weights: StartingWeights | None) -> tuple[Choices, Candidate]:
    """Plan for a model that the user's keys or the weights have shaped. A network that the user
    named gets its ImageNet weights."""
    cfg = context.cfg
    name = context.task.network(cfg)
    if not name or name in OWN_NETWORKS:
        return plan_in_time(context, None, own_model=True), Candidate(None, weights)
    source = cfg.MODEL.WEIGHTS or "imagenet"
    network = network_of(name, source, is_detector=cfg.MODEL.DETR.FREEZE_ENCODER)
    if cfg.MODEL.WEIGHTS:
        return plan_in_time(context, network, own_model=True), Candidate(network, weights)
    if "MODEL.WEIGHTS" in context.given or SCRATCH.name == cfg.PLAN.START:
        return plan_in_time(context, None, own_model=True), Candidate(None, weights)
    try:
        weights = read_for(network, context.machine.may_work)
    except NoWeightsError as error:
        context.note_missing(missing(network, error))
        return plan_in_time(context, None, own_model=True), Candidate()
    keys = {"MODEL.WEIGHTS": "imagenet"}
    context.cfg = layered(cfg, Layer.PLAN, keys)
    choices = plan_in_time(context, network, own_model=not STARTS[network.start].has_own_model)
    choices.append(Choice("weights", f"those that {name} was trained to", keys))
    return choices, Candidate(network, weights)


class _Choosing(NamedTuple):
    candidate: Candidate | None  # None keeps the model that the user's keys or the weights shape
    was_free: bool = False  # whether the plan could have taken another


def _start(context: PlanContext, weights: StartingWeights | None) -> _Choosing:
    cfg, task, machine = context.cfg, context.task, context.machine
    asked = STARTS.get(cfg.PLAN.START)
    if asked and weights:
        raise UserError(
            f"PLAN.START {asked.name} does not go with the weights that you gave. Leave it out."
        )
    if asked and asked.weights and asked.name not in task.starts:
        raise UserError(f"PLAN.START {asked.name} does not go with {cfg.TASK}. Leave it out.")
    if cfg.MODEL.PRETRAINED or cfg.MODEL.OWN or not (task.network_key or weights):
        return _Choosing(Candidate(None, weights))
    is_shaped = not (task.network_key and context.given.isdisjoint(task.shape_keys))
    if is_shaped and not (asked and asked.has_own_model):
        return _Choosing(None)
    if weights:
        return _Choosing(recognised(cfg, weights))
    wants_no_weights = not cfg.MODEL.WEIGHTS and "MODEL.WEIGHTS" in context.given
    if asked is SCRATCH or wants_no_weights:
        return _Choosing(Candidate())
    if asked or cfg.MODEL.WEIGHTS:
        name = (asked or QUICK).name
        return _Choosing(obtain(name, machine.has_gpu, machine.may_work, on_missing=None))
    return _Choosing(best_start(context), was_free=True)


def _draft(context: PlanContext, weights: StartingWeights | None) -> Planned:
    """Do the main rank's work, and return its config with the plan's layer."""
    cfg = context.cfg
    candidate, was_free = _start(context, weights)
    if candidate:
        choices = plan_in_time(context, candidate.network)
    else:
        choices, candidate = _own_model(context, weights)
    for doubt in choices.doubts:
        log.warning("%s", doubt)
    reasons = *context.notes, *(Reason(choice.topic, choice.text) for choice in choices)
    plan = Plan(reasons, (*context.doubts, *choices.doubts))
    cfg = layered(cfg, Layer.PLAN, choices.as_keys())
    start = STARTS[candidate.network.start] if candidate.network else SCRATCH
    steps_to_keep_start = 0
    if was_free and start.has_own_model:  # a whole detector is of use before its first step
        steps_to_keep_start = 1 if start.is_detector else choices.useful_steps
    return Planned(cfg, candidate.weights, plan, choices.useful_steps, steps_to_keep_start)


def with_recipe(
    cfg: CfgNode,
    train: Data,
    weights: StartingWeights | None,
    machine: Machine,
    kept: Kept | None = None,
) -> Planned:
    """Plan, if the config asks for that. The main rank plans for all, and may choose weights."""
    asked = _asked_start(cfg)
    if not cfg.PLAN.ENABLED:
        if asked != _AUTO or cfg.PLAN.MAX_MS:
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
        planned = _draft(PlanContext(cfg, train, inherited, machine, kept), weights)
    weights = planned.weights
    planned = machine.world.from_main(planned._replace(weights=None))
    model = planned.cfg.MODEL
    if not (model.WEIGHTS or model.PRETRAINED):
        return planned
    if not weights and machine.may_work and model.WEIGHTS not in NO_FILE:  # on the other ranks
        weights = read_weights(model.WEIGHTS)
    return planned._replace(weights=weights)
