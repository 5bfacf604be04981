"""`--engine detectron2`: Detectron2's loop, with the native engine's folder and checkpoints."""

import logging
from pathlib import Path
from typing import Any

from detectron2.config import CfgNode, get_cfg
from detectron2.engine import HookBase, hooks
from detectron2.utils.env import seed_all_rng
from tabulate import tabulate

from detr.networks import load_tensors
from gal_det.adapters.weights import load_exactly
from gal_det.d2 import catalog
from gal_det.d2.config import add_gal_config
from gal_det.d2.model import refuse_pretrained
from gal_det.d2.trainer import GalTrainer, build_model, evaluate, evaluate_natively
from gal_det.engine.curves import draw_curves
from gal_det.engine.folder import BEST, FINAL, RunFolder
from gal_det.engine.neighbours import giving_way
from gal_det.engine.signals import on_stop_signal
from gal_det.engine.stopping import saving_on_stop
from gal_det.engine.window import diverged
from gal_det.engine.world import World
from gal_det.errors import UserError
from gal_det.files import write_json, write_text
from gal_det.runs import models, planning
from gal_det.runs import resume as resuming
from gal_det.runs.configs import DEFAULTS, as_yaml, flatten, from_plain
from gal_det.runs.report import write_report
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
    is_resnet = cfg.MODEL.BACKBONE.NAME == "build_resnet_backbone" and resnet.NORM == "FrozenBN"
    if is_resnet and resnet.RES5_DILATION == 1 and not cfg.MODEL.BACKBONE.DILATION:
        native.MODEL.BACKBONE.NAME = f"resnet{resnet.DEPTH}"
        native.MODEL.BACKBONE.STRIDE_IN_1X1 |= resnet.STRIDE_IN_1X1
    return native


class _Trainer(GalTrainer):
    def build_hooks(self) -> list[Any]:
        replaced = (hooks.PeriodicCheckpointer, hooks.EvalHook)
        return [hook for hook in super().build_hooks() if not isinstance(hook, replaced)]


class _Keeper(HookBase):
    """Evaluates, and saves checkpoints that the native engine reads."""

    def __init__(self, folder: RunFolder | None, world: World, header: dict[str, Any]) -> None:
        self.folder, self.world, self.header = folder, world, header
        self.signal, self.best = 0, -1.0
        self.step, self.evaluation_due = 0, False

    def resume(self, checkpoint: dict[str, Any]) -> None:
        trainer, training = self.trainer, checkpoint["training"]
        load_tensors(trainer.detector, training["model"])
        trainer.load_state_dict(training["trainer"])
        self.step = trainer.start_iter = checkpoint["step"]
        self.best, self.evaluation_due = training["best"], training.get("evaluation_due", False)

    def before_train(self) -> None:
        self._review()

    def after_step(self) -> None:
        plan, self.step = self.trainer.plan, self.trainer.iter + 1

        def is_time(period: int) -> bool:
            return period > 0 and self.step % period == 0

        last = self.step == self.trainer.max_iter
        self.evaluation_due = last or is_time(plan.eval_period)
        self._review()
        if is_time(plan.checkpoint_period) and not last:
            self.save()

    def _review(self) -> None:
        if not self.evaluation_due:
            return
        trainer = self.trainer
        split = "val" if "val" in trainer.feeds else "test"
        self.world.share_buffers(trainer.evaluated)
        score = trainer.evaluate(split)["AP"] or 0.0
        trainer.storage.put_scalar("bbox/AP", score, smoothing_hint=False)
        log.info("step %d  %s AP %.4g", self.step, split, score)
        if score > self.best:
            trainer.tune()  # first, since a signal may end it
            self.best, self.evaluation_due = score, False
            self.save(BEST)
        self.evaluation_due = False

    def save(self, name: str | None = None) -> int:
        """Gives the number of steps saved. One with a name has the adapter's tuned settings."""
        trainer = self.trainer
        if self.folder and self.step:
            header = {**self.header, **(trainer.detector.adapter.facts if name else {})}
            tensors = trainer.evaluated.state_dict().items()
            weights = {k: v for k, v in tensors if not k.startswith("criterion.")}
            training = {"model": trainer.detector.state_dict(), "trainer": trainer.state_dict()}
            training |= {"best": self.best, "metrics_size": self.folder.metrics_size()}
            training |= {"evaluation_due": self.evaluation_due, "finished": name == FINAL}
            content = {"step": self.step, "model": weights, "training": training}
            self.folder.save(header | content, name)
        return self.step


