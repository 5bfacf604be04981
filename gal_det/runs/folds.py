"""`--folds`: scoring every sample by a model that did not see it."""

import logging
import pickle
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from fvcore.common.config import CfgNode

from gal_det import migrations
from gal_det.adapters.classification.scoring import Ranked
from gal_det.adapters.protocol import Dataset
from gal_det.checkpoint.unpickling import read_records
from gal_det.config.layers import Layer, layered
from gal_det.config.written import load_config
from gal_det.data.discovery.layout import Data
from gal_det.data.reading.text import read_json
from gal_det.data.splits.sources import Splits, as_one
from gal_det.engine.evidence import Predictions
from gal_det.engine.fallback import has_fallen_back
from gal_det.engine.folder import RunFolder, read_metrics
from gal_det.engine.world import World
from gal_det.errors import UserError
from gal_det.files import replacing, write_json
from gal_det.ownership import discard
from gal_det.pipeline.box_refiner import RefinerOutput
from gal_det.pipeline.detected import Detected
from gal_det.pipeline.heads import HEADS
from gal_det.runs.provenance import Provenance, differs, start_digest
from gal_det.runs.resume import INCIDENTAL, changed_keys
from gal_det.runs.setup import ResolvedRun
from gal_det.structures.geometry import Affine
from gal_det.structures.objects import Objects

log = logging.getLogger(__name__)

_HELD_OUT, _AT_START, _PROVENANCE = "held_out.pkl", "at_start.pkl", "provenance.json"
_HeldOut = tuple[tuple[str, np.ndarray], list]  # `Splits.fold`, and the predictions on those rows


def save_fold(folder: Path, splits: Splits, predictions: Predictions) -> None:
    """Save a fold's predictions. Its model is not kept. The last file marks it as done."""
    for name, own in ((_AT_START, predictions.at_start), (_HELD_OUT, predictions.trained)):
        if own is not None:
            with replacing(folder / name) as file:
                pickle.dump((splits.fold, own), file)


def _read_held_out(folder: Path, name: str = _HELD_OUT) -> _HeldOut:
    shapes = (each for head in HEADS for each in head.classes)
    classes = Ranked, Detected, RefinerOutput, Objects, Affine, *shapes
    fold, predictions = read_records(folder / name, classes)
    return fold, list(map(migrations.fold_prediction, predictions))


def _folders(run: Path, folds: int) -> list[Path]:
    return [run / "folds" / str(fold) for fold in range(1, folds + 1)]


def _read_folds(folders: Sequence[Path], splits: Splits) -> tuple[Data, Predictions]:
    data, trained = _joined(splits, list(map(_read_held_out, folders)))
    if not all((folder / _AT_START).exists() for folder in folders):
        return data, Predictions(trained)
    _, at_start = _joined(splits, [_read_held_out(folder, _AT_START) for folder in folders])
    return data, Predictions(trained, at_start)


def _joined(splits: Splits, stored: Sequence[_HeldOut]) -> tuple[Data, list]:
    parts = (splits.train.subset(rows) for (_, rows), _ in stored)
    return as_one(parts), [each for _, own in stored for each in own]


def _fits(stored: _HeldOut, splits: Splits, fold: int) -> bool:
    """Tell whether a fold's rows are still the samples that it was tested on."""
    (digest, rows), _ = stored
    if not splits.fold or splits.folds is None or digest != splits.fold[0]:
        return False
    return bool((splits.folds[rows] == fold).all())


def forget_folds(folder: RunFolder) -> None:
    """Remove what the folds of an earlier run left."""
    for fold in folder.folds():
        _forget(fold)


def _forget(fold: RunFolder) -> None:
    fold.adopt_earlier()
    fold.clear()
    for name in (_HELD_OUT, _AT_START, _PROVENANCE, "config.yaml", "results.json"):
        discard(fold.path / name)


def _is_of_this_run(cfg: CfgNode, fold: int, provenance: Provenance) -> bool:
    """Tell whether the fold in the config's folder has the same recipe, labels and start."""
    folder = Path(cfg.OUTPUT_DIR).expanduser()
    with suppress(UserError, OSError):
        then = read_json(folder / _PROVENANCE) if (folder / _PROVENANCE).exists() else {}
        changed = changed_keys(cfg, load_config(folder / "config.yaml"), INCIDENTAL)
        changed += [f"its {name} differs" for name in then if differs(name, provenance, then)]
        if changed:
            log.info("Fold %d is trained again: %s", fold, changed[0])
        return not changed
    return False


def _prepared_state(cfg: CfgNode, fold: int, splits: Splits, provenance: Provenance) -> str:
    """Tell whether a fold is "done" or "begun". Else clear its folder for a "new" one."""
    folder = Path(cfg.OUTPUT_DIR).expanduser()
    if _is_of_this_run(cfg, fold, provenance):
        if not (folder / _HELD_OUT).exists():
            return "begun"
        is_whole = (folder / _AT_START).exists() or not cfg.SOLVER.FALL_BACK
        if is_whole and _fits(_read_held_out(folder), splits, fold):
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
    run: ResolvedRun, resume: bool, train: Callable[[CfgNode, World, int, bool], None]
) -> tuple[Dataset, Predictions]:
    """Train the folds that are not done. Return all their test samples, with their predictions.
    `train` takes a fold's config, the world, its number and whether it is resumed."""
    cfg, splits, world = run.cfg, run.splits, run.learner.world
    if cfg.SOLVER.PATIENCE:
        raise UserError("--folds has no validation split to stop early on. Set SOLVER.PATIENCE 0.")
    folders = _folders(Path(cfg.OUTPUT_DIR).expanduser(), cfg.DATASETS.FOLDS)
    for fold, folder in enumerate(folders, 1):
        own = layered(cfg, Layer.REQUIRED, {"OUTPUT_DIR": folder})
        if world.is_main and not resume:
            _forget(RunFolder(folder))
        state = (
            _prepared_state(own, fold, splits, run.header["provenance"]) if world.is_main else ""
        )
        state = world.from_main(state)
        log.info("Fold %d of %d%s", fold, cfg.DATASETS.FOLDS, " is done" if state == "done" else "")
        if state != "done":
            train(own, world, fold, state == "begun")
    stored = _read_folds(folders, splits) if world.is_main else (splits.train, Predictions([]))
    data, predictions = world.from_main(stored)
    log.info("Training the final model on all samples. Its scores are those of the folds.")
    return run.data.adapter.dataset(data), predictions


def stored_predictions(folder: Path, splits: Splits, folds: int) -> tuple[Data, list] | None:
    """Return a finished run's samples with its folds' predictions, unless its data has changed."""
    folders = _folders(folder, folds)
    if not (splits.fold and all((each / _HELD_OUT).is_file() for each in folders)):
        return None
    if not all(_fits(_read_held_out(each), splits, fold) for fold, each in enumerate(folders, 1)):
        return None
    data, (trained, at_start) = _read_folds(folders, splits)
    fell_back = any(map(has_fallen_back, read_metrics(folder)[-1:]))
    return data, at_start if at_start and fell_back else trained
