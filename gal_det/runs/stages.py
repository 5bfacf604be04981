"""The stages between a requested config and the first step, which both engines share."""

import logging
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from copy import copy
from dataclasses import replace
from functools import partial
from pathlib import Path

from fvcore.common.config import CfgNode

from gal_det.adapters.protocol import Adapter
from gal_det.adapters.task import task_named
from gal_det.config.data_options import read_splits, sources
from gal_det.config.layers import Layer, flatten, layered
from gal_det.config.stored import as_plain, is_stored
from gal_det.data.identity import Learned
from gal_det.data.reading.text import read_yaml
from gal_det.data.splits import Splits, remembered
from gal_det.engine import console
from gal_det.engine.folder import RunFolder
from gal_det.engine.world import World
from gal_det.errors import UserError
from gal_det.ownership import name_aside
from gal_det.runs.building import Prepared, prepare
from gal_det.runs.memory import card_memory, with_accumulation
from gal_det.runs.minutes import with_minutes
from gal_det.runs.planning import plan_as_text, with_levels, with_plan
from gal_det.runs.reuse import Reuse, data_key, input_key
from gal_det.weights.checkpoints import Checkpoint, as_stored, learned_by
from gal_det.weights.needs import with_weights
from gal_det.weights.sources import StartingWeights, read_named

log = logging.getLogger(__name__)

Resolved = tuple[CfgNode, Prepared, StartingWeights | None]  # the weights, if they are read yet


def _holds_stored_config(folder: Path) -> bool:
    with suppress(UserError, OSError):
        return isinstance(found := read_yaml(folder / "config.yaml"), dict) and is_stored(
            flatten(found)
        )
    return False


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
            if _holds_stored_config(folder.path):
                folder.adopt_earlier()
        yield folder if world.is_main else None, start_log


def read_start(cfg: CfgNode, reuse: Reuse) -> tuple[CfgNode, StartingWeights | None]:
    """For a new run. A checkpoint that split its data by position hands that on, since it does not
    know its samples. Detectron2 reads the weights of its own detectors."""
    if cfg.MODEL.DETECTRON2:
        return cfg, None
    weights = reuse.get(
        "weights", (cfg.MODEL.WEIGHTS, cfg.MODEL.PRETRAINED), partial(read_named, cfg)
    )
    if weights and weights.kind == "checkpoint" and weights.config:
        cfg = layered(cfg, Layer.WEIGHTS, {"DATASETS.SPLIT_BY": weights.config.DATASETS.SPLIT_BY})
    return cfg, weights


def read_data(
    cfg: CfgNode,
    model: StartingWeights | Checkpoint | None,
    world: World,
    reuse: Reuse,
    read: Callable[..., Splits] = read_splits,
    *,
    test_only: bool = False,
) -> Splits:
    """Samples that the `model`, a start or a run that goes on, was trained on are not held out."""
    is_resumed = isinstance(model, dict)
    learned = (
        learned_by(model) if isinstance(model, dict) else model.learned if model else Learned()
    )

    def work() -> Splits:
        splits = read(cfg, test_only=test_only, learned=learned)
        if (
            splits.held_out
            and isinstance(model, StartingWeights)
            and model.kind == "checkpoint"
            and not learned.marks
        ):
            log.warning(
                "%s does not say what it was trained on. If this is its data, the held-out samples"
                " are new to it only if none was added or removed since.",
                model.source,
            )
        splits = replace(splits, train=None) if test_only else splits
        return remembered(splits, sources(cfg, learned), tells=not is_resumed)

    key = data_key(cfg), cfg.MODEL.WEIGHTS if learned.marks else ""
    return reuse.get("splits", key, partial(world.once_per_machine, work))


def resolve(
    cfg: CfgNode,
    splits: Splits,
    weights: StartingWeights | None,
    world: World,
    started: float,
    reuse: Reuse,
    *,
    is_new: bool,
) -> Resolved:
    """The final config, in which nothing is left open. A run that is not new has it already."""
    if is_new and not cfg.MODEL.DETECTRON2:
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
    is_planned, is_asked = cfg.PLAN.ENABLED, cfg.PLAN.ENABLED or cfg.PLAN.MINUTES
    cfg, weights = with_plan(cfg, splits.train, weights, world, ranks, may_work)
    if weights:
        cfg = layered(cfg, Layer.REQUIRED, {"MODEL.REVISION": weights.revision})
    run = reuse.get("feeds", input_key(cfg), partial(prepare, cfg, splits))
    run = run._replace(adapter=copy(run.adapter))  # a run tunes its adapter
    if is_planned and world.device.type == "cuda" and "META_ARCHITECTURE" not in cfg.MODEL:
        cfg = with_accumulation(cfg, run, world, ranks, card_memory(world))
    cfg = with_minutes(cfg, run, world, started)
    if is_asked and cfg.PLAN.REASONS:
        log.info("%s", plan_as_text(cfg.PLAN.REASONS))
    return cfg, run, weights


def checkpoint_header(
    cfg: CfgNode, adapter: Adapter, samples: int, engine: str = "native"
) -> Checkpoint:
    run = Checkpoint(task=cfg.TASK, engine=engine, config=as_plain(cfg), train_samples=samples)
    return {**run, **adapter.facts}


def header_for(cfg: CfgNode, adapter: Adapter, splits: Splits, engine: str) -> Checkpoint:
    """With what identifies the training data."""
    header = checkpoint_header(cfg, adapter, len(splits.train), engine)
    return {**header, "train_digest": splits.digest, "trained_on": as_stored(splits.learned)}


def sparing_the_start(
    cfg: CfgNode, folder: RunFolder | None, world: World
) -> tuple[CfgNode, Path | None]:
    """Where a new run starts from one of the checkpoints that it replaces: a config that names the
    place to which that is to be moved, and the checkpoint."""
    start, own = Path(cfg.MODEL.WEIGHTS).expanduser(), None
    if folder and start.is_file():
        own = next((path for path in folder.checkpoint_files() if path.samefile(start)), None)
    aside = world.from_main(own and name_aside(own))
    return layered(cfg, Layer.REQUIRED, {"MODEL.WEIGHTS": aside} if aside else {}), own


def clear_for_new_run(folder: RunFolder, cfg: CfgNode, start: Path | None) -> None:
    if start:
        start.rename(cfg.MODEL.WEIGHTS)
        log.info("The starting weights, %s, are kept as %s", start, cfg.MODEL.WEIGHTS)
    folder.clear()
