"""The plan's layer of a config: finding out the situation, and taking the planner's choices."""

import logging
from typing import NamedTuple

import torch
from fvcore.common.config import CfgNode

from gal_det.adapters.task import task_named
from gal_det.config.layers import (
    Layer,
    as_users,
    flatten,
    get_cfg,
    layered,
    users_keys,
)
from gal_det.config.values import Values
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.labelled import LabelledImages
from gal_det.data.images.measurements import measure_levels
from gal_det.data.layout import Data
from gal_det.engine.world import World
from gal_det.plan.choices import Choices, Network, Situation
from gal_det.weights.imagenet import OWN_NETWORKS, NoWeightsError, pixel_scale
from gal_det.weights.sources import StartingWeights, read_imagenet

log = logging.getLogger(__name__)

_NETWORKS = ("resnet50d.ra2_in1k", "tf_efficientnet_lite0")  # the best first; that is for a GPU


class _Found(NamedTuple):
    name: str | None = None  # of a network; None is from scratch
    weights: StartingWeights | None = None  # if they were read to see that they can be had


def with_levels(cfg: CfgNode, train: Data) -> CfgNode:
    """For a new run: the range that images of over 8 bits use."""
    if cfg.INPUT.LEVELS or not isinstance(train, BoxSet | LabelledImages):
        return cfg
    if not (levels := measure_levels(train)):
        return cfg
    log.info("Images have over 8 bits: %g becomes black and %g white", *levels)
    return layered(cfg, Layer.REQUIRED, {"INPUT.LEVELS": levels})


def _best_network(gpu: bool, required: bool) -> _Found:
    """The first whose weights can be had."""
    for name in _NETWORKS[not gpu :]:
        try:
            return _Found(name, read_imagenet(name))
        except NoWeightsError as error:
            if required and name == _NETWORKS[-1]:
                raise
            log.warning(
                "Planning without the ImageNet weights of %s, which cannot be had: %s. They make a"
                " better model. Run once with access to the Hugging Face hub, or point HF_HUB_CACHE"
                ' at a copy of its cache. MODEL.WEIGHTS "" asks for none.',
                *(name, error.args[1]),
            )
    return _Found()


def _network_in(weights: StartingWeights) -> str | None:
    """Which of the plan's own networks they are, if any."""
    import timm

    for name in _NETWORKS if weights.kind == "network" else ():
        with torch.device("meta"):
            if timm.create_model(name).state_dict().keys() == weights.tensors.keys():
                return name
    return None


def _network(cfg: CfgNode, weights: StartingWeights | None, gpu: bool) -> _Found | None:
    """What the plan builds its model on; None if the user or the weights have shaped the model."""
    task, given = task_named(cfg.TASK), users_keys(cfg)
    if not task.network_key:
        return None if weights else _Found()
    if not given.isdisjoint(task.shape_keys):
        return None
    if weights:
        return _Found(name) if (name := _network_in(weights)) else None
    is_wanted = cfg.MODEL.WEIGHTS or "MODEL.WEIGHTS" not in given
    return _best_network(gpu, required=bool(cfg.MODEL.WEIGHTS)) if is_wanted else _Found()


def _situation(
    cfg: CfgNode, inherited: Values, found: _Found | None, gpu: bool, ranks: int
) -> Situation:
    task, now, given = task_named(cfg.TASK), flatten(cfg), users_keys(cfg)
    kept = {*inherited, *(() if found else (*task.shape_keys, "MODEL.WEIGHTS"))} - given
    name, network = found.name if found else cfg.MODEL.WEIGHTS and task.network(cfg), None
    if name and name not in OWN_NETWORKS:
        usual = get_cfg().MODEL
        network = Network(name, *(pixel_scale(name) or (usual.PIXEL_MEAN, usual.PIXEL_STD)))
    fixed = {key: now[key] for key in given | kept}
    return Situation(gpu, ranks, network, not found, fixed, now, kept)


def _inherited(cfg: CfgNode, weights: StartingWeights | None) -> Values:
    """The keys that a plan must take from the weights."""
    if not weights or cfg.MODEL.PRETRAINED:
        return {}
    is_of_task = weights.config and weights.config.TASK == cfg.TASK
    return task_named(cfg.TASK).inherited(weights.config) if is_of_task else weights.keys


def with_plan(
    cfg: CfgNode, train: Data, weights: StartingWeights | None, world: World, ranks: int
) -> tuple[CfgNode, StartingWeights | None]:
    """A config that repeats the plan, if one is asked for; and the weights to start from, which
    the plan may have found. The main rank plans for all."""
    if not cfg.PLAN.ENABLED:
        return cfg, weights
    task, inherited, gpu = (
        task_named(cfg.TASK),
        _inherited(cfg, weights),
        world.device.type != "cpu",
    )
    cfg = layered(as_users(cfg, cfg.PLAN.KEEP), Layer.WEIGHTS, inherited)
    found, choices = None, Choices(Situation())
    if world.is_main:
        found = _Found() if cfg.MODEL.PRETRAINED else _network(cfg, weights, gpu)
        choices = task.plan(cfg, train, _situation(cfg, inherited, found, gpu, ranks))
    keys, reasons = world.from_main((choices.as_keys(), list(map(str, choices))))
    cfg = layered(cfg, Layer.PLAN, keys)
    if found and found.weights and found.name == task.network(cfg):
        weights = found.weights
    return layered(cfg, Layer.REQUIRED, {"PLAN.ENABLED": False, "PLAN.REASONS": reasons}), weights


def plan_as_text(reasons: tuple[str, ...]) -> str:
    rows = (reason.partition(": ") for reason in reasons)
    return "\n".join(["Plan:", *(f"  {topic:<13} {text}" for topic, _, text in rows)])
