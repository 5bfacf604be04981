"""One process's part in a training or evaluation run."""

import logging
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from copy import copy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from fvcore.common.config import CfgNode

from gal_det.adapters.protocol import Adapter
from gal_det.engine import console
from gal_det.engine.evaluation import evaluate
from gal_det.engine.folder import RunFolder
from gal_det.engine.trainer import Plan, Progress, Trainer
from gal_det.engine.world import World
from gal_det.errors import UserError, some
from gal_det.files import write_json, write_text
from gal_det.runs import caching, models, planning, pretrained, recipe, tasks
from gal_det.runs import resume as resuming
from gal_det.runs.baselines import write_baselines
from gal_det.runs.configs import as_plain, as_yaml
from gal_det.runs.recipe import build_learner
from gal_det.runs.report import write_report
from gal_det.runs.reuse import Reuse, data_key, input_key

log = logging.getLogger(__name__)

Results = dict[str, float | None]


@contextmanager
def run_folder(
    cfg: CfgNode, world: World
) -> Iterator[tuple[RunFolder | None, Callable[[Path], None]]]:
    """The locked output folder, on the main rank only, and the function that starts a log file."""
    with (
        console.deferred_log_file() as start_log,
        closing(
            RunFolder(Path(cfg.OUTPUT_DIR).expanduser(), cfg.SOLVER.CHECKPOINTS_KEPT)
        ) as folder,
    ):
        if world.is_main:
            folder.lock()
        yield folder if world.is_main else None, start_log


def checkpoint_header(cfg: CfgNode, adapter: Adapter, samples: int) -> dict[str, Any]:
    return {"task": cfg.TASK, "config": as_plain(cfg), **adapter.facts, "train_samples": samples}


def _finished_results(cfg: CfgNode, plan: Plan, checkpoint: dict[str, Any]) -> Results | None:
    progress = Progress(**checkpoint["training"]["progress"])
    if not (progress.results and progress.is_over(plan.schedule.steps, plan.patience)):
        log.info("Resuming after step %d", progress.step)
        return None
    shown = some((f"{k} {v:.4g}" for k, v in progress.results.items() if v is not None), 3)
    log.info("The run in %s is finished already: %s", cfg.OUTPUT_DIR, shown)
    return progress.results


def _prepared(
    cfg: CfgNode, world: World, reuse: Reuse, started: float, resumed: bool
) -> tasks.Prepared:
    """Completes the config too."""
    read = partial(world.once_per_machine, partial(tasks.read_splits, cfg))
    splits = reuse.get("splits", data_key(cfg), read)
    if not resumed:
        models.follow_weights(cfg)
        planning.choose_levels(cfg, splits.train)
    settle = partial(planning.settle, cfg, splits, world, started)
    if cfg.PLAN.ENABLED or cfg.PLAN.MINUTES:
        return settle()
    run = reuse.get("feeds", input_key(cfg), settle)
    return run._replace(adapter=copy(run.adapter))  # a run tunes its adapter


def _starting_model(
    cfg: CfgNode, run: tasks.Prepared, reuse: Reuse, resumed: bool
) -> torch.nn.Module:
    torch.manual_seed(cfg.SEED)
    model = run.adapter.build_model()
    source = cfg.MODEL.WEIGHTS or cfg.MODEL.PRETRAINED
    if not resumed and source:
        read = partial(models._read_start, source, run.adapter)
        content = reuse.get("weights", input_key(cfg), read)
        models.load_start(source, run.adapter, model, content)
    if not resumed and source in ("", "imagenet"):
        models.warn_of_scratch(cfg, model, len(run.train.data))
    return model


