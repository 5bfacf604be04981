"""The stages between a requested config and the first step, which both engines share."""

import logging
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from copy import copy
from functools import partial
from pathlib import Path

from fvcore.common.config import CfgNode

from gal_det.adapters.protocol import Adapter
from gal_det.adapters.task import task_named
from gal_det.config.data_options import read_splits
from gal_det.config.stored import as_plain
from gal_det.data.splits import Splits
from gal_det.engine import console
from gal_det.engine.folder import RunFolder
from gal_det.engine.world import World
from gal_det.runs.building import Prepared, prepare
from gal_det.runs.minutes import with_minutes
from gal_det.runs.planning import plan_as_text, with_levels, with_plan
from gal_det.runs.reuse import Reuse, data_key, input_key
from gal_det.weights.checkpoints import Checkpoint
from gal_det.weights.needs import with_weights
from gal_det.weights.sources import StartingWeights, read_named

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
    may_work: bool = True,
) -> Resolved:
    """With the plan for so many `ranks` and the timed length, where the config asks for them.
    Unless it `may_work`, it downloads nothing and tries no start."""
    is_asked = cfg.PLAN.ENABLED or cfg.PLAN.MINUTES
    cfg, weights = with_plan(cfg, splits.train, weights, world, ranks, may_work)
    run = reuse.get("feeds", input_key(cfg), partial(prepare, cfg, splits))
    run = run._replace(adapter=copy(run.adapter))  # a run tunes its adapter
    cfg = with_minutes(cfg, run, world, started)
    if is_asked and cfg.PLAN.REASONS:
        log.info("%s", plan_as_text(cfg.PLAN.REASONS))
    return cfg, run, weights


def checkpoint_header(
    cfg: CfgNode, adapter: Adapter, samples: int, engine: str = "native"
) -> Checkpoint:
    run = Checkpoint(task=cfg.TASK, engine=engine, config=as_plain(cfg), train_samples=samples)
    return {**run, **adapter.facts}