def _report(results: dict[str, float | None], folder: RunFolder | None) -> None:
    if folder:
        write_json(folder.path / "results.json", results)
    log.info("Test results:\n\n%s\n", tabulate(results.items(), floatfmt=".2f", missingval="n/a"))


def _evaluate_only(cfg: CfgNode, source: str, folder: RunFolder | None, world: World) -> None:
    content = models.read_checkpoint(source)
    planning.inherit_from(cfg, content)
    models.adopt_model(cfg, content, source)
    cfg.GAL.ENABLED = False
    model = build_model(cfg, content)
    load_exactly(model, content["model"], source)
    feed = model.adapter.feed(catalog.read_splits(cfg, test_only=True).test)
    _report(evaluate(cfg, model, feed, "test"), folder)
    tested = evaluate_natively(model, feed, world)
    if folder:
        write_report(_native(cfg), folder.path, model.adapter, feed, tested, trained=False)


def _open_folder(folder: RunFolder, checkpoint: dict[str, Any] | None, native: Any) -> None:
    if not checkpoint:
        folder.clear()
    folder.rewind(checkpoint["training"]["metrics_size"] if checkpoint else 0)
    write_text(folder.path / "config.yaml", as_yaml(native))
    if checkpoint:
        log.info("Resuming after step %d", checkpoint["step"])
    progress = logging.getLogger("detectron2.utils.events")
    progress.setLevel(logging.INFO)
    progress.handlers = logging.getLogger("gal_det").handlers[:]


def _train(trainer: _Trainer, keeper: _Keeper) -> None:
    trainer.signalled = lambda: keeper.signal
    with (
        on_stop_signal(lambda number: setattr(keeper, "signal", number)),
        saving_on_stop(keeper.world, keeper.save),
        giving_way(keeper.world.is_one_cpu_process) as give_way,
    ):
        trainer.register_hooks([hooks.CallbackHook(before_step=lambda _: give_way())])
        try:
            trainer.train()
        except FloatingPointError as error:
            raise diverged(f"the loss is not finite at step {trainer.iter + 1}") from error
        trainer.iter = keeper.step - 1  # Detectron2 counts one past the end
        trainer.tune()
        _report(trainer.evaluate("test"), keeper.folder)
        keeper.save(FINAL)
    feed, adapter = trainer.feeds["test"], trainer.detector.adapter
    tested = trainer.evaluate_natively(feed)
    if folder := keeper.folder:
        draw_curves(folder.path, "AP")
        write_report(_native(trainer.cfg), folder.path, adapter, feed, tested, trained=True)


def run_on_detectron2(
    cfg: CfgNode, world: World, eval_only: bool, resume: bool, overwrite: bool
) -> None:
    if cfg.TASK != "detection":
        raise UserError(f"--engine detectron2 runs detection only, not {cfg.TASK}.")
    refuse_pretrained(cfg)
    cfg.MODEL.DEVICE = str(world.device)
    cfg.OUTPUT_DIR = str(Path(cfg.OUTPUT_DIR).expanduser())
    logging.getLogger("detectron2").handlers = [logging.NullHandler()]
    with run_folder(cfg, world) as (folder, start_log):
        if eval_only:
            return _evaluate_only(cfg, weights_to_evaluate(cfg, resume), folder, world)
        if folder and not (resume or overwrite):
            resuming.refuse_to_overwrite(folder)
        checkpoint = resuming.find_checkpoint(folder, world, "detectron2") if resume else None
        seed_all_rng(None if cfg.SEED < 0 else (cfg.SEED + world.rank) % 2**31)
        if checkpoint:
            planning.inherit(cfg, checkpoint["config"])
        trainer = _Trainer(cfg, resumed=bool(checkpoint), world=world)
        native, samples = _native(trainer.cfg), len(trainer.feeds["train"].data)
        header = checkpoint_header(native, trainer.detector.adapter, samples)
        keeper = _Keeper(folder, world, header | {"engine": "detectron2"})
        # Before the writer, so that it sees the scores; after the scheduler, whose state is saved.
        keeper.trainer = trainer
        trainer._hooks.insert(2, keeper)
        if checkpoint:
            resuming.check_config(native, checkpoint)
            resuming.check_data(header, checkpoint)
            is_finished = checkpoint["training"].get("finished", True)
            if is_finished and checkpoint["step"] >= trainer.max_iter:
                return log.info("The run in %s is finished already.", cfg.OUTPUT_DIR)
            keeper.resume(checkpoint)
        else:
            trainer.resume_or_load(resume=False)
        if folder:
            start_log(folder.path / "log.txt")
            _open_folder(folder, checkpoint, native)
        return _train(trainer, keeper)
