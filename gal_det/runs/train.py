"""One process's part in a training run on the native engine."""

import logging
from dataclasses import replace
from functools import partial

from fvcore.common.config import CfgNode

from gal_det.adapters.feature_cache import FeatureCache
from gal_det.adapters.protocol import Tunable, Weighting
from gal_det.builders.build import RunData
from gal_det.builders.feature_cache import FrozenLayers, uses_feature_cache
from gal_det.config.data_options import read_splits
from gal_det.config.layers import refuse_stock_detector
from gal_det.data.images.model_labels import caveat
from gal_det.engine.eta import Filling
from gal_det.engine.events import FoldRelay, StopAskedError
from gal_det.engine.folder import RunFolder
from gal_det.engine.hooks.early_decay import early_decay_hooks
from gal_det.engine.hooks.evaluation import (
    BestCheckpointer,
    EvalHook,
    FallbackHook,
    FinalEvalHook,
    FoldEvalHook,
    FoldsChoiceHook,
    FoldsEvalHook,
)
from gal_det.engine.hooks.output import (
    CallbackHook,
    FinalWriter,
    PeriodicCheckpointer,
    PeriodicWriter,
)
from gal_det.engine.hooks.sampling import HardExampleHook, SetAsideHook
from gal_det.engine.trainer import Hook, Trainer
from gal_det.engine.world import World
from gal_det.errors import some
from gal_det.evaluation.results import Scores
from gal_det.runs.baselines import write_baselines
from gal_det.runs.folds import cross_validated, forget_folds, save_fold
from gal_det.runs.output import clear_for_new_run, run_folder, write_config
from gal_det.runs.quick_model import with_quick_model
from gal_det.runs.report import write_report
from gal_det.runs.setup import ResolvedRun, RunOptions, set_up
from gal_det.runs.supplies import Supplies

log = logging.getLogger(__name__)


def train(cfg: CfgNode, world: World, options: RunOptions) -> Scores:
    """Train to the end, and return the test results. Nothing in the output folder changes until the
    config, the data and the weights are good."""
    refuse_stock_detector(cfg)
    with run_folder(cfg, world) as (folder, start_log):
        run = set_up(cfg, world, folder, options)
        if run.is_finished:
            return _finished_results(run, folder)
        data = _with_cache(run, options)
        if folder:
            if run.is_new:
                clear_for_new_run(folder, run.cfg, run.replaced_start)
            if not options.resume:
                forget_folds(folder)
            start_log(folder.path / "log.txt")
            write_config(folder.path, run.cfg, run.plan)
        final = _final_evaluation(run, data, folder, options)
        _announce(run)
        _trainer(run, data, folder, _hooks(run, data, final, options), options).run()
        return _conclude(run, data, folder, final, options)


def _finished_results(run: ResolvedRun, folder: RunFolder | None) -> Scores:
    results = run.progress.results or {}
    shown = some((f"{name} {value:.4g}" for name, value in results.items() if value is not None), 3)
    log.info("The run in %s is finished already: %s", run.cfg.OUTPUT_DIR, shown)
    if folder:
        folder.restore_finished(results)
    return results


def _with_cache(run: ResolvedRun, options: RunOptions) -> RunData:
    if not uses_feature_cache(run.cfg):
        return run.data
    layers = FrozenLayers(run.cfg, run.data.adapter, run.learner.model, run.learner.precision)
    return options.supplies.cached(run.cfg, run.data, layers)


def _train_fold(options: RunOptions, cfg: CfgNode, world: World, fold: int, resume: bool) -> None:
    relay = FoldRelay(options.callbacks, fold)
    own = replace(options, fold=fold, resume=resume, overwrite=not resume, callbacks=[relay])
    supplies = Supplies(partial(read_splits, fold=fold))
    train(cfg, world, replace(own, supplies=supplies, report=False, draws=False, keeps_model=False))
    if world.from_main(relay.is_stopping):
        raise StopAskedError


def _final_evaluation(
    run: ResolvedRun, data: RunData, folder: RunFolder | None, options: RunOptions
) -> FinalEvalHook:
    """Return the hook that scores the run. If it has folds, they are trained first."""
    pictures = folder.path if folder and options.draws else None
    if options.fold:
        return FoldEvalHook(data.test, pictures)
    if not run.cfg.DATASETS.FOLDS:
        return FinalEvalHook(data.test, pictures)
    samples, held_out = cross_validated(run, options.resume, partial(_train_fold, options))
    return FoldsEvalHook(samples, pictures, held_out=held_out)


