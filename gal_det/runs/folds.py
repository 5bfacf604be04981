"""`--folds`: scoring every sample by a model that did not see it."""

import logging
import pickle
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from pathlib import Path

from fvcore.common.config import CfgNode

from gal_det.adapters.detection.detected import STORED_CLASSES
from gal_det.adapters.protocol import Evaluation, Feed
from gal_det.config.layers import Layer, layered
from gal_det.config.written import load_config
from gal_det.data.splits import Splits
from gal_det.engine.world import World
from gal_det.errors import UserError
from gal_det.files import replacing
from gal_det.ownership import discard
from gal_det.runs.building import Prepared
from gal_det.runs.resume import changed_keys
from gal_det.weights.unpickling import read_records

log = logging.getLogger(__name__)

_HELD_OUT = "held_out.pkl"


def save_fold(folder: Path, splits: Splits, tested: Evaluation) -> None:
    """Save a fold's predictions. Its model is not kept."""
    with replacing(folder / _HELD_OUT) as file:
        pickle.dump((splits.fold, tested.predictions), file)


def _state(cfg: CfgNode, splits: Splits, resume: bool) -> str:
    """Tell whether a fold's folder is "done", "begun", or "new" because it is of no use to this
    run."""
    folder = Path(cfg.OUTPUT_DIR).expanduser()
    stored, file = folder / "config.yaml", folder / _HELD_OUT
    if resume and stored.exists() and not changed_keys(cfg, load_config(stored)):
        if not file.exists():
            return "begun"
        if splits.fold and read_records(file, STORED_CLASSES)[0][0] == splits.fold[0]:
            return "done"
    discard(file)
    return "new"


def cross_validated(
    cfg: CfgNode,
    splits: Splits,
    run: Prepared,
    world: World,
    resume: bool,
    train: Callable[..., object],
) -> tuple[Feed, Evaluation]:
    """Train the folds that are not done. Return all their test samples, and the score on them."""
    if cfg.SOLVER.PATIENCE:
        raise UserError("--folds has no validation split to stop early on. Set SOLVER.PATIENCE 0.")
    folders = []
    for fold in range(1, cfg.DATASETS.FOLDS + 1):
        folders.append(Path(cfg.OUTPUT_DIR, "folds", str(fold)).expanduser())
        own = layered(cfg, Layer.REQUIRED, {"DATASETS.FOLD": fold, "OUTPUT_DIR": folders[-1]})
        state = world.from_main(_state(own, splits, resume) if world.is_main else "")
        log.info("Fold %d of %d%s", fold, cfg.DATASETS.FOLDS, " is done" if state == "done" else "")
        if state != "done":
            flags = {"resume": state == "begun", "overwrite": state == "new"}
            train(own, world, **flags, report=False, draws=False, keeps_model=False)
    stored = world.from_main(
        [read_records(f / _HELD_OUT, STORED_CLASSES) for f in folders] if world.is_main else []
    )
    parts = (splits.train.subset(rows) for (_, rows), _ in stored)
    feed = run.adapter.feed(reduce(lambda a, b: a.join(b), parts))
    predictions = [each for _, own in stored for each in own]
    log.info("Training the final model on all samples. Its scores are those of the folds.")
    return feed, replace(run.adapter.score(feed, predictions), predictions=predictions)
