"""A run's output folder and its checkpoints' header, which both engines share."""

import logging
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import torch
from fvcore.common.config import CfgNode

from gal_det import migrations
from gal_det.adapters.protocol import Adapter
from gal_det.checkpoint.checkpoints import Checkpoint, as_stored
from gal_det.config.layers import Layer, layered
from gal_det.config.stored import as_plain, as_yaml
from gal_det.data.reading.text import read_json, read_yaml
from gal_det.data.splits.identity import Learned
from gal_det.data.splits.sources import Splits
from gal_det.engine import console
from gal_det.engine.folder import PLAN, RunFolder
from gal_det.engine.world import World
from gal_det.files import write_json, write_text
from gal_det.ownership import discard, is_ours, name_aside
from gal_det.plan.plan import Plan
from gal_det.runs.provenance import provenance_of

log = logging.getLogger(__name__)


@contextmanager
def run_folder(
    cfg: CfgNode, world: World
) -> Iterator[tuple[RunFolder | None, Callable[[Path], None]]]:
    """Give the locked folder, on the main rank only, and the function that starts a log file."""
    with (
        console.deferred_log_file() as start_log,
        closing(
            RunFolder(Path(cfg.OUTPUT_DIR).expanduser(), cfg.SOLVER.CHECKPOINTS_KEPT)
        ) as folder,
    ):
        if world.is_main:
            folder.lock()
            folder.adopt_earlier()
        yield folder if world.is_main else None, start_log


def write_config(folder: Path, cfg: CfgNode, plan: Plan) -> None:
    if plan != Plan():
        write_json(folder / PLAN, plan.stored)
    elif is_ours(folder / PLAN):  # of an earlier run
        discard(folder / PLAN)
    write_text(folder / "config.yaml", as_yaml(cfg))


def read_plan(folder: Path) -> Plan:
    if (folder / PLAN).is_file():
        return Plan.of(read_json(folder / PLAN))
    return Plan.of(migrations.plan_in(read_yaml(folder / "config.yaml")))


def header_for(
    cfg: CfgNode, plan: Plan, adapter: Adapter, splits: Splits, engine: str, augment: object = None
) -> Checkpoint:
    """Return what all of a run's checkpoints hold, such as what identifies its data and labels."""
    header: Checkpoint = {**adapter.facts}
    header |= Checkpoint(task=cfg.TASK, engine=engine, config=as_plain(cfg), plan=plan.stored)
    if (set_aside := splits.learned.set_aside) is not None:
        header["set_aside"] = torch.from_numpy(set_aside)
    return header | Checkpoint(
        train_samples=len(splits.train),
        train_digest=splits.digest,
        trained_on=as_stored(splits.learned),
        related=as_stored(Learned(splits.learned.relatives)),
        provenance=provenance_of(splits, augment),
    )


def sparing_the_start(
    cfg: CfgNode, folder: RunFolder | None, world: World
) -> tuple[CfgNode, Path | None]:
    """If a new run starts from a checkpoint that it replaces, return a config that names the place
    to which that is to be moved, and the checkpoint."""
    start = Path(cfg.MODEL.WEIGHTS).expanduser()
    own = None
    if folder and start.is_file():
        own = next((path for path in folder.checkpoint_files() if path.samefile(start)), None)
    aside = world.from_main(own and name_aside(own))
    return layered(cfg, Layer.REQUIRED, {"MODEL.WEIGHTS": aside} if aside else {}), own


def clear_for_new_run(folder: RunFolder, cfg: CfgNode, start: Path | None) -> None:
    if start:
        start.rename(cfg.MODEL.WEIGHTS)
        log.info("The starting weights, %s, are kept as %s", start, cfg.MODEL.WEIGHTS)
    folder.clear()