def _announce(trainer: Trainer) -> None:
    plan, learner = trainer.plan, trainer.learner
    feeds = {"train": trainer.train, "val": trainer.val, "test": trainer.test}
    if plan.patience and trainer.val is None:
        log.warning("Early stopping looks at the test split; set DATASETS.VAL or VAL_FRACTION.")
    log.info("Samples: %s", ", ".join(f"{len(f.data):,} {s}" for s, f in feeds.items() if f))
    log.info(
        "Training %s parameters for %d steps of %d, on %d x %s",
        f"{sum(p.numel() for p in learner.model.parameters() if p.requires_grad):,}",
        *(plan.schedule.steps, plan.batch, learner.world.size, learner.world.device.type),
    )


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
) -> Results:
    """Nothing in the output folder changes until the config, the data and the weights are good.
    Runs of a `series` share their data, and keep their threads so that they stay paired."""
    cfg, started, reuse = cfg.clone(), time.perf_counter(), series or Reuse(0)
    with run_folder(cfg, world) as (folder, start_log):
        if folder and not (resume or overwrite):
            resuming.refuse_to_overwrite(folder)
        checkpoint = resuming.find_checkpoint(folder, world, "native") if resume else None
        if checkpoint:
            resuming.check_config(cfg, checkpoint)
        elif cfg.SEED < 0:
            cfg.SEED = world.from_main(secrets.randbelow(2**31))

        run = _prepared(cfg, world, reuse, started, resumed=bool(checkpoint))
        plan = recipe.build_plan(cfg, len(run.train.data), world.size)
        plan = replace(plan, gives_way=series is None, draws=draws, keeps_model=keeps_model)
        header = checkpoint_header(cfg, run.adapter, len(run.train.data)) | {"engine": "native"}
        if checkpoint:
            resuming.check_data(header, checkpoint)
            if results := _finished_results(cfg, plan, checkpoint):
                if folder:
                    folder.restore_finished(results)
                return results

        model = _starting_model(cfg, run, reuse, resumed=bool(checkpoint))
        learner = build_learner(cfg, run.adapter, model, world)
        trainer = Trainer(learner, plan, run.train, run.val, run.test, folder, header)
        if checkpoint:
            trainer.resume(checkpoint)
        if cfg.DATALOADER.CACHE_FEATURES:
            trainer.train, trainer.val, trainer.test = caching.feature_feeds(cfg, run, model, reuse)
        if folder and not checkpoint:
            folder.clear()
        if folder:
            start_log(folder.path / "log.txt")
            write_text(folder.path / "config.yaml", as_yaml(cfg))
        _announce(trainer)
        results = trainer.run()
        log.info("Checkpoints, results and pictures are in %s", cfg.OUTPUT_DIR)
        if folder and report and trainer.tested:
            write_baselines(folder.path, run, results)
            write_report(cfg, folder.path, run.adapter, run.test, trainer.tested, trained=True)
        return results


def weights_to_evaluate(cfg: CfgNode, resume: bool) -> str:
    """`MODEL.WEIGHTS`; or the run's last checkpoint, with `--resume` or if that is no file."""
    last = Path(cfg.OUTPUT_DIR).expanduser() / "last_checkpoint"
    named = cfg.MODEL.WEIGHTS not in ("", "imagenet")
    if last.is_file() and (resume or not named):
        return str(last.with_name(last.read_text().strip()))
    if not (named or cfg.MODEL.PRETRAINED):
        raise UserError(
            f"--eval-only needs a trained model, and {cfg.OUTPUT_DIR} has none. Set MODEL.WEIGHTS."
        )
    return cfg.MODEL.WEIGHTS if named else cfg.MODEL.PRETRAINED


def evaluate_only(cfg: CfgNode, world: World, *, resume: bool = False) -> Results:
    cfg = cfg.clone()
    source = weights_to_evaluate(cfg, resume)
    with run_folder(cfg, world) as (folder, start_log):
        if source == cfg.MODEL.PRETRAINED:
            content = pretrained.as_checkpoint(source, cfg.PLAN.KEEP)
        else:
            content = models.read_checkpoint(source)
        planning.inherit_from(cfg, content)
        adapter, model = models.trained_model(cfg, content, source, world.device)
        splits = world.once_per_machine(partial(tasks.read_splits, cfg, test_only=True))
        feed = adapter.feed(splits.test)
        path = folder.path if folder else None
        if path:
            start_log(path / "log.txt")
            if not (path / "config.yaml").exists():
                write_text(path / "config.yaml", as_yaml(cfg))
        evaluation = evaluate(
            adapter, model, feed, world, cfg.DATALOADER.NUM_WORKERS, pictures=path
        )
        if path:
            write_json(path / "results.json", evaluation.results)
        log.info("%s on %d test samples:\n\n%s\n", source, len(feed.data), evaluation.text)
        if path:
            is_own = Path(source).expanduser().resolve().parent == path.resolve()
            write_report(cfg, path, adapter, feed, evaluation, trained=is_own)
        return evaluation.results
