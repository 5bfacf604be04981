"""A run's output folder and its checkpoints' header, which both engines share."""

import logging
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import torch
from fvcore.common.config import CfgNode

from gal_det.adapters.protocol import Adapter
from gal_det.config.layers import Layer, layered
from gal_det.config.stored import as_plain
from gal_det.data.identity import Learned
from gal_det.data.sources import Splits
from gal_det.engine import console
from gal_det.engine.folder import RunFolder
from gal_det.engine.world import World
from gal_det.ownership import name_aside
from gal_det.runs.provenance import provenance_of
from gal_det.weights.checkpoints import Checkpoint, as_stored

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


def checkpoint_header(
    cfg: CfgNode, adapter: Adapter, samples: int, engine: str = "native"
) -> Checkpoint:
    run = Checkpoint(task=cfg.TASK, engine=engine, config=as_plain(cfg), train_samples=samples)
    return {**run, **adapter.facts}


def header_for(
    cfg: CfgNode, adapter: Adapter, splits: Splits, engine: str, augment: object = None
) -> Checkpoint:
    """Return the header, with what identifies the data and its labels."""
    header = checkpoint_header(cfg, adapter, len(splits.train), engine)
    if (set_aside := splits.learned.set_aside) is not None:
        header["set_aside"] = torch.from_numpy(set_aside)
    return header | Checkpoint(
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
