"""One process's part in a training run on the native engine."""

import logging
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from fvcore.common.config import CfgNode

from gal_det.adapters.protocol import Evaluation, Feed, Scores
from gal_det.config.layers import refuse_stock_detector
from gal_det.config.stored import as_yaml
from gal_det.engine.events import FoldRelay, StopAskedError
from gal_det.engine.evidence import Predictions
from gal_det.engine.folder import RunFolder
from gal_det.engine.loop import Trainer
from gal_det.engine.world import World
from gal_det.errors import some
from gal_det.files import write_text
from gal_det.runs.baselines import write_baselines
from gal_det.runs.building import Prepared
from gal_det.runs.folds import cross_validated, forget_folds, save_fold
from gal_det.runs.frozen_feeds import FrozenLayers, uses_bank
from gal_det.runs.output import clear_for_new_run, run_folder
from gal_det.runs.report import write_report
from gal_det.runs.resolving import ResolvedRun, RunOptions, new_run, resumed_run
from gal_det.runs.resume import checkpoint_to_resume

log = logging.getLogger(__name__)


def train(cfg: CfgNode, world: World, options: RunOptions) -> Scores:
    """Train to the end, and return the test results. Nothing in the output folder changes until the
    config, the data and the weights are good."""
    refuse_stock_detector(cfg)
    with run_folder(cfg, world) as (folder, start_log):
        run = _resolved(cfg, world, folder, options)
        if run.is_finished:
            return _finished_results(run, folder)
        feeds = _feeds(run, options)
        if folder:
            if run.is_new:
                clear_for_new_run(folder, run.cfg, run.replaced_start)
            if not options.resume:
                forget_folds(folder)
            start_log(folder.path / "log.txt")
            write_text(folder.path / "config.yaml", as_yaml(run.cfg))
        folds = _folds(run, options)
        trainer = _trainer(run, feeds, folds, folder, options)
        _announce(trainer)
        results = trainer.run()
        log.info("Checkpoints, results and pictures are in %s", run.cfg.OUTPUT_DIR)
        if folder and trainer.tested_predictions:
            save_fold(folder.path, run.splits, trainer.tested_predictions)
        if folder and trainer.tested:
            test = folds[0] if folds else run.prepared.test
            _conclude(run, folder.path, test, trainer.tested, options.report)
        return results


def _resolved(
    cfg: CfgNode, world: World, folder: RunFolder | None, options: RunOptions
) -> ResolvedRun:
    earlier = checkpoint_to_resume(
        folder, world, "native", resume=options.resume, overwrite=options.overwrite
    )
    if earlier:
        if folder:
            folder.has_started()
        return resumed_run(cfg, world, earlier, options)
    with folder.starting() if folder else nullcontext():
        return new_run(cfg, world, folder, options)


def _finished_results(run: ResolvedRun, folder: RunFolder | None) -> Scores:
    results = run.progress.results or {}
    shown = some((f"{name} {value:.4g}" for name, value in results.items() if value is not None), 3)
    log.info("The run in %s is finished already: %s", run.cfg.OUTPUT_DIR, shown)
    if folder:
        folder.restore_finished(results)
    return results


def _feeds(run: ResolvedRun, options: RunOptions) -> Prepared:
    """Return the feeds, with banks in their place where the config spares the frozen layers."""
    if not uses_bank(run.cfg):
        return run.prepared
    layers = FrozenLayers(run.cfg, run.prepared.adapter, run.learner.model, run.learner.precision)
    return options.supplies.banked(run.cfg, run.prepared, layers)


def _folds(run: ResolvedRun, options: RunOptions) -> tuple[Feed, Predictions] | None:
    """Train the folds, if the run has any, and return their test samples and predictions."""
    if not run.cfg.DATASETS.FOLDS or run.cfg.DATASETS.FOLD:
        return None

    def train_fold(cfg: CfgNode, world: World, **flags: bool) -> None:
        relay = FoldRelay(options.callbacks, cfg.DATASETS.FOLD)
        train(cfg, world, replace(options, callbacks=[relay], **flags))  # type: ignore[arg-type]
        if world.from_main(relay.is_stopping):
            raise StopAskedError

    world = run.learner.world
    provenance = run.header["provenance"]
    return cross_validated(
        run.cfg, run.splits, run.prepared, world, options.resume, train_fold, provenance
    )


def _trainer(
    run: ResolvedRun,
    feeds: Prepared,
    folds: tuple[Feed, Predictions] | None,
    folder: RunFolder | None,
    options: RunOptions,
) -> Trainer:
    test, of_folds = folds or (feeds.test, None)
    return Trainer(
        learner=run.learner,
        timetable=run.timetable,
        train=feeds.train,
        val=feeds.val,
        test=test,
        folder=folder,
        header=run.header,
        progress=replace(run.progress, results=None),
        folds=of_folds,
        is_fold=bool(run.cfg.DATASETS.FOLD),
        callbacks=options.callbacks,
    )


def _announce(trainer: Trainer) -> None:
    timetable, learner = trainer.timetable, trainer.learner
    feeds = {"train": trainer.train, "val": trainer.val, "test": trainer.test}
    if trainer.progress.step:
        log.info("Resuming after step %d", trainer.progress.step)
    if timetable.patience and trainer.val is None:
        log.warning("This run began without a validation split, so it cannot stop early.")
    log.info("Samples: %s", ", ".join(f"{len(f.data):,} {s}" for s, f in feeds.items() if f))
    parameters = sum(p.numel() for p in learner.model.parameters() if p.requires_grad)
    log.info(
        "Training %s parameters for %d steps of %d, on %d x %s",
        f"{parameters:,}",
        timetable.schedule.steps,
        timetable.batch,
        learner.world.size,
        learner.world.device.type,
    )


def _conclude(run: ResolvedRun, folder: Path, test: Feed, tested: Evaluation, report: bool) -> None:
    cfg, adapter = run.cfg, run.prepared.adapter
    if report and not cfg.DATASETS.FOLDS:  # there the baselines would be scored on their own rows
        write_baselines(folder, run.prepared, tested.results)
    if report:
        write_report(cfg, folder, adapter, test, tested, trained=True, splits=run.splits)
