"""Functions that passed weights as a dict, the `content`. They are now `StartingWeights`."""

import logging
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import cast

import torch
from fvcore.common.config import CfgNode
from torch import nn

from gal_det._compat.configs import update
from gal_det.adapters.protocol import Adapter
from gal_det.adapters.task import task_named
from gal_det.config.layers import SIZE_KEYS, Layer, as_users, flatten, get_cfg, layered, thawed
from gal_det.config.stored import as_plain
from gal_det.config.values import Values
from gal_det.data.facts import Facts
from gal_det.data.reading.text import Document
from gal_det.inference.backends.pytorch import restore
from gal_det.runs.first_model import start_from
from gal_det.weights import checkpoints, needs, sources
from gal_det.weights.sources import StartingWeights

log = logging.getLogger("gal_det.runs.models")

NAME_KEYS = {"detection": "MODEL.BACKBONE.NAME", "classification": "MODEL.CLASSIFIER.NAME"}


def _typed(content: Document, source: str) -> StartingWeights:
    stored = content.get("config")
    facts = cast(Facts, content)
    weights = StartingWeights(source, "network", content.get("model", {}), facts, stored=stored)
    kind = "checkpoint" if stored else "detr" if content.get("is_detr") else "network"
    return replace(weights, kind=kind, stated=content.get("keys", {}))  # type: ignore[arg-type]


def read_checkpoint(path: str | Path) -> Document:
    weights = sources.read_weights(str(path))
    if weights.kind == "checkpoint":  # with the training state
        return {**checkpoints.load(Path(path).expanduser()), "model": weights.tensors}
    more = {"is_detr": True, "keys": weights.stated} if weights.kind == "detr" else {}
    more |= {"keys": weights.stated} if weights.stated else {}
    return {"model": weights.tensors, **weights.facts, **more}


def follow_weights(cfg: CfgNode) -> None:
    network = task_named(cfg.TASK).network(cfg)
    weights = None if cfg.MODEL.PRETRAINED else sources.read_named(cfg)
    update(cfg, needs.with_weights(cfg, weights, network))


def load_start(
    source: str, adapter: Adapter, model: nn.Module, content: Document | None = None
) -> None:
    spec = getattr(getattr(adapter, "detector", None), "spec", None)
    if content:
        weights = _typed(content, source)
    elif source == "imagenet":
        weights = StartingWeights(source, "network", adapter.imagenet_weights())  # type: ignore[attr-defined]
    else:
        is_pretrained = spec and source == spec.source
        weights = (sources.read_pretrained if is_pretrained else sources.read_weights)(source)
    start_from(weights, adapter, model)


def warn_of_scratch(cfg: CfgNode, model: nn.Module, samples: int) -> None:
    if doubt := task_named(cfg.TASK).doubt_of_scratch(cfg, samples):
        log.warning("%s", doubt)
    if not cfg.MODEL.WEIGHTS and not next(model.parameters()).requires_grad:
        log.warning("MODEL.BACKBONE.FREEZE_AT keeps random weights frozen; set it to 0.")


def adopt_model(cfg: CfgNode, content: Document, source: str) -> None:
    update(cfg, needs.as_trained(cfg, _typed(content, source)))


def trained_model(
    cfg: CfgNode, content: Document, source: str, device: torch.device
) -> tuple[Adapter, nn.Module]:
    adopt_model(cfg, content, source)
    return restore(cfg, _typed(content, source), device)


def stated_keys(content: Document) -> Values:
    return dict(_typed(content, "MODEL.WEIGHTS").keys)


def tell_of_dilation(cfg: CfgNode, content: Document, source: str) -> None:
    needs.tell_of_dilation(cfg, _typed(content, source))


def keys_for_weights(cfg: CfgNode, content: Document) -> Values:
    weights = _typed(content, cfg.MODEL.WEIGHTS)
    before = flatten(cfg)
    after = flatten(needs.with_weights(cfg, weights, task_named(cfg.TASK).network(cfg)))
    return {key: after[key] for key in needs.open_keys(cfg) if after[key] != before[key]}


def describe(cfg: CfgNode, given: Collection[str] = (), known: str = "") -> None:
    spec = {"MODEL.PRETRAINED": cfg.MODEL.PRETRAINED, "MODEL.PRETRAINED_SPEC": known}
    own = as_users(thawed(cfg), given)
    if "MODEL.BACKBONE.FREEZE_AT" in given:
        own = layered(own, Layer.USER, {"MODEL.BACKBONE.FREEZE_ANY": True})
    if set(given) & set(SIZE_KEYS):
        own = as_users(own, ("INPUT.FRAME", "INPUT.TILE.SIZE"))
    update(cfg, needs.with_pretrained(own, layered(get_cfg(), Layer.FILE, spec)))


def read_weights(source: str | Path) -> Document:
    weights = sources.read_pretrained(str(source))
    names = weights.facts["class_names"]
    spec = sources.spec_of(weights.config)
    return {"model": weights.tensors, "class_names": names, "spec": spec}


def as_checkpoint(source: str | Path, given: Collection[str] = ()) -> Document:
    weights = sources.read_pretrained(str(source))
    spec = sources.spec_of(weights.config)
    if spec and not set(given) & {*SIZE_KEYS, "INPUT.FRAME", "INPUT.TILE.SIZE"}:
        spec.check_size()
    return {"model": weights.tensors, **weights.facts, "config": as_plain(weights.config or {})}
