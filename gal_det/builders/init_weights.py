"""The model as it is before the first step."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import torch
from fvcore.common.config import CfgNode
from torch import Tensor, nn

from detr.published import UNUSED_CLASS
from gal_det.adapters.detection.adapter import DetectionAdapter
from gal_det.adapters.detection.class_init import resemblance
from gal_det.adapters.detection.dataset import BoxDataset
from gal_det.adapters.detection.roi_heads.roi_heads import refiner_of
from gal_det.adapters.protocol import Adapter
from gal_det.adapters.task import task_named
from gal_det.builders.build import RunData, has_second_look, precision
from gal_det.builders.incremental import with_kept_tensors
from gal_det.checkpoint.fitting import (
    SECOND_LOOK,
    has_look,
    load_what_fits,
    spelled_as,
    without_look,
)
from gal_det.checkpoint.imagenet import OWN_NETWORKS
from gal_det.checkpoint.sources import StartingWeights, read_imagenet
from gal_det.config.layers import Layer, origin_of
from gal_det.errors import UserError, some, unlogged

log = logging.getLogger(__name__)

Mixes = Mapping[int, Tensor]  # by label


def imagenet_start(cfg: CfgNode, network: str | None) -> StartingWeights:
    if cfg.MODEL.PRETRAINED:
        raise UserError('MODEL.PRETRAINED has its own weights. Set MODEL.WEIGHTS "".')
    if not network:
        raise UserError('There are no ImageNet weights for tables. Set MODEL.WEIGHTS "".')
    return read_imagenet(network)


def _classes_of(weights: StartingWeights, adapter: Adapter) -> list[str] | None:
    classes = weights.facts.get("class_names")
    is_spelled = classes and weights.kind == "pretrained"
    return spelled_as(classes or (), adapter.facts["class_names"]) if is_spelled else classes


def start_from(weights: StartingWeights, adapter: Adapter, model: nn.Module) -> None:
    rows = adapter.class_rows(model)
    load_what_fits(model, weights.tensors, weights.source, rows, _classes_of(weights, adapter))


def class_mixes(
    cfg: CfgNode, run: RunData, weights: StartingWeights | None, device: torch.device
) -> Mixes:
    """Return for each new class a weight for each of those that the weights know."""
    adapter = run.adapter
    theirs = _classes_of(weights, adapter) if weights and cfg.MODEL.MIX_CLASSES else None
    if not (weights and theirs):
        return {}
    if not (isinstance(adapter, DetectionAdapter) and isinstance(run.train, BoxDataset)):
        return {}
    known = {name.casefold() for name in (*theirs, UNUSED_CLASS)}
    new = [k for k, name in enumerate(adapter.class_names) if name.casefold() not in known]
    if not new:
        return {}
    with torch.random.fork_rng(devices=[]), unlogged():
        torch.manual_seed(0)
        source = replace(adapter, class_names=theirs, kept=None)
        model = source.build_model()
        start_from(weights, source, model)
        dtype = precision(cfg, device)
        with torch.autocast(device.type, dtype, enabled=dtype is not None):
            return resemblance(adapter, model.to(device).eval(), run.train, new)


@torch.no_grad()
def apply_mixes(mixes: Mixes, weights: StartingWeights, adapter: Adapter, model: nn.Module) -> None:
    """Start each new class's rows from those of the classes that it resembles."""
    own = model.state_dict()
    nearest = {}
    for name, classes in adapter.class_rows(model).items() if mixes else ():
        theirs = weights.tensors.get(name)
        if theirs is not None and theirs.shape[1:] == own[name].shape[1:]:
            for label, mix in mixes.items():
                own[name][label] = mix @ theirs[: len(mix)].float()
                nearest[classes[label]] = weights.facts["class_names"][int(mix.argmax())]
    if nearest:
        pairs = (f"{new} (most of all {old})" for new, old in nearest.items())
        log.info("New classes start from those that they resemble: %s", some(pairs, 10))


def trained_refiner_network(weights: StartingWeights | None) -> str | None:
    """Return the network of the weights' own second look, if they have one."""
    if weights and weights.config and has_look(weights.tensors):
        return weights.config.MODEL.SECOND_LOOK.NETWORK
    return None


def _for_this_refiner(cfg: CfgNode, weights: StartingWeights) -> StartingWeights:
    """Return the weights without their second look, if that is of another network."""
    if trained_refiner_network(weights) in (None, cfg.MODEL.SECOND_LOOK.NETWORK):
        return weights
    return replace(weights, tensors=without_look(weights.tensors))


def _start_refiner(cfg: CfgNode, model: nn.Module, weights: StartingWeights | None) -> None:
    """Give the second look its ImageNet weights, unless the starting `weights` have trained it."""
    network = cfg.MODEL.SECOND_LOOK.NETWORK
    if network in (*OWN_NETWORKS, trained_refiner_network(weights)):
        return
    is_read = weights and weights.kind == "network" and weights.network == network
    tensors = (weights if weights and is_read else read_imagenet(network)).tensors
    with unlogged():
        load_what_fits(refiner_of(model), tensors, network, {}, None)
    log.info("The second look starts from the ImageNet weights of %s", network)


def _start_head_networks(model: nn.Module, weights: StartingWeights | None) -> None:
    """Start a head's own backbone as the second look's, unless the `weights` have trained it."""
    look = refiner_of(model)
    for name, network in look.head_networks.items():
        if not (weights and f"{SECOND_LOOK}.head_networks.{name}.position" in weights.tensors):
            network.get_submodule("backbone").load_state_dict(look.backbone.state_dict())


def build_initial_model(
    cfg: CfgNode, run: RunData, weights: StartingWeights | None, mixes: Mixes
) -> nn.Module:
    """Build the model from the seed, and put the weights into it."""
    task = task_named(cfg.TASK)
    torch.manual_seed(cfg.SEED)
    model = run.adapter.build_model()
    if weights:
        weights = with_kept_tensors(cfg, _for_this_refiner(cfg, weights))
        start_from(weights, run.adapter, model)
        apply_mixes(mixes, weights, run.adapter, model)
    elif not (cfg.MODEL.OWN or next(model.parameters()).requires_grad):
        log.warning("MODEL.BACKBONE.FREEZE_AT keeps random weights frozen; set it to 0.")
    elif (
        task.network(cfg) not in (None, *OWN_NETWORKS)
        and origin_of(cfg, "MODEL.WEIGHTS") is not Layer.USER
    ):
        log.warning(
            "%s starts from random weights. For its trained ones, add MODEL.WEIGHTS imagenet."
            ' MODEL.WEIGHTS "" says that you mean it.',
            task.network(cfg),
        )
    if has_second_look(cfg):
        _start_refiner(cfg, model, weights)
        _start_head_networks(model, weights)
    is_untaught = not weights or weights.source == "imagenet"
    if is_untaught and (doubt := task.doubt_of_scratch(cfg, len(run.train.data))):
        log.warning("%s", doubt)
    return model
