"""The model as it is before the first step."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import torch
from fvcore.common.config import CfgNode
from torch import Tensor, nn

from gal_det.adapters.detection.adapter import DetectionAdapter
from gal_det.adapters.detection.feed import BoxFeed
from gal_det.adapters.protocol import Adapter
from gal_det.adapters.task import task_named
from gal_det.config.layers import Layer, origin_of
from gal_det.errors import UserError, some, unlogged
from gal_det.runs.building import Prepared, precision
from gal_det.runs.reuse import Reuse, input_key
from gal_det.weights.fitting import load_what_fits, spelled_as
from gal_det.weights.imagenet import OWN_NETWORKS
from gal_det.weights.sources import StartingWeights, read_imagenet

log = logging.getLogger(__name__)


def imagenet_start(cfg: CfgNode, network: str | None) -> StartingWeights:
    if cfg.MODEL.PRETRAINED:
        raise UserError('MODEL.PRETRAINED has its own weights. Set MODEL.WEIGHTS "".')
    if not network:
        raise UserError('There are no ImageNet weights for tables. Set MODEL.WEIGHTS "".')
    return read_imagenet(network)


def or_imagenet(
    cfg: CfgNode, weights: StartingWeights | None, reuse: Reuse
) -> StartingWeights | None:
    """`MODEL.WEIGHTS imagenet` is read only once the network is known."""
    if cfg.MODEL.WEIGHTS != "imagenet" or (weights and weights.source == "imagenet"):
        return weights
    network = task_named(cfg.TASK).network(cfg)
    return reuse.get("imagenet", network, partial(imagenet_start, cfg, network))


def _classes_of(weights: StartingWeights, adapter: Adapter) -> list[str] | None:
    classes = weights.facts.get("class_names")
    is_spelled = classes and weights.kind == "pretrained"
    return spelled_as(classes or (), adapter.facts["class_names"]) if is_spelled else classes


def start_from(weights: StartingWeights, adapter: Adapter, model: nn.Module) -> None:
    rows = adapter.class_rows(model)
    load_what_fits(model, weights.tensors, weights.source, rows, _classes_of(weights, adapter))


def _resembled(
    cfg: CfgNode, run: Prepared, weights: StartingWeights, device: torch.device
) -> Mapping[int, Tensor]:
    """For each new class, a weight for each of those that the weights know."""
    adapter, theirs = run.adapter, _classes_of(weights, run.adapter)
    if not (theirs and isinstance(adapter, DetectionAdapter) and isinstance(run.train, BoxFeed)):
        return {}
    known = {name.casefold() for name in theirs}
    new = [k for k, name in enumerate(adapter.class_names) if name.casefold() not in known]
    if not new:
        return {}
    with torch.random.fork_rng(devices=[]), unlogged():
        torch.manual_seed(0)
        source = replace(adapter, class_names=theirs)
        start_from(weights, source, model := source.build_model())
        dtype = precision(cfg, device)
        with torch.autocast(device.type, dtype, enabled=dtype is not None):
            return adapter.resembled(model.to(device).eval(), run.train, new)


@torch.no_grad()
def mix_class_rows(
    cfg: CfgNode,
    run: Prepared,
    weights: StartingWeights,
    model: nn.Module,
    device: torch.device,
    reuse: Reuse,
) -> None:
    """`MODEL.MIX_CLASSES`, for a model that has the weights' other tensors."""
    if not cfg.MODEL.MIX_CLASSES:
        return
    mixes = reuse.get("mixes", input_key(cfg), partial(_resembled, cfg, run, weights, device))
    own, told = model.state_dict(), {}
    for name, classes in run.adapter.class_rows(model).items():
        theirs = weights.tensors.get(name)
        if theirs is not None and theirs.shape[1:] == own[name].shape[1:]:
            for label, mix in mixes.items():
                own[name][label] = mix @ theirs[: len(mix)].float()
                told[classes[label]] = weights.facts["class_names"][int(mix.argmax())]
    if told:
        pairs = (f"{new} (most of all {old})" for new, old in told.items())
        log.info("New classes start from those that they resemble: %s", some(pairs, 10))


def starting_model(
    cfg: CfgNode, run: Prepared, weights: StartingWeights | None, device: torch.device, reuse: Reuse
) -> nn.Module:
    torch.manual_seed(cfg.SEED)
    model, task = run.adapter.build_model(), task_named(cfg.TASK)
    weights = or_imagenet(cfg, weights, reuse)
    if weights:
        start_from(weights, run.adapter, model)
        mix_class_rows(cfg, run, weights, model, device, reuse)
    elif not next(model.parameters()).requires_grad:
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
    is_untaught = not weights or weights.source == "imagenet"
    if is_untaught and (doubt := task.doubt_of_scratch(cfg, len(run.train.data))):
        log.warning("%s", doubt)
    return model
