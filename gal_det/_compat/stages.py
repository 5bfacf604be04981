"""The stages of a run as they were, when each took the `Reuse` of a comparison."""

from collections.abc import Callable, Sequence

import torch
from fvcore.common.config import CfgNode
from torch import nn

from gal_det.adapters.bank import Bank
from gal_det.adapters.features import Extract
from gal_det.adapters.own_augmentation import Augment
from gal_det.adapters.protocol import Feed, Scores
from gal_det.config.data_options import read_splits
from gal_det.config.layers import Layer, layered
from gal_det.data.layout import Data
from gal_det.data.splits import Splits
from gal_det.engine.events import Callback
from gal_det.engine.learner import Learner
from gal_det.engine.world import World
from gal_det.runs import first_model, minutes, settling, training
from gal_det.runs.building import Prepared
from gal_det.runs.drafting import Machine
from gal_det.runs.frozen_feeds import FrozenLayers, view_bank
from gal_det.runs.planning import make_plan
from gal_det.runs.resolving import RunOptions, with_imagenet
from gal_det.runs.supplies import Supplies, Trained
from gal_det.study.reuse import Reuse
from gal_det.weights.sources import StartingWeights

_Weights = StartingWeights | None
Resolved = tuple[CfgNode, Prepared, _Weights]


def train(
    cfg: CfgNode,
    world: World,
    *,
    resume: bool = False,
    overwrite: bool = False,
    report: bool = True,
    draws: bool = True,
    keeps_model: bool = True,
    series: Reuse | None = None,
    callbacks: Sequence[Callback] = (),
    augment: Augment | None = None,
) -> Scores:
    options = RunOptions(
        resume=resume,
        overwrite=overwrite,
        report=report,
        draws=draws,
        keeps_model=keeps_model,
        gives_way=not series,
        callbacks=callbacks,
        augment=augment,
        supplies=series or Supplies(),
    )
    return training.train(cfg, world, options)


def read_start(cfg: CfgNode, reuse: Reuse) -> tuple[CfgNode, _Weights]:
    return settling.named_start(cfg, reuse)


def read_data(
    cfg: CfgNode,
    model: Trained,
    world: World,
    reuse: Reuse,
    read: Callable[..., Splits] = read_splits,
    *,
    test_only: bool = False,
) -> Splits:
    supplies = reuse if read is read_splits else Supplies(read)
    return supplies.splits(cfg, model, world, test_only)


def _machine(cfg: CfgNode, world: World, ranks: int, may_work: bool) -> Machine:
    return Machine(world, ranks, "META_ARCHITECTURE" not in cfg.MODEL, may_work)


def with_plan(
    cfg: CfgNode, train: Data, weights: _Weights, world: World, ranks: int, may_work: bool = True
) -> tuple[CfgNode, _Weights]:
    plan = make_plan(cfg, train, weights, _machine(cfg, world, ranks, may_work))
    return plan.cfg, plan.weights


def with_minutes(cfg: CfgNode, run: Prepared, world: World, started: float) -> CfgNode:
    if not cfg.PLAN.MINUTES:
        return cfg
    return minutes.with_fit(cfg, run, world.size, minutes.fitted(cfg, run, world, started))


def planned(
    cfg: CfgNode,
    splits: Splits,
    weights: _Weights,
    world: World,
    ranks: int,
    started: float,
    reuse: Reuse,
    may_work: bool = True,
) -> Resolved:
    machine = _machine(cfg, world, ranks, may_work)
    cfg, weights = settling.settled(cfg, splits, weights, machine, started)
    return cfg, reuse.prepared(cfg, splits, None), weights


def resolve(
    cfg: CfgNode,
    splits: Splits,
    weights: _Weights,
    world: World,
    started: float,
    reuse: Reuse,
    *,
    is_new: bool,
) -> Resolved:
    if is_new:
        cfg = settling.with_input_scale(cfg, splits.train, weights)
    return planned(cfg, splits, weights, world, world.size, started, reuse)


def or_imagenet(cfg: CfgNode, weights: _Weights, reuse: Reuse) -> _Weights:
    return with_imagenet(cfg, weights, reuse)[1]


def mix_class_rows(
    cfg: CfgNode,
    run: Prepared,
    weights: StartingWeights,
    model: nn.Module,
    device: torch.device,
    reuse: Reuse,
) -> None:
    mixes = reuse.class_mixes(cfg, run, weights, device)
    first_model.apply_mixes(mixes, weights, run.adapter, model)


def starting_model(
    cfg: CfgNode, run: Prepared, weights: _Weights, device: torch.device, reuse: Reuse
) -> nn.Module:
    weights = or_imagenet(cfg, weights, reuse)
    return first_model.first_model(cfg, run, weights, reuse.class_mixes(cfg, run, weights, device))


def feature_feeds(
    cfg: CfgNode, run: Prepared, model: nn.Module, reuse: Reuse
) -> tuple[Feed, Feed | None, Feed]:
    cfg = layered(cfg, Layer.REQUIRED, {"DATALOADER.CACHE_FEATURES": True})
    return reuse.banked(cfg, run, FrozenLayers(cfg, run.adapter, model, None))[1:]


def bank_feed(cfg: CfgNode, run: Prepared, learner: Learner, reuse: Reuse) -> Bank:
    layers = FrozenLayers(cfg, run.adapter, learner.model, learner.precision)
    return view_bank(cfg, run.train, layers)


class FeatureFeed(Bank):
    def __init__(self, feed: Feed, extract: Extract, *, training: bool = False) -> None:
        super().__init__(feed, extract, int(training), 2**30, torch.float32, is_exact=True)
        self.fill()
