"""One process's part in a training run on the native engine."""

import logging
import secrets
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from fvcore.common.config import CfgNode

from gal_det.adapters.own_augmentation import Augment
from gal_det.adapters.protocol import Evaluation, Scores
from gal_det.config.layers import Layer, layered, refuse_stock_detector
from gal_det.config.stored import as_yaml
from gal_det.config.written import load_config
from gal_det.data.splits import Splits
from gal_det.engine.events import Callback
from gal_det.engine.folder import RunFolder
from gal_det.engine.loop import Progress, Timetable, Trainer
from gal_det.engine.world import World
from gal_det.errors import UserError, some
from gal_det.files import write_text
from gal_det.runs.baselines import write_baselines
from gal_det.runs.building import Prepared, build_learner, build_timetable
from gal_det.runs.caching import bank_feed, feature_feeds
from gal_det.runs.folds import cross_validated, save_fold
from gal_det.runs.report import write_report
from gal_det.runs.resume import check_data, checkpoint_to_resume, resumed_config
from gal_det.runs.reuse import Reuse
from gal_det.runs.stages import (
    clear_for_new_run,
    header_for,
    read_data,
    read_start,
    resolve,
    run_folder,
    sparing_the_start,
)
from gal_det.runs.starting import or_imagenet, starting_model
from gal_det.weights.checkpoints import Checkpoint
from gal_det.weights.sources import StartingWeights

log = logging.getLogger(__name__)


def _finished_results(
    cfg: CfgNode, timetable: Timetable, checkpoint: Checkpoint, folder: RunFolder | None
) -> Scores | None:
    progress = Progress(**checkpoint["training"]["progress"])
    if not (progress.results and progress.is_over(timetable.schedule.steps, timetable.patience)):
        log.info("Resuming after step %d", progress.step)
        return None
    shown = some((f"{k} {v:.4g}" for k, v in progress.results.items() if v is not None), 3)
    log.info("The run in %s is finished already: %s", cfg.OUTPUT_DIR, shown)
    if folder:
        folder.restore_finished(progress.results)
    return progress.results


def _announce(trainer: Trainer) -> None:
    timetable, learner = trainer.timetable, trainer.learner
    feeds = {"train": trainer.train, "val": trainer.val, "test": trainer.test}
    if timetable.patience and trainer.val is None:
        log.warning("Early stopping looks at the test split; set DATASETS.VAL or VAL_FRACTION.")
    log.info("Samples: %s", ", ".join(f"{len(f.data):,} {s}" for s, f in feeds.items() if f))
    log.info(
        "Training %s parameters for %d steps of %d, on %d x %s",
        f"{sum(p.numel() for p in learner.model.parameters() if p.requires_grad):,}",
        *(timetable.schedule.steps, timetable.batch, learner.world.size, learner.world.device.type),
    )


def _requested(
    cfg: CfgNode, earlier: Checkpoint | None, world: World, resume: bool, reuse: Reuse
) -> tuple[CfgNode, StartingWeights | None]:
    """A run that was stopped among its folds has only its config to go on from."""
    if earlier:
        return resumed_config(cfg, earlier), None
    saved = Path(cfg.OUTPUT_DIR, "config.yaml").expanduser()
    if resume and cfg.DATASETS.FOLDS and saved.with_name("folds").is_dir() and saved.is_file():
        cfg = resumed_config(cfg, {"config": load_config(saved)})
    if cfg.SEED < 0:
        cfg = layered(cfg, Layer.REQUIRED, {"SEED": world.from_main(secrets.randbelow(2**31))})
    return read_start(cfg, reuse)


def _add_augmentation(cfg: CfgNode, run: Prepared, augment: Augment | None) -> None:
    if augment and (cfg.DATALOADER.CACHE_FEATURES or not hasattr(run.train, "augment")):
        raise UserError("augment is for images, and does not go with DATALOADER.CACHE_FEATURES.")
    if augment:
        run.train.augment = augment  # type: ignore[attr-defined]


