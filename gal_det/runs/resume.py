"""Deciding whether, and from what, a run goes on."""

import logging
from collections.abc import Sequence
from pathlib import Path

from fvcore.common.config import CfgNode

from gal_det import migrations
from gal_det.adapters.task import task_named
from gal_det.checkpoint import checkpoints
from gal_det.checkpoint.checkpoints import Checkpoint
from gal_det.checkpoint.needs import open_keys, with_pretrained
from gal_det.config.layers import Layer, as_users, flatten, layered, users_keys
from gal_det.config.stored import Tree, stored_config
from gal_det.engine.folder import LOCK, STARTING, RunFolder
from gal_det.engine.world import World
from gal_det.errors import UserError
from gal_det.plan.planner import MET_REQUESTS
from gal_det.plan.refiner import NETWORK_KEY, with_refiner_for_heads
from gal_det.plan.time_budget import FITTED_KEYS
from gal_det.runs.provenance import check_training, differs

log = logging.getLogger(__name__)

# These do not change what a model learns, or its score. Data may move, so it is checked by its
# content instead.
INCIDENTAL = (
    *("OUTPUT_DIR", "MODEL.DEVICE", "COMPARE.", "PLAN.", "TEST.EVAL_PERIOD", "TEST.EVAL_EPOCHS"),
    *("DATALOADER.NUM_WORKERS", "DATALOADER.CACHE_MB", "TEST.IMS_PER_BATCH"),
    *("DATASETS.TRAIN", "DATASETS.VAL", "DATASETS.TEST", "DATASETS.IMAGE_ROOT"),
    "DATASETS.BACKGROUND",
    *("DATASETS.FORMAT", "DATASETS.ENCODING", "SOLVER.ACCUMULATE", "SOLVER.AMP."),
    *("SOLVER.LOG_PERIOD", "SOLVER.CHECKPOINT_PERIOD", "SOLVER.CHECKPOINTS_KEPT"),
    *("SOLVER.TF32", "SOLVER.COMPILE", "MODEL.PIXELS_GIVEN"),
    *("SOLVER.CUDA_GRAPHS", "INPUT.SIZE_DIVISIBILITY"),
)
# These may change on resuming too.
_FREE = (
    *INCIDENTAL,
    *("MODEL.WEIGHTS", "MODEL.REVISION", "TEST."),
    *("SOLVER.MAX_ITER", "SOLVER.EPOCHS", "SOLVER.PATIENCE", "SOLVER.EARLY_DECAY"),
)
_PLANNED = ("MODEL.", "INPUT.", "SOLVER.", "TEST.", "DATALOADER.")


def refuse_to_overwrite(folder: RunFolder) -> None:
    if folder.checkpoint_files():
        raise UserError(
            f"{folder.path} already holds a run's checkpoints. Go on with --resume, replace them"
            " with --overwrite, or choose another OUTPUT_DIR."
        )


def find_checkpoint(folder: RunFolder | None, world: World, engine: str) -> Checkpoint | None:
    """Load the newest checkpoint. The main rank chooses it, and the others read the same file."""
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


def checkpoint_to_resume(
    folder: RunFolder | None, world: World, engine: str, *, resume: bool, overwrite: bool
) -> Checkpoint | None:
    if folder and not (resume or overwrite):
        refuse_to_overwrite(folder)
    return find_checkpoint(folder, world, engine) if resume else None


def _found_out(cfg: CfgNode, earlier: CfgNode, of_weights: bool) -> set[str]:
    """Return the keys that this config leaves to the data or the weights, as the earlier run's
    did."""
    keys = set() if cfg.INPUT.LEVELS else {"INPUT.LEVELS"}
    keys |= {*open_keys(cfg), "MODEL.PIXELS_GIVEN"} if of_weights else set()
    keys |= {"MODEL.REVISION"} - users_keys(cfg)
    keys.add("DATASETS.TRAINED_DECIMAL")
    if earlier.SOLVER.PATIENCE and not cfg.DATASETS.VAL_FRACTION:
        keys.add("DATASETS.VAL_FRACTION")
    keys |= {NETWORK_KEY} if cfg.MODEL.SECOND_LOOK.NETWORK == "auto" else set()
    task = task_named(cfg.TASK)
    if task.network_key and str(task.network(cfg)).partition(".")[0] == task.network(earlier):
        keys.add(task.network_key)  # a config may since have pinned its weights' tag
    return keys


