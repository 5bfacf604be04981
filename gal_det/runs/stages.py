"""The stages between a requested config and the first step, which both engines share."""

import logging
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from copy import copy
from functools import partial
from pathlib import Path

import torch
from fvcore.common.config import CfgNode
from torch import nn

from gal_det.adapters.protocol import Adapter
from gal_det.adapters.task import task_named
from gal_det.config.data_options import read_splits
from gal_det.config.stored import as_plain
from gal_det.data.splits import Splits
from gal_det.engine import console
from gal_det.engine.folder import RunFolder
from gal_det.engine.world import World
from gal_det.errors import UserError
from gal_det.runs.building import Prepared, prepare
from gal_det.runs.minutes import with_minutes
from gal_det.runs.planning import plan_as_text, with_levels, with_plan
from gal_det.runs.reuse import Reuse, data_key, input_key
from gal_det.weights.checkpoints import Checkpoint
from gal_det.weights.fitting import load_what_fits, spelled_as
from gal_det.weights.needs import with_weights
from gal_det.weights.sources import StartingWeights, read_imagenet, read_named

log = logging.getLogger(__name__)

Resolved = tuple[CfgNode, Prepared, StartingWeights | None]  # the weights, if they are read yet


@contextmanager
def run_folder(
    cfg: CfgNode, world: World
) -> Iterator[tuple[RunFolder | None, Callable[[Path], None]]]:
    """The locked output folder, on the main rank only, and the function that starts a log file."""
    with (
        console.deferred_log_file() as start_log,
        closing(
            RunFolder(Path(cfg.OUTPUT_DIR).expanduser(), cfg.SOLVER.CHECKPOINTS_KEPT)
        ) as folder,
    ):
        if world.is_main:
            folder.lock()
        yield folder if world.is_main else None, start_log


def read_data(cfg: CfgNode, world: World, reuse: Reuse) -> Splits:
    read = partial(world.once_per_machine, partial(read_splits, cfg))
    return reuse.get("splits", data_key(cfg), read)


def read_start(cfg: CfgNode, reuse: Reuse) -> StartingWeights | None:
    return reuse.get("weights", (cfg.MODEL.WEIGHTS, cfg.MODEL.PRETRAINED), partial(read_named, cfg))


def resolve(
    cfg: CfgNode, splits: Splits, world: World, started: float, reuse: Reuse, *, is_new: bool
) -> Resolved:
    """The final config, in which nothing is left open. A run that is not new has it already."""
    weights = None
    if is_new:
        weights = read_start(cfg, reuse)
        cfg = with_weights(cfg, weights, task_named(cfg.TASK).network(cfg))
        cfg = with_levels(cfg, splits.train)
    return planned(cfg, splits, weights, world, world.size, started, reuse)


def planned(
    cfg: CfgNode,
    splits: Splits,
    weights: StartingWeights | None,
    world: World,
    ranks: int,
    started: float,
    reuse: Reuse,
) -> Resolved:
    """With the plan for so many `ranks` and the timed length, where the config asks for them."""
    is_asked = cfg.PLAN.ENABLED or cfg.PLAN.MINUTES
    cfg, weights = with_plan(cfg, splits.train, weights, world, ranks)
    run = reuse.get("feeds", input_key(cfg), partial(prepare, cfg, splits))
    run = run._replace(adapter=copy(run.adapter))  # a run tunes its adapter
    cfg = with_minutes(cfg, run, world, started)
    if is_asked and cfg.PLAN.REASONS:
        log.info("%s", plan_as_text(cfg.PLAN.REASONS))
    return cfg, run, weights


def imagenet_start(cfg: CfgNode, network: str | None) -> StartingWeights:
    if cfg.MODEL.PRETRAINED:
        raise UserError('MODEL.PRETRAINED has its own weights. Set MODEL.WEIGHTS "".')
    if not network:
        raise UserError('There are no ImageNet weights for tables. Set MODEL.WEIGHTS "".')
    return read_imagenet(network)


def start_from(weights: StartingWeights, adapter: Adapter, model: nn.Module) -> None:
    classes = weights.facts.get("class_names")
    if classes and weights.kind == "pretrained":
        classes = spelled_as(classes, adapter.facts["class_names"])
    load_what_fits(model, weights.tensors, weights.source, adapter.class_rows(model), classes)


def starting_model(
    cfg: CfgNode, run: Prepared, weights: StartingWeights | None, reuse: Reuse, *, is_new: bool
) -> nn.Module:
    torch.manual_seed(cfg.SEED)
    model, task = run.adapter.build_model(), task_named(cfg.TASK)
    if not is_new:
        return model
    if cfg.MODEL.WEIGHTS == "imagenet" and not (weights and weights.source == "imagenet"):
        network = task.network(cfg)
        weights = reuse.get("imagenet", network, partial(imagenet_start, cfg, network))
    if weights:
        start_from(weights, run.adapter, model)
    elif not next(model.parameters()).requires_grad:
        log.warning("MODEL.BACKBONE.FREEZE_AT keeps random weights frozen; set it to 0.")
    is_untaught = not weights or weights.source == "imagenet"
    if is_untaught and (doubt := task.doubt_of_scratch(cfg, len(run.train.data))):
        log.warning("%s", doubt)
    return model


def checkpoint_header(
    cfg: CfgNode, adapter: Adapter, samples: int, engine: str = "native"
) -> Checkpoint:
    run = Checkpoint(task=cfg.TASK, engine=engine, config=as_plain(cfg), train_samples=samples)
    return {**run, **adapter.facts}
