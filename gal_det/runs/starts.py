"""`PLAN.START`: the weights that a plan builds on, and how it comes by them."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import torch
from fvcore.common.config import CfgNode

from detr import dinov2
from gal_det.adapters.task import task_named
from gal_det.config.layers import get_cfg
from gal_det.errors import UserError
from gal_det.plan.choices import Network
from gal_det.weights.downloads import NoWeightsError, check_reachable
from gal_det.weights.hub import COCO_DETR, DINOV2
from gal_det.weights.imagenet import pixel_scale, repository_of
from gal_det.weights.sources import StartingWeights, read_imagenet, read_weights

log = logging.getLogger(__name__)

LITE0 = "tf_efficientnet_lite0"
_IMAGENET = ("resnet50d.ra2_in1k", LITE0, "resnet18.a1_in1k")  # the best first; that is for a GPU


class Start(NamedTuple):
    network: Network | None = None  # None is from scratch
    weights: StartingWeights | None = None  # if they have been read


def network_named(name: str, source: str = "imagenet", *, is_coco: bool = False) -> Network:
    usual = get_cfg().MODEL
    mean, std = (None if is_coco else pixel_scale(name)) or (usual.PIXEL_MEAN, usual.PIXEL_STD)
    start = "coco" if is_coco else "dinov2" if name == dinov2.NAME else "imagenet"
    return Network(name, mean, std, source, start)


def _networks(start: str, gpu: bool) -> list[Network]:
    if start == "imagenet":
        return [network_named(name) for name in _IMAGENET[not gpu :]]
    is_coco = start == "coco"
    name, source = ("resnet50", COCO_DETR) if is_coco else (dinov2.NAME, DINOV2)
    return [network_named(name, source, is_coco=is_coco)]


def read_for(network: Network, may_download: bool) -> StartingWeights | None:
    """If they may not be downloaded, they are only looked for, and it gives none."""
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
) -> Start | None:
    """The best of this kind whose weights can be had. Without `on_missing`, none is an error."""
    errors = []
    for network in _networks(start, gpu):
        try:
            return Start(network, read_for(network, may_download))
        except NoWeightsError as error:
            errors.append(error)
            (on_missing or log.warning)(missing(network, error))
    if on_missing is None:
        raise errors[0]
    return None


def recognised(cfg: CfgNode, weights: StartingWeights) -> Start | None:
    """As one of the plan's starts, if they are."""
    import timm

    name = weights.network
    for known in _IMAGENET if weights.kind == "network" else ():
        with torch.device("meta"):
            if not name and timm.create_model(known).state_dict().keys() == weights.tensors.keys():
                name = known
    is_coco = weights.kind == "detr"
    if is_coco and "coco" not in task_named(cfg.TASK).starts:
        raise UserError(f"{weights.source} is a detector, but this run is {cfg.TASK}.")
    return Start(network_named(name, cfg.MODEL.WEIGHTS, is_coco=is_coco), weights) if name else None
