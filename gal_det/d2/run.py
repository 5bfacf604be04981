"""`--engine detectron2`: Detectron2's loop, with the native engine's folder and checkpoints."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from detectron2.config import CfgNode
from detectron2.engine import HookBase, hooks
from detectron2.utils.env import seed_all_rng
from tabulate import tabulate
from torch import nn

from detr.networks import load_tensors
from gal_det.checkpoint.checkpoints import Checkpoint
from gal_det.checkpoint.fitting import load_exactly, without_look
from gal_det.checkpoint.sources import StartingWeights
from gal_det.config.layers import Layer, layered
from gal_det.config.stored import as_yaml, stored_config
from gal_det.d2 import catalog, stock
from gal_det.d2.config import as_stock_yaml, own_keys, unpacked
from gal_det.d2.deltas import DeltaGal
from gal_det.d2.model import network_name, refuse_native_keys
from gal_det.d2.trainer import GalTrainer, build_model, evaluate, evaluate_natively
from gal_det.data.facts import Facts
from gal_det.data.images.model_labels import caveat
from gal_det.engine.curves import draw_curves
from gal_det.engine.folder import BEST, FINAL, RunFolder
from gal_det.engine.signals import on_stop_signal
from gal_det.engine.step_figures import diverged
from gal_det.engine.stopping import saving_on_stop
from gal_det.engine.threads import giving_way
from gal_det.engine.world import World
from gal_det.errors import UserError
from gal_det.evaluation.results import Scores
from gal_det.files import write_json, write_text
from gal_det.plan.plan import Plan
from gal_det.runs.evaluate import to_evaluate
from gal_det.runs.output import (
    clear_for_new_run,
    header_for,
    run_folder,
    sparing_the_start,
    write_config,
)
from gal_det.runs.report import write_report
from gal_det.runs.resume import (
    as_earlier,
    changed_splits,
    check_data,
    checkpoint_to_resume,
    resumed_config,
)
from gal_det.runs.supplies import Supplies

log = logging.getLogger(__name__)


def _native(cfg: CfgNode) -> CfgNode:
    """Return the native engine's keys alone, with a Detectron2 ResNet as the equal torchvision
    one."""
    keys = own_keys(cfg)
    resnet = cfg.MODEL.RESNETS
    own = cfg.MODEL.BACKBONE
    is_resnet = own.NAME == "build_resnet_backbone" and resnet.NORM == "FrozenBN"
    if is_resnet and not cfg.MODEL.DETECTRON2 and resnet.RES5_DILATION == 1 and not own.DILATION:
        keys["MODEL.BACKBONE.NAME"] = network_name(cfg)
        keys["MODEL.BACKBONE.STRIDE_IN_1X1"] = own.STRIDE_IN_1X1 or resnet.STRIDE_IN_1X1
    return stored_config(keys, "")


class _Trainer(GalTrainer):
    def build_hooks(self) -> list[HookBase]:
        """Return only the timer and the scheduler. The keeper evaluates and saves, and the writers
        wait until the folder is open."""
        return [hooks.IterationTimer(), hooks.LRScheduler()]


def _hidden_gals(model: nn.Module) -> list[nn.Module]:
    return [part.gal for part in model.modules() if isinstance(part, DeltaGal)]


class _Keeper(HookBase):
    """Evaluates, and saves checkpoints that the native engine reads."""

    def __init__(self, folder: RunFolder | None, world: World, header: Checkpoint) -> None:
        self.folder, self.world, self.header = folder, world, header
        self.signal, self.best = 0, -1.0
        self.step, self.evaluation_due = 0, False

    def resume(self, checkpoint: Checkpoint) -> None:
        trainer, training = self.trainer, checkpoint["training"]
        load_tensors(trainer.detector, training["model"])
        for gal, state in zip(_hidden_gals(trainer.detector), training.get("gal", ()), strict=True):
            gal.load_state_dict(state)
        trainer.load_state_dict(training["trainer"])
        self.step = trainer.start_iter = checkpoint["step"]
        self.best = training["best"]
        self.evaluation_due = training.get("evaluation_due", False)

    def before_train(self) -> None:
        self._review()

    def after_step(self) -> None:
        schedule, self.step = self.trainer.schedule, self.trainer.iter + 1

        def is_time(period: int) -> bool:
            return period > 0 and self.step % period == 0

        last = self.step == self.trainer.max_iter
        self.evaluation_due = last or is_time(schedule.eval_period)
        self._review()
        if is_time(schedule.checkpoint_period) and not last:
            self.save()

    def _review(self) -> None:
        if not self.evaluation_due:
            return
        trainer = self.trainer
        split = "val" if "val" in trainer.datasets else "test"
        self.world.share_buffers(trainer.evaluated)
        score = trainer.evaluate(split)["AP"] or 0.0
        trainer.storage.put_scalar("bbox/AP", score, smoothing_hint=False)
        log.info("step %d  %s AP %.4g", self.step, split, score)
        is_best = score > self.best if split == "val" else self.step == trainer.max_iter
        if is_best:
            trainer.tune()  # first, since a signal may end it
            self.best, self.evaluation_due = score, False
            self.save(BEST)
        self.evaluation_due = False

    def save(self, name: str | None = None) -> int:
        """Save, and return the number of steps saved. One with a name has the adapter's tuned
        settings."""
        trainer = self.trainer
        if self.folder and self.step:
            tuned: Facts = trainer.detector.adapter.facts if name else {}
            tensors = trainer.evaluated.state_dict().items()
            weights = {k: v for k, v in tensors if not k.startswith("criterion.")}
            training = {"model": trainer.detector.state_dict(), "trainer": trainer.state_dict()}
            training["gal"] = [gal.state_dict() for gal in _hidden_gals(trainer.detector)]
            training |= {"best": self.best, "metrics_size": self.folder.metrics_size()}
            training |= {"evaluation_due": self.evaluation_due, "finished": name == FINAL}
            content = Checkpoint(step=self.step, model=weights, training=training)
            self.folder.save({**self.header, **tuned, **content}, name)
        return self.step


def _report(results: Scores, data: object, folder: RunFolder | None) -> None:
    if warning := caveat(data):
        log.warning("%s", warning)
    if folder:
        write_json(folder.path / "results.json", results)
    log.info("Test results:\n\n%s\n", tabulate(results.items(), floatfmt=".2f", missingval="n/a"))


def _evaluate_only(
    cfg: CfgNode, weights: StartingWeights, folder: RunFolder | None, world: World
) -> None:
    cfg = layered(unpacked(cfg), Layer.REQUIRED, {"GAL.ENABLED": False})
    model = build_model(cfg, weights.facts)
    load_exactly(model, without_look(weights.tensors), weights.source)
    splits = Supplies(catalog.read_splits).splits(cfg, weights, world, test_only=True)
    dataset = model.adapter.dataset(splits.test)
    if folder and not (folder.path / "config.yaml").exists():
        write_text(folder.path / "config.yaml", as_yaml(_native(cfg)))
    _report(evaluate(cfg, model, dataset, "test"), splits.test, folder)
    tested = evaluate_natively(model, dataset, world)
    if folder:
        write_report(
            _native(cfg),
            Plan.of(weights.plan),
            folder.path,
            model.adapter,
            dataset,
            tested,
            False,
            splits,
        )


def _open_folder(
    folder: RunFolder, checkpoint: Checkpoint | None, native: CfgNode, plan: Plan
) -> None:
    folder.rewind(checkpoint["training"]["metrics_size"] if checkpoint else 0)
    write_config(folder.path, native, plan)
    if checkpoint:
        log.info("Resuming after step %d", checkpoint["step"])


@contextmanager
def _progress_in_our_log() -> Iterator[None]:
    """Send Detectron2's progress to our log, only for this run, or a later trainer's lines would
    land in its log file."""
    progress = logging.getLogger("detectron2.utils.events")
    handlers, level = progress.handlers, progress.level
    progress.handlers = logging.getLogger("gal_det").handlers[:]
    progress.setLevel(logging.INFO)
    try:
        yield
    finally:
        progress.handlers = handlers
        progress.setLevel(level)


def _train(trainer: _Trainer, keeper: _Keeper) -> None:
    trainer.signalled = lambda: keeper.signal
    with (
        _progress_in_our_log(),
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
        results = trainer.evaluate("test")
        _report(results, trainer.datasets["test"].data, keeper.folder)
        if trainer.cfg.MODEL.DETECTRON2:  # a comparison reads the last row, as of the native engine
            val = trainer.evaluate("val") if "val" in trainer.datasets else {}
            row = {f"test/{k}": v for k, v in results.items()} | {
                f"val/{k}": v for k, v in val.items()
            }
            if keeper.folder:
                keeper.folder.log({"iteration": trainer.iter, **row})
        keeper.save(FINAL)
    dataset, adapter = trainer.datasets["test"], trainer.detector.adapter
    tested = trainer.evaluate_natively(dataset)
    if folder := keeper.folder:
        draw_curves(folder.path, "AP")
        write_report(
            _native(trainer.cfg),
            Plan.of(keeper.header["plan"]),
            folder.path,
            adapter,
            dataset,
            tested,
            trained=True,
            splits=trainer.splits,
        )


def run_on_detectron2(
    cfg: CfgNode,
    world: World,
    eval_only: bool,
    resume: bool,
    overwrite: bool,
    weights: StartingWeights | None = None,
) -> None:
    if cfg.TASK != "detection":
        raise UserError(f"--engine detectron2 runs detection only, not {cfg.TASK}.")
    refuse_native_keys(cfg)
    place = {"MODEL.DEVICE": str(world.device), "OUTPUT_DIR": Path(cfg.OUTPUT_DIR).expanduser()}
    cfg = layered(unpacked(cfg), Layer.REQUIRED, place)
    logging.getLogger("detectron2").handlers = [logging.NullHandler()]
    with run_folder(cfg, world) as (folder, start_log):
        if eval_only:
            return _evaluate_only(*to_evaluate(cfg, resume, weights), folder, world)
        flags = {"resume": resume, "overwrite": overwrite}
        checkpoint = checkpoint_to_resume(folder, world, "detectron2", **flags)
        seed_all_rng(None if cfg.SEED < 0 else (cfg.SEED + world.rank) % 2**31)
        cfg = as_earlier(cfg, checkpoint["config"]) if checkpoint else cfg
        trainer = _Trainer(cfg, resumed=bool(checkpoint), world=world, earlier=checkpoint)
        native = _native(trainer.cfg)
        if trainer.splits.train.is_partly_labelled:
            log.warning(
                "The merged sets are labelled for different classes, and this engine teaches every"
                " unlabelled object as background. The native engine does not."
            )
        start = None
        if not checkpoint:
            native, start = sparing_the_start(native, folder, world)
        plan = Plan.of(checkpoint["plan"]) if checkpoint else trainer.plan
        header = header_for(native, plan, trainer.detector.adapter, trainer.splits, "detectron2")
        keeper = _Keeper(folder, world, header)
        trainer.register_hooks([keeper])  # after the scheduler, whose state it saves
        if checkpoint:
            resumed_config(native, checkpoint)
            check_data(header, checkpoint)
            is_finished = checkpoint["training"].get("finished", True)
            is_finished &= not changed_splits(header, checkpoint)
            if is_finished and checkpoint["step"] >= trainer.max_iter:
                return log.info("The run in %s is finished already.", cfg.OUTPUT_DIR)
            keeper.resume(checkpoint)
        else:
            trainer.resume_or_load(resume=False)
        if folder:
            if not checkpoint:
                clear_for_new_run(folder, native, start)
            start_log(folder.path / "log.txt")
            _open_folder(folder, checkpoint, native, plan)
            writer = hooks.PeriodicWriter(trainer.build_writers(), trainer.schedule.log_period)
            trainer.register_hooks([writer])
            if cfg.MODEL.DETECTRON2:
                whole = stock.with_classes(trainer.cfg, trainer.detector.adapter.facts)
                whole = layered(
                    whole, Layer.REQUIRED, {"MODEL.WEIGHTS": folder.path.absolute() / FINAL}
                )
                write_text(folder.path / "detectron2.yaml", as_stock_yaml(whole))
        return _train(trainer, keeper)