def as_earlier(cfg: CfgNode, stored: Tree, *, of_weights: bool = True) -> CfgNode:
    """Return the config with all that an earlier run worked out, in place of working it out
    again."""
    earlier = stored_config(stored, "the stored config")
    cfg = with_refiner_for_heads(with_pretrained(cfg, earlier))
    then = flatten(earlier)
    keys = _found_out(cfg, earlier, of_weights)
    keys |= migrations.keys_to_keep(flatten(stored), users_keys(cfg))
    keys |= MET_REQUESTS.keys() if cfg.PLAN.ENABLED or cfg.PLAN.MINUTES else set()
    keys |= set(FITTED_KEYS) if cfg.PLAN.MINUTES else set()
    if cfg.PLAN.ENABLED or cfg.MODEL.ADD_CLASSES:
        plan = {k: v for k, v in then.items() if k.startswith(_PLANNED) and k != "MODEL.DEVICE"}
        cfg = layered(as_users(cfg, cfg.PLAN.KEEP), Layer.PLAN, plan)
    return layered(cfg, Layer.REQUIRED, {key: then[key] for key in keys})


def changed_keys(cfg: CfgNode, stored: CfgNode, free: Sequence[str] = _FREE) -> list[str]:
    """Describe the keys that differ, and are not `free` to."""

    def is_free(key: str) -> bool:
        return any(key.startswith(each) if each.endswith(".") else key == each for each in free)

    then = flatten(stored)
    now = flatten(cfg)
    keys = (key for key in then if then[key] != now[key] and not is_free(key))
    return [f"{key} was {then[key]!r} and is now {now[key]!r}" for key in keys]


def resumed_config(cfg: CfgNode, checkpoint: Checkpoint) -> CfgNode:
    """Return the config as the run had worked it out. Every other change is refused."""
    stored = stored_config(checkpoint["config"], "the checkpoint")
    cfg = as_earlier(cfg, checkpoint["config"])
    cfg = layered(cfg, Layer.REQUIRED, {"SEED": stored.SEED} if cfg.SEED < 0 else {})
    changed = changed_keys(cfg, stored)
    if changed:
        raise UserError(
            f"Cannot resume {cfg.OUTPUT_DIR}: {'; '.join(changed[:5])}. Use its config.yaml, or"
            " start a new run from its weights with MODEL.WEIGHTS."
        )
    return cfg


def _data_in(checkpoint: Checkpoint) -> dict[str, object]:
    return {
        "train samples": checkpoint["train_samples"],
        "class names": checkpoint["class_names"],
        "preprocessing": checkpoint["preprocessing"].get("features"),  # the rest is all config
        "samples": checkpoint.get("train_digest"),
    }


def check_data(header: Checkpoint, checkpoint: Checkpoint) -> None:
    for what, now in _data_in(header).items():
        if None not in (now, then := _data_in(checkpoint)[what]) and now != then:
            raise UserError(
                f"Cannot resume: DATASETS.TRAIN is not the data this run began with (its"
                f" {what} differ). Start a new run from its weights with"
                " MODEL.WEIGHTS."
            )
    check_training(header.get("provenance", {}), checkpoint.get("provenance", {}))


def changed_splits(header: Checkpoint, checkpoint: Checkpoint) -> list[str]:
    """Name those of `val` and `test` that have changed, so that earlier scores on them are void."""
    now = header.get("provenance", {})
    then = checkpoint.get("provenance", {})
    changed = [split for split in ("val", "test") if differs(split, now, then)]
    if changed:
        log.warning("The %s data has changed, so the model is scored anew.", " and ".join(changed))
    return changed


def refuse_lost_request(folder: Path) -> None:
    """Refuse to resume from a folder alone, if its run was stopped before it stored its config."""
    has_begun = (folder / LOCK).exists() and not (folder / "config.yaml").exists()
    if has_begun or (folder / STARTING).exists():
        raise UserError(
            f"The last run in {folder} was stopped before its first step, so the folder does not"
            " say what it was to do. Give that run's whole command again. An earlier run there"
            f" goes on with --config-file {folder / 'config.yaml'}."
        )
