"""Deciding whether, and from what, a run goes on."""

import logging
from pathlib import Path
from typing import Any

from fvcore.common.config import CfgNode

from gal_det.engine import checkpoints
from gal_det.engine.folder import RunFolder
from gal_det.engine.world import World
from gal_det.errors import UserError
from gal_det.runs.configs import flatten, from_plain
from gal_det.runs.planning import inherit

log = logging.getLogger(__name__)

# These may change on resuming. Data may move, so it is checked by its content instead.
_FREE = (
    *("OUTPUT_DIR", "MODEL.DEVICE", "MODEL.WEIGHTS", "TEST.", "COMPARE.", "PLAN."),
    *("DATALOADER.NUM_WORKERS", "DATALOADER.CACHE_MB"),
    *("DATASETS.TRAIN", "DATASETS.VAL", "DATASETS.TEST", "DATASETS.IMAGE_ROOT"),
    *("DATASETS.FORMAT", "DATASETS.ENCODING"),
    *("SOLVER.MAX_ITER", "SOLVER.EPOCHS", "SOLVER.PATIENCE", "SOLVER.ACCUMULATE", "SOLVER.AMP."),
    *("SOLVER.LOG_PERIOD", "SOLVER.CHECKPOINT_PERIOD", "SOLVER.CHECKPOINTS_KEPT"),
    *("SOLVER.TF32", "SOLVER.COMPILE", "MODEL.PIXELS_GIVEN"),
)


def refuse_to_overwrite(folder: RunFolder) -> None:
    if folder.checkpoint_files():
        raise UserError(
            f"{folder.path} already holds a run's checkpoints. Go on with --resume, replace them"
            " with --overwrite, or choose another OUTPUT_DIR."
        )


def find_checkpoint(folder: RunFolder | None, world: World, engine: str) -> dict[str, Any] | None:
    """The main rank chooses; the others read the same file."""
    path, content = (folder.newest() if folder else None) or (None, None)
    chosen: Path | None = world.from_main(path)
    if chosen is None:
        log.info("There is no checkpoint to resume from: starting at the beginning")
        return None
    content = content or checkpoints.load(chosen)
    if content["engine"] != engine:
        raise UserError(
            f"{chosen} was trained with --engine {content['engine']}. Resume it there, or start a"
            " new run from its weights with MODEL.WEIGHTS."
        )
    return content


def check_config(cfg: CfgNode, checkpoint: dict[str, Any]) -> None:
    """Completes the config with what the run had worked out, and refuses any other change."""
    saved = from_plain(checkpoint["config"], "the checkpoint")
    if cfg.SEED < 0:
        cfg.SEED = saved.SEED
    inherit(cfg, checkpoint["config"])
    then, now = flatten(saved), flatten(cfg)

    def is_free(key: str) -> bool:
        return any(key.startswith(free) if free.endswith(".") else key == free for free in _FREE)

    changed = [
        f"{k} was {then[k]!r} and is now {now[k]!r}"
        for k in then
        if then[k] != now[k] and not is_free(k)
    ]
    if changed:
        raise UserError(
            f"Cannot resume {cfg.OUTPUT_DIR}: {'; '.join(changed[:5])}. Use its config.yaml, or"
            " start a new run from its weights with MODEL.WEIGHTS."
        )


def check_data(header: dict[str, Any], checkpoint: dict[str, Any]) -> None:
    for key in ("train_samples", "class_names", "preprocessing"):
        now, then = header[key], checkpoint[key]
        if key == "preprocessing":  # of images, it is all config
            now, then = now.get("features"), then.get("features")
        if now != then:
            raise UserError(
                f"Cannot resume: DATASETS.TRAIN is not the data this run began with (its"
                f" {key.replace('_', ' ')} differ). Start a new run from its weights with"
                " MODEL.WEIGHTS."
            )
