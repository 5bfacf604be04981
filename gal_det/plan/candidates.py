"""Coming by the weights of a start."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import torch
from fvcore.common.config import CfgNode

from gal_det.adapters.task import task_named
from gal_det.checkpoint.downloads import NoWeightsError, check_reachable
from gal_det.checkpoint.imagenet import pixel_scale, repository_of
from gal_det.checkpoint.sources import StartingWeights, read_imagenet, read_weights
from gal_det.config.layers import get_cfg
from gal_det.errors import UserError
from gal_det.recipes.choices import Network
from gal_det.recipes.starts import QUICK, STARTS, start_of

log = logging.getLogger(__name__)


class Candidate(NamedTuple):
    """A network that a plan could build on."""

    network: Network | None = None  # None is from scratch
    weights: StartingWeights | None = None  # if they have been read


def network_of(name: str, source: str = "imagenet", *, is_detector: bool = False) -> Network:
    """Describe the network with its pixel scale. A whole DETR's is our default."""
    usual = get_cfg().MODEL
    scale = None if is_detector else pixel_scale(name)
    mean, std = scale or (usual.PIXEL_MEAN, usual.PIXEL_STD)
    return Network(name, mean, std, source, start_of(name, is_detector=is_detector).name)


def read_for(network: Network, may_download: bool) -> StartingWeights | None:
    """Read the network's weights. If they may not be downloaded, only look for them."""
    is_named = network.source != "imagenet"
    if not may_download:
        repository = network.source if is_named else repository_of(network.name)
        if repository:
            check_reachable(repository)
        return None
    return read_weights(network.source) if is_named else read_imagenet(network.name)


def missing(network: Network, error: NoWeightsError) -> str:
    is_named = network.source != "imagenet"
    what = network.source if is_named else f"the ImageNet weights of {network.name}"
    return f"Planning without {what}, which cannot be had: {error.args[1]}"


def obtain(
    start: str, gpu: bool, may_download: bool, on_missing: Callable[[str], None] | None
) -> Candidate | None:
    """Return the start's best network whose weights can be had. Without `on_missing`, it is an
    error if there is none."""
    errors = []
    for offer in STARTS[start].weights:
        if offer.needs_gpu and not gpu:
            continue
        is_detector = STARTS[start].is_detector
        network = network_of(offer.network, offer.source, is_detector=is_detector)
        try:
            return Candidate(network, read_for(network, may_download))
        except NoWeightsError as error:
            errors.append(error)
            (on_missing or log.warning)(missing(network, error))
    if on_missing is None:
        raise errors[0]
    return None


def _quick_network_with(weights: StartingWeights) -> str | None:
    """Return the quick start's network that has exactly these tensors, if one has."""
    import timm

    for offer in QUICK.weights:
        with torch.device("meta"):
            tensors = timm.create_model(offer.network).state_dict()
        if tensors.keys() == weights.tensors.keys():
            return offer.network
    return None


def recognised(cfg: CfgNode, weights: StartingWeights) -> Candidate | None:
    """Return the user's weights as a candidate, if their network is known."""
    name = weights.network
    if not name and weights.kind == "network":
        name = _quick_network_with(weights)
    is_detector = weights.kind == "detr"
    if is_detector and not any(STARTS[each].is_detector for each in task_named(cfg.TASK).starts):
        raise UserError(f"{weights.source} is a detector, but this run is {cfg.TASK}.")
    if not name:
        return None
    return Candidate(network_of(name, cfg.MODEL.WEIGHTS, is_detector=is_detector), weights)
