"""What the second look starts from: its network, and that network's ImageNet weights."""

import logging
from dataclasses import replace

from fvcore.common.config import CfgNode
from torch import nn

from gal_det.adapters.detection.look.looker import look_of
from gal_det.config.layers import Layer, layered, users_keys
from gal_det.errors import UserError, unlogged
from gal_det.plan.starts import QUICK, SCRATCH
from gal_det.runs.building import has_second_look
from gal_det.runs.drafting import Machine
from gal_det.weights.downloads import NoWeightsError, check_reachable, snapshot
from gal_det.weights.fitting import has_look, load_what_fits, without_look
from gal_det.weights.imagenet import OWN_NETWORKS, repository_of
from gal_det.weights.sources import StartingWeights, read_imagenet

log = logging.getLogger(__name__)

LOOK_KEY = "MODEL.SECOND_LOOK.ENABLED"
NETWORK_KEY = "MODEL.SECOND_LOOK.NETWORK"
_NO_WEIGHTS = (
    "The second look starts from random weights, as no ImageNet network's can be had. With them it"
    " gains far more."
)


def _trained_network(weights: StartingWeights | None) -> str | None:
    """Return the network of the weights' own second look, if they have one."""
    if weights and weights.config and has_look(weights.tensors):
        return weights.config.MODEL.SECOND_LOOK.NETWORK
    return None


def _can_be_had(network: str, may_download: bool) -> bool:
    try:
        (snapshot if may_download else check_reachable)(str(repository_of(network)))
    except NoWeightsError:
        return False
    return True


def look_network(cfg: CfgNode, weights: StartingWeights | None, may_download: bool) -> str | None:
    """Return the network that `auto` stands for, or None if no weights can be had."""
    if network := _trained_network(weights):
        return network
    has_refused = "MODEL.WEIGHTS" in users_keys(cfg) and not (cfg.MODEL.WEIGHTS or weights)
    if has_refused or SCRATCH.name == cfg.PLAN.START:
        return "tiny"
    networks = (offer.network for offer in QUICK.weights if not offer.needs_gpu)
    return next((name for name in networks if _can_be_had(name, may_download)), None)


def with_look_for_masks(cfg: CfgNode) -> CfgNode:
    """Switch the second look on where masks are asked for, since it is what makes them."""
    if not cfg.MODEL.MASK_ON or cfg.MODEL.DETECTRON2:
        return cfg
    if cfg.TASK != "detection":
        raise UserError(f"MODEL.MASK_ON is for detection, and this run is {cfg.TASK}.")
    if LOOK_KEY in users_keys(cfg) and not cfg.MODEL.SECOND_LOOK.ENABLED:
        raise UserError(f"MODEL.MASK_ON needs the second look. Leave out {LOOK_KEY} False.")
    return layered(cfg, Layer.REQUIRED, {LOOK_KEY: True})


def with_look_network(cfg: CfgNode, weights: StartingWeights | None, machine: Machine) -> CfgNode:
    """Settle `MODEL.SECOND_LOOK.NETWORK auto`. The main rank chooses for all."""
    if not (has_second_look(cfg) and cfg.MODEL.SECOND_LOOK.NETWORK == "auto"):
        return cfg
    world = machine.world
    network = look_network(cfg, weights, machine.may_work) if world.is_main else None
    if network := world.from_main(network):
        return layered(cfg, Layer.REQUIRED, {NETWORK_KEY: network})
    log.warning("%s", _NO_WEIGHTS)
    keys = {NETWORK_KEY: "tiny", "PLAN.DOUBTS": (*cfg.PLAN.DOUBTS, _NO_WEIGHTS)}
    return layered(cfg, Layer.REQUIRED, keys)


def for_this_look(cfg: CfgNode, weights: StartingWeights) -> StartingWeights:
    """Return the weights without their second look, if that is of another network."""
    if _trained_network(weights) in (None, cfg.MODEL.SECOND_LOOK.NETWORK):
        return weights
    return replace(weights, tensors=without_look(weights.tensors))


def start_look(cfg: CfgNode, model: nn.Module, weights: StartingWeights | None) -> None:
    """Give the second look its ImageNet weights, unless the starting `weights` have trained it."""
    network = cfg.MODEL.SECOND_LOOK.NETWORK
    if not has_second_look(cfg) or network in (*OWN_NETWORKS, _trained_network(weights)):
        return
    is_read = weights and weights.kind == "network" and weights.network == network
    tensors = (weights if weights and is_read else read_imagenet(network)).tensors
    with unlogged():
        load_what_fits(look_of(model), tensors, network, {}, None)
    log.info("The second look starts from the ImageNet weights of %s", network)
