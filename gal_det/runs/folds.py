"""`--folds`: scoring every sample by a model that did not see it."""

import logging
import pickle
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from fvcore.common.config import CfgNode

from gal_det.adapters.detection.detected import STORED_CLASSES
from gal_det.adapters.protocol import Evaluation, Feed
from gal_det.config.layers import Layer, layered
from gal_det.config.written import load_config
from gal_det.data.layout import Data
from gal_det.data.reading.text import read_json
from gal_det.data.splits import Splits, as_one
from gal_det.engine.folder import RunFolder
from gal_det.engine.world import World
from gal_det.errors import UserError
from gal_det.files import replacing, write_json
from gal_det.ownership import discard
from gal_det.runs.building import Prepared
from gal_det.runs.provenance import Provenance, differs, start_digest
from gal_det.runs.resume import INCIDENTAL, changed_keys
from gal_det.weights.unpickling import read_records

log = logging.getLogger(__name__)

_HELD_OUT, _PROVENANCE = "held_out.pkl", "provenance.json"
_HeldOut = tuple[tuple[str, np.ndarray], list]  # `Splits.fold`, and the predictions on those rows


def save_fold(folder: Path, splits: Splits, tested: Evaluation) -> None:
    """Save a fold's predictions. Its model is not kept."""
    with replacing(folder / _HELD_OUT) as file:
        pickle.dump((splits.fold, tested.predictions), file)


def _read_held_out(folder: Path) -> _HeldOut:
    return read_records(folder / _HELD_OUT, STORED_CLASSES)


def _joined(splits: Splits, stored: Sequence[_HeldOut]) -> tuple[Data, list]:
    parts = (splits.train.subset(rows) for (_, rows), _ in stored)
    return as_one(parts), [each for _, own in stored for each in own]


def forget_folds(folder: RunFolder) -> None:
    """Remove what the folds of an earlier run left."""
    for fold in folder.folds():
        _forget(fold)


def _forget(fold: RunFolder) -> None:
    fold.adopt_earlier()
    fold.clear()
    for name in (_HELD_OUT, _PROVENANCE, "config.yaml", "results.json"):
        discard(fold.path / name)


def _is_of_this_run(cfg: CfgNode, provenance: Provenance) -> bool:
    """Tell whether the fold in the config's folder has the same recipe, labels and start."""
    folder = Path(cfg.OUTPUT_DIR).expanduser()
    with suppress(UserError, OSError):
        then = read_json(folder / _PROVENANCE) if (folder / _PROVENANCE).exists() else {}
        changed = changed_keys(cfg, load_config(folder / "config.yaml"), INCIDENTAL)
        changed += [f"its {name} differs" for name in then if differs(name, provenance, then)]
        if changed:
            log.info("Fold %d is trained again: %s", cfg.DATASETS.FOLD, changed[0])
        return not changed
    return False


def _prepared_state(cfg: CfgNode, splits: Splits, provenance: Provenance) -> str:
    """Tell whether a fold is "done" or "begun". Else clear its folder for a "new" one."""
    folder = Path(cfg.OUTPUT_DIR).expanduser()
    if _is_of_this_run(cfg, provenance):
        if not (folder / _HELD_OUT).exists():
            return "begun"
        if splits.fold and _read_held_out(folder)[0][0] == splits.fold[0]:
            return "done"
    if provenance.get("start") and start_digest(cfg) != provenance["start"]:
        raise UserError(
            f"The folds must be trained again, and the weights that they start from,"
            f" {cfg.MODEL.WEIGHTS or cfg.MODEL.PRETRAINED}, have changed. Restore them, or start a"
            " new run."
        )
    _forget(RunFolder(folder))
    write_json(folder / _PROVENANCE, provenance)
    return "new"


def cross_validated(
    cfg: CfgNode,
    splits: Splits,
    run: Prepared,
    world: World,
    resume: bool,
    train: Callable[..., object],
    provenance: Provenance | None = None,
) -> tuple[Feed, Evaluation]:
    """Train the folds that are not done. Return all their test samples, and the score on them."""
    if cfg.SOLVER.PATIENCE:
        raise UserError("--folds has no validation split to stop early on. Set SOLVER.PATIENCE 0.")
    folders = []
    for fold in range(1, cfg.DATASETS.FOLDS + 1):
        folders.append(Path(cfg.OUTPUT_DIR, "folds", str(fold)).expanduser())
        own = layered(cfg, Layer.REQUIRED, {"DATASETS.FOLD": fold, "OUTPUT_DIR": folders[-1]})
        if world.is_main and not resume:
            _forget(RunFolder(folders[-1]))
        state = _prepared_state(own, splits, provenance or {}) if world.is_main else ""
        state = world.from_main(state)
        log.info("Fold %d of %d%s", fold, cfg.DATASETS.FOLDS, " is done" if state == "done" else "")
        if state != "done":
            flags = {"resume": state == "begun", "overwrite": state == "new"}
            train(own, world, **flags, report=False, draws=False, keeps_model=False)
    stored = world.from_main(list(map(_read_held_out, folders)) if world.is_main else [])
    data, predictions = _joined(splits, stored)
    feed = run.adapter.feed(data)
    log.info("Training the final model on all samples. Its scores are those of the folds.")
    return feed, replace(run.adapter.score(feed, predictions), predictions=predictions)


def stored_predictions(folder: Path, splits: Splits, folds: int) -> tuple[Data, list] | None:
    """Return a finished run's samples with its folds' predictions, unless its data has changed."""
    folders = [folder / "folds" / str(fold) for fold in range(1, folds + 1)]
    if not (splits.fold and all((each / _HELD_OUT).is_file() for each in folders)):
        return None
    stored = list(map(_read_held_out, folders))
    is_of_this_data = all(digest == splits.fold[0] for (digest, _), _ in stored)
    return _joined(splits, stored) if is_of_this_data else None
