"""`--engine detectron2`: Detectron2's loop, with the native engine's folder and checkpoints."""

import logging
from pathlib import Path
from typing import Any

from detectron2.config import CfgNode, get_cfg
from detectron2.engine import HookBase, hooks
from detectron2.utils.env import seed_all_rng
from tabulate import tabulate

from gal_det.adapters.weights import load_exactly
from gal_det.d2 import catalog
from gal_det.d2.config import add_gal_config
from gal_det.d2.trainer import GalTrainer, build_model, evaluate
from gal_det.engine.folder import BEST, FINAL, RunFolder
from gal_det.engine.signals import on_stop_signal
from gal_det.engine.window import diverged
from gal_det.engine.world import World
from gal_det.errors import StoppedError, UserError
from gal_det.files import write_json, write_text
from gal_det.runs import models, planning
from gal_det.runs import resume as resuming
from gal_det.runs.configs import DEFAULTS, as_yaml, flatten, from_plain
from gal_det.runs.train import checkpoint_header, run_folder, weights_to_evaluate

log = logging.getLogger(__name__)


def default_config() -> CfgNode:
    cfg = get_cfg()
    add_gal_config(cfg)
    return cfg


def _native(cfg: CfgNode) -> Any:
    """The native engine's keys alone, with a Detectron2 ResNet as the equal torchvision one."""
    native = from_plain({k: v for k, v in flatten(cfg).items() if k in DEFAULTS}, "")
    resnet = cfg.MODEL.RESNETS
    kind = cfg.MODEL.BACKBONE.NAME, resnet.STRIDE_IN_1X1, resnet.NORM, resnet.RES5_DILATION
    if kind == ("build_resnet_backbone", False, "FrozenBN", 1):
        native.MODEL.BACKBONE.NAME = f"resnet{resnet.DEPTH}"
    return native


class _Trainer(GalTrainer):
    def build_hooks(self) -> list[Any]:
        replaced = (hooks.PeriodicCheckpointer, hooks.EvalHook)
        return [hook for hook in super().build_hooks() if not isinstance(hook, replaced)]


class _Keeper(HookBase):
    """Evaluates, saves checkpoints that the native engine reads, and stops on a signal."""

    def __init__(self, folder: RunFolder | None, world: World, header: dict[str, Any]) -> None:
        self.folder, self.world, self.header = folder, world, header
        self.signal, self.best = 0, -1.0

    def after_step(self) -> None:
        trainer, step = self.trainer, self.trainer.iter + 1
        plan, last = trainer.plan, step == trainer.max_iter
        if last or (plan.eval_period and step % plan.eval_period == 0):
            split = "val" if "val" in trainer.feeds else "test"
            self.world.share_buffers(trainer.evaluated)
            score = trainer.evaluate(split)["AP"] or 0.0
            trainer.storage.put_scalar("bbox/AP", score, smoothing_hint=False)
            log.info("step %d  %s AP %.4g", step, split, score)
            if score > self.best:
                self.best = score
                self.save(step, BEST)
        stop = max(self.world.gather(self.signal))
        if not last and (stop or (plan.checkpoint_period and step % plan.checkpoint_period == 0)):
            self.save(step)
            if stop:
                log.info("Stopped and saved after step %d. Go on with --resume.", step)
                self.world.add_up([0])
                raise StoppedError(stop)

    def save(self, step: int, name: str | None = None) -> None:
        trainer, header = self.trainer, self.header
        if name is not None:
            trainer.tune()
            header = header | trainer.detector.adapter.facts
        if self.folder:
            weights = {
                k: v
                for k, v in trainer.evaluated.state_dict().items()
                if not k.startswith("criterion.")
            }
            training = {"model": trainer.detector.state_dict(), "trainer": trainer.state_dict()}
            training |= {"best": self.best, "metrics_size": self.folder.metrics_size()}
            self.folder.save(header | {"step": step, "model": weights, "training": training}, name)


def _report(results: dict[str, float | None], folder: RunFolder | None) -> None:
    if folder:
        write_json(folder.path / "results.json", results)
    log.info("Test results:\n\n%s\n", tabulate(results.items(), floatfmt=".2f", missingval="n/a"))


def _evaluate_only(cfg: CfgNode, source: str, folder: RunFolder | None) -> None:
    content = models.read_checkpoint(source)
    planning.inherit_from(cfg, content)
    models.adopt_model(cfg, content, source)
    cfg.GAL.ENABLED = False
    model = build_model(cfg, content)
    load_exactly(model, content["model"], source)
    feed = model.adapter.feed(catalog.read_splits(cfg, test_only=True).test)
    _report(evaluate(cfg, model, feed, "test"), folder)


def run_on_detectron2(
    cfg: CfgNode, world: World, eval_only: bool, resume: bool, overwrite: bool
) -> None:
    if cfg.TASK != "detection":
        raise UserError(f"--engine detectron2 runs detection only, not {cfg.TASK}.")
    cfg.MODEL.DEVICE = str(world.device)
    cfg.OUTPUT_DIR = str(Path(cfg.OUTPUT_DIR).expanduser())
    logging.getLogger("detectron2").handlers = [logging.NullHandler()]
    with run_folder(cfg, world) as (folder, start_log):
        if eval_only:
            return _evaluate_only(cfg, weights_to_evaluate(cfg, resume), folder)
        if folder and not (resume or overwrite):
            resuming.refuse_to_overwrite(folder)
        checkpoint = resuming.find_checkpoint(folder, world, "detectron2") if resume else None
        start = checkpoint["step"] if checkpoint else 0
        seed_all_rng(None if cfg.SEED < 0 else (cfg.SEED + 1000 * start + world.rank) % 2**31)
        if checkpoint:
            planning.inherit(cfg, checkpoint["config"])
        trainer = _Trainer(cfg, resumed=bool(checkpoint))
        native = _native(trainer.cfg)
        header = checkpoint_header(
            native, trainer.detector.adapter, len(trainer.feeds["train"].data)
        )
        keeper = _Keeper(folder, world, header | {"engine": "detectron2"})
        # Before the writer, so that it sees the scores; after the scheduler, whose state is saved.
        keeper.trainer = trainer
        trainer._hooks.insert(2, keeper)
        if checkpoint:
            resuming.check_config(native, checkpoint)
            resuming.check_data(header, checkpoint)
            if start >= trainer.max_iter:
                return log.info("The run in %s is finished already.", cfg.OUTPUT_DIR)
            trainer.detector.load_state_dict(checkpoint["training"]["model"])
            trainer.load_state_dict(checkpoint["training"]["trainer"])
            trainer.start_iter, keeper.best = start, checkpoint["training"]["best"]
        else:
            trainer.resume_or_load(resume=False)
        if folder:
            if not checkpoint:
                folder.clear()
            folder.rewind(checkpoint["training"]["metrics_size"] if checkpoint else 0)
            start_log(folder.path / "log.txt")
            write_text(folder.path / "config.yaml", as_yaml(native))
            if checkpoint:
                log.info("Resuming after step %d", start)
            progress = logging.getLogger("detectron2.utils.events")
            progress.setLevel(logging.INFO)
            progress.handlers = logging.getLogger("gal_det").handlers[:]
        try:
            with on_stop_signal(lambda number: setattr(keeper, "signal", number)):
                trainer.train()
        except FloatingPointError as error:
            raise diverged(f"the loss is not finite at step {trainer.iter + 1}") from error
        trainer.iter -= 1  # Detectron2 counts one past the end
        _report(trainer.evaluate("test"), folder)
        keeper.save(trainer.max_iter, FINAL)
        return None
