"""One process's part in a training or evaluation run."""

import logging
import secrets
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import torch
from fvcore.common.config import CfgNode

from gal_det.adapters.protocol import Adapter
from gal_det.engine import console
from gal_det.engine.evaluation import evaluate
from gal_det.engine.folder import RunFolder
from gal_det.engine.learner import Learner
from gal_det.engine.trainer import Progress, Trainer
from gal_det.engine.world import World
from gal_det.errors import UserError, some
from gal_det.files import write_json, write_text
from gal_det.runs import models, recipe, tasks
from gal_det.runs import resume as resuming
from gal_det.runs.configs import as_plain, as_yaml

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


def build_learner(cfg: CfgNode, adapter: Adapter, model: torch.nn.Module, world: World) -> Learner:
    return Learner(
        adapter,
        model,
        adapter.build_criterion(recipe.gal_wrapper(cfg, world.size)),
        recipe.build_solver(cfg),
        world,
        clip=recipe.clip_value(cfg),
        precision=recipe.precision(cfg, world.device),
        ema_decay=cfg.SOLVER.EMA_DECAY,
    )


def train(cfg: CfgNode, world: World, *, resume: bool = False, overwrite: bool = False) -> Results:
    """Nothing in the output folder changes until the config, the data and the weights are good."""
    cfg = cfg.clone()
    with run_folder(cfg, world) as (folder, start_log):
        if folder and not (resume or overwrite):
            resuming.refuse_to_overwrite(folder)
        checkpoint = resuming.find_checkpoint(folder, world, "native") if resume else None
        if checkpoint:
            resuming.check_config(cfg, checkpoint)
        elif cfg.SEED < 0:
            cfg.SEED = world.from_main(secrets.randbelow(2**31))

        splits = tasks.read_splits(cfg)
        adapter = tasks.build_adapter(cfg, tasks.learn_facts(cfg, splits.train))
        train_feed = adapter.feed(splits.train, training=True)
        val_feed = None if splits.val is None else adapter.feed(splits.val)
        test_feed = adapter.feed(splits.test)
        samples = len(train_feed.data)
        plan = recipe.build_plan(cfg, samples, world.size)
        header = checkpoint_header(cfg, adapter, samples)
        if checkpoint:
            resuming.check_data(header, checkpoint)
            progress = Progress(**checkpoint["training"]["progress"])
            if progress.results and progress.is_over(plan.schedule.steps, plan.patience):
                shown = some(
                    (f"{k} {v:.4g}" for k, v in progress.results.items() if v is not None), 3
                )
                log.info("The run in %s is finished already: %s", cfg.OUTPUT_DIR, shown)
                if folder:
                    folder.restore_finished(progress.results)
                return progress.results
            log.info("Resuming after step %d", progress.step)
        if plan.patience and val_feed is None:
            log.warning("Early stopping looks at the test split; set DATASETS.VAL or VAL_FRACTION.")

        torch.manual_seed(cfg.SEED)
        model = adapter.build_model()
        if not checkpoint:
            if cfg.MODEL.WEIGHTS:
                models.load_start(cfg.MODEL.WEIGHTS, adapter, model)
            if cfg.MODEL.WEIGHTS in ("", "imagenet"):
                models.warn_of_scratch(cfg, model, samples)
        learner = build_learner(cfg, adapter, model, world)
        trainer = Trainer(
            learner, plan, train_feed, val_feed, test_feed, folder, header | {"engine": "native"}
        )
        if checkpoint:
            trainer.resume(checkpoint)
        if folder:
            if not checkpoint:
                folder.clear()
            start_log(folder.path / "log.txt")
            write_text(folder.path / "config.yaml", as_yaml(cfg))
        sizes = {"train": train_feed, "val": val_feed, "test": test_feed}
        log.info("Samples: %s", ", ".join(f"{len(f.data):,} {s}" for s, f in sizes.items() if f))
        log.info(
            "Training %s parameters for %d steps of %d, on %d x %s",
            f"{sum(parameter.numel() for parameter in model.parameters()):,}",
            *(plan.schedule.steps, plan.batch, world.size, world.device.type),
        )
        results = trainer.run()
        log.info("Checkpoints, results and pictures are in %s", cfg.OUTPUT_DIR)
        return results


def weights_to_evaluate(cfg: CfgNode, resume: bool) -> str:
    """`MODEL.WEIGHTS`; or the run's last checkpoint, with `--resume` or if that is no file."""
    last = Path(cfg.OUTPUT_DIR).expanduser() / "last_checkpoint"
    named = cfg.MODEL.WEIGHTS not in ("", "imagenet")
    if last.is_file() and (resume or not named):
        return str(last.with_name(last.read_text().strip()))
    if not named:
        raise UserError(
            f"--eval-only needs a trained model, and {cfg.OUTPUT_DIR} has none. Set MODEL.WEIGHTS."
        )
    return cfg.MODEL.WEIGHTS


def evaluate_only(cfg: CfgNode, world: World, *, resume: bool = False) -> Results:
    cfg = cfg.clone()
    source = weights_to_evaluate(cfg, resume)
    with run_folder(cfg, world) as (folder, start_log):
        adapter, model = models.trained_model(
            cfg, models.read_checkpoint(source), source, world.device
        )
        feed = adapter.feed(tasks.read_splits(cfg, test_only=True).test)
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
        return evaluation.results