def _spare_frozen_layers(trainer: Trainer, cfg: CfgNode, run: Prepared, reuse: Reuse) -> None:
    if cfg.DATALOADER.CACHE_FEATURES:
        feeds = feature_feeds(cfg, run, trainer.learner.model, reuse)
        trainer.train, trainer.val, trainer.test = feeds
    elif cfg.DATALOADER.VIEWS:
        trainer.train = bank_feed(cfg, run, trainer.learner, reuse)
        log.info("Steps are slow while the bank of views fills, so the first ETAs are too long")


def _conclude(
    cfg: CfgNode, folder: Path, splits: Splits, run: Prepared, tested: Evaluation, report: bool
) -> None:
    if cfg.DATASETS.FOLD:
        save_fold(folder, splits, tested)
    if report and not cfg.DATASETS.FOLDS:  # there the baselines would be scored on their own rows
        write_baselines(folder, run, tested.results)
    if report:
        write_report(cfg, folder, run.adapter, run.test, tested, trained=True, splits=splits)


def train(
    cfg: CfgNode,
    world: World,
    *,
    resume: bool = False,
    overwrite: bool = False,
    report: bool = True,
    draws: bool = True,
    keeps_model: bool = True,
    series: Reuse | None = None,
    callbacks: Sequence[Callback] = (),
    augment: Augment | None = None,
) -> Scores:
    """Nothing in the output folder changes until the config, the data and the weights are good.
    Runs of a `series` share their data, and keep their threads so that they stay paired."""
    refuse_stock_detector(cfg)
    started, reuse = time.perf_counter(), series or Reuse(0)
    with run_folder(cfg, world) as (folder, start_log):
        earlier = checkpoint_to_resume(folder, world, "native", resume=resume, overwrite=overwrite)
        cfg, weights = _requested(cfg, earlier, world, resume, reuse)
        splits = read_data(cfg, earlier or weights, world, reuse)
        cfg, run, weights = resolve(cfg, splits, weights, world, started, reuse, is_new=not earlier)
        if not earlier and (weights := or_imagenet(cfg, weights, reuse)):
            cfg = layered(cfg, Layer.REQUIRED, {"MODEL.REVISION": weights.revision})
        cfg, start = (cfg, None) if earlier else sparing_the_start(cfg, folder, world)

        timetable = build_timetable(cfg, len(splits.train), world.size)
        timetable = replace(timetable, gives_way=not series, draws=draws, keeps_model=keeps_model)
        header = header_for(cfg, run.adapter, splits, "native")
        if earlier:
            check_data(header, earlier)
            if results := _finished_results(cfg, timetable, earlier, folder):
                return results
            model = run.adapter.build_model()
        else:
            model = starting_model(cfg, run, weights, world.device, reuse)
        del weights  # they are in the model now
        learner = build_learner(cfg, run.adapter, model, world)
        trainer = Trainer(learner, timetable, run.train, run.val, run.test, folder, header)
        if earlier:
            trainer.resume(earlier)
        trainer.callbacks = callbacks
        _add_augmentation(cfg, run, augment)
        _spare_frozen_layers(trainer, cfg, run, reuse)

        if folder:
            if not earlier:
                clear_for_new_run(folder, cfg, start)
            start_log(folder.path / "log.txt")
            write_text(folder.path / "config.yaml", as_yaml(cfg))
        if cfg.DATASETS.FOLDS and not cfg.DATASETS.FOLD:
            each = partial(train, augment=augment)
            trainer.test, trainer.held_out = cross_validated(cfg, splits, run, world, resume, each)
            run = run._replace(test=trainer.test)
        _announce(trainer)
        results = trainer.run()
        log.info("Checkpoints, results and pictures are in %s", cfg.OUTPUT_DIR)
        if folder and trainer.tested:
            _conclude(cfg, folder.path, splits, run, trainer.tested, report)
        return results