def _hooks(
    run: ResolvedRun, data: RunData, final: FinalEvalHook, options: RunOptions
) -> list[Hook]:
    """List the hooks in the order in which they are called."""
    adapter = data.adapter
    best = BestCheckpointer(data.val is not None, options.keeps_model)
    hooks: list[Hook] = []
    if run.cfg.SOLVER.EARLY_DECAY and not run.cfg.DATASETS.FOLDS:
        hooks += early_decay_hooks(adapter, data.train, data.val)
    if isinstance(adapter, Tunable) and (is_aside := adapter.tuner.is_set_aside(data.train)).any():
        hooks.append(SetAsideHook(adapter, is_aside))
    if isinstance(adapter, Weighting):
        hooks.append(HardExampleHook(adapter))
    hooks.append(EvalHook(data.val, final.test, best))
    if isinstance(final, FoldsEvalHook):
        hooks.append(FoldsChoiceHook(final.test, final.held_out))
    if run.cfg.SOLVER.FALL_BACK:
        hooks.append(FallbackHook())
    hooks += [best, final, PeriodicWriter(), PeriodicCheckpointer()]
    return [
        *hooks,
        FinalWriter(options.draws, options.keeps_model, options.keeps_state),
        CallbackHook(options.callbacks),
    ]


def _trainer(
    run: ResolvedRun,
    data: RunData,
    folder: RunFolder | None,
    hooks: list[Hook],
    options: RunOptions,
) -> Trainer:
    progress = replace(run.progress, results=None)
    trainer = Trainer(run.learner, run.schedule, data.train, folder, run.header, progress, hooks)
    trainer.gives_way = options.gives_way
    if isinstance(data.train, FeatureCache) and run.schedule.cache_steps:
        cache = data.train
        trainer.filling = lambda: Filling(cache, trainer.schedule.max_iter, trainer.orders)
    return trainer


def _announce(run: ResolvedRun) -> None:
    schedule, learner = run.schedule, run.learner
    datasets = {"train": run.data.train, "val": run.data.val, "test": run.data.test}
    if run.progress.step:
        log.info("Resuming after step %d", run.progress.step)
    if schedule.patience and run.data.val is None:
        log.warning("This run began without a validation split, so it cannot stop early.")
    log.info("Samples: %s", ", ".join(f"{len(f.data):,} {s}" for s, f in datasets.items() if f))
    if warning := caveat(run.data.test.data):
        log.warning("%s", warning)
    parameters = sum(p.numel() for p in learner.model.parameters() if p.requires_grad)
    log.info(
        "Training %s parameters for %s%d steps of %d, on %d x %s",
        *(f"{parameters:,}", "up to " if run.cfg.SOLVER.EARLY_DECAY else ""),
        *(schedule.max_iter, schedule.batch),
        *(learner.world.size, learner.world.device.type),
    )


def _conclude(
    run: ResolvedRun,
    data: RunData,
    folder: RunFolder | None,
    final: FinalEvalHook,
    options: RunOptions,
) -> Scores:
    tested, cfg, adapter = final.evaluation, run.cfg, run.data.adapter
    assert tested
    log.info("Test results:\n\n%s\n", tested.text)
    if "threshold" in (facts := adapter.facts) and not options.fold:
        how = f"chosen on {facts['chosen_on']}" if facts["chosen_on"] else "the usual one"
        log.info("The threshold for predicting is %.3g, %s", facts["threshold"], how)
    log.info("Checkpoints, results and pictures are in %s", cfg.OUTPUT_DIR)
    if folder and isinstance(final, FoldEvalHook) and final.held_out:
        save_fold(folder.path, run.splits, final.held_out)
    if folder and options.report:
        test = final.test if cfg.DATASETS.FOLDS else run.data.test
        if not cfg.DATASETS.FOLDS:  # there the baselines would be scored on their own rows
            write_baselines(folder.path, run.data, tested.results)
        plan = run.plan
        try:
            if cfg.TEST.QUICK_MODEL:
                if isinstance(data.train, FeatureCache):
                    data.train.clear()  # exporting needs its memory
                plan = with_quick_model(cfg, plan, folder.path, run.splits)
                write_config(folder.path, cfg, plan)
        finally:
            write_report(cfg, plan, folder.path, adapter, test, tested, True, run.splits)
    return tested.results
