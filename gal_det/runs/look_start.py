"""What the second look starts from: its network, and that network's ImageNet weights."""

import logging

from fvcore.common.config import CfgNode
from torch import nn

from gal_det.adapters.detection.look.looker import look_of
from gal_det.config.layers import Layer, layered, users_keys
from gal_det.errors import unlogged
from gal_det.plan.starts import QUICK, SCRATCH
from gal_det.runs.building import has_second_look
from gal_det.runs.candidates import obtain
from gal_det.runs.drafting import Machine
from gal_det.weights.fitting import has_look, load_what_fits
from gal_det.weights.imagenet import OWN_NETWORKS
from gal_det.weights.sources import StartingWeights, read_imagenet

log = logging.getLogger(__name__)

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


def _chosen(cfg: CfgNode, weights: StartingWeights | None, machine: Machine) -> dict[str, object]:
    if network := _trained_network(weights):
        return {NETWORK_KEY: network}
    has_refused = "MODEL.WEIGHTS" in users_keys(cfg) and not (cfg.MODEL.WEIGHTS or weights)
    if has_refused or SCRATCH.name == cfg.PLAN.START:
        return {NETWORK_KEY: "tiny"}
    found = obtain(QUICK.name, gpu=False, may_download=machine.may_work, on_missing=lambda _: None)
    if found and found.network:
        return {NETWORK_KEY: found.network.name}
    log.warning("%s", _NO_WEIGHTS)
    return {NETWORK_KEY: "tiny", "PLAN.DOUBTS": (*cfg.PLAN.DOUBTS, _NO_WEIGHTS)}


def with_look_network(cfg: CfgNode, weights: StartingWeights | None, machine: Machine) -> CfgNode:
    """Settle `MODEL.SECOND_LOOK.NETWORK auto`. The main rank chooses for all."""
    if not (has_second_look(cfg) and cfg.MODEL.SECOND_LOOK.NETWORK == "auto"):
        return cfg
    world = machine.world
    keys = world.from_main(_chosen(cfg, weights, machine) if world.is_main else {})
    return layered(cfg, Layer.REQUIRED, keys)


def start_look(cfg: CfgNode, model: nn.Module, weights: StartingWeights | None) -> None:
    """Give the second look its ImageNet weights, unless the starting `weights` have trained it."""
    network = cfg.MODEL.SECOND_LOOK.NETWORK
    if not has_second_look(cfg) or network in (*OWN_NETWORKS, _trained_network(weights)):
        return
    tensors = read_imagenet(network).tensors
    with unlogged():
        load_what_fits(look_of(model), tensors, network, {}, None)
    log.info("The second look starts from the ImageNet weights of %s", network)
