"""A `DefaultTrainer` with DETR's recipe."""

import logging
import math
import sys
import time
import weakref
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from functools import cached_property
from itertools import count, takewhile
from pathlib import Path
from typing import cast

import torch
from detectron2.checkpoint import DetectionCheckpointer
from detectron2.config import CfgNode
from detectron2.engine import DefaultTrainer, HookBase, TrainerBase, hooks
from detectron2.evaluation import COCOEvaluator, inference_on_dataset
from detectron2.utils import comm
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR

from detr import DETR, Outputs
from gal_det.adapters.detection.dataset import BoxDataset
from gal_det.adapters.detection.roi_heads import trained_heads
from gal_det.adapters.protocol import Dataset
from gal_det.builders import build
from gal_det.builders.init_weights import apply_mixes, class_mixes, imagenet_start, start_from
from gal_det.checkpoint.checkpoints import Checkpoint, State
from gal_det.checkpoint.sources import read_named
from gal_det.config.layers import Layer, layered, thawed
from gal_det.d2 import catalog, stock
from gal_det.d2.catalog import DatasetDict
from gal_det.d2.config import is_stock, packed
from gal_det.d2.deltas import attach_gal, follow_rate
from gal_det.d2.model import GalDetr, RegisteredBackbone, network_name, without_second_look
from gal_det.d2.step import Counted, ScaledTrainer, load_records
from gal_det.data.facts import Facts
from gal_det.engine import evaluator
from gal_det.engine.ema import MovingAverage
from gal_det.engine.hardware import seed_step
from gal_det.engine.learner import find_gal
from gal_det.engine.sampling import Order, Sampler
from gal_det.engine.scaling import tensor_cores
from gal_det.engine.stopping import agree_to_stop, next_or_failure
from gal_det.engine.workers import Failure, worker_count
from gal_det.engine.world import World, data_parallel
from gal_det.errors import RankError, UserError
from gal_det.evaluation.coco import MASK
from gal_det.evaluation.results import Evaluation, Scores
from gal_det.ownership import adopt
from gal_det.plan.context import Machine
from gal_det.plan.planner import plan_run, with_input_scale
from gal_det.runs.setup import named_start
from gal_det.runs.supplies import Supplies

log = logging.getLogger(__name__)


def _world(cfg: CfgNode) -> World:
    size = comm.get_world_size()
    group = comm._get_global_gloo_group() if size > 1 else None
    local_size = min(size, torch.cuda.device_count() or size)
    return World(
        torch.device(cfg.MODEL.DEVICE), comm.get_rank(), size, group, local_size=local_size
    )


def build_model(cfg: CfgNode, classes: Facts | None) -> GalDetr:
    if classes and cfg.MODEL.DETECTRON2:
        return stock.build_detector(cfg, classes)
    model = GalDetr(cfg, classes)
    if isinstance(model.backbone, RegisteredBackbone):
        model.backbone.use_native_names()
    return model.to(cfg.MODEL.DEVICE)


def _uninterrupted(
    loaded: Iterator[list[DatasetDict]], signalled: Callable[[], int], failures: list[Failure]
) -> Iterator[list[DatasetDict]]:
    try:
        yield from takewhile(lambda _: not signalled(), loaded)
    except (UserError, RankError) as failure:
        failures.append(failure)


def evaluate(
    cfg: CfgNode,
    model: nn.Module,
    dataset: BoxDataset,
    split: str,
    signalled: Callable[[], int] = int,
) -> Scores:
    """Return `COCOEvaluator`'s figures, on every rank."""
    world = _world(cfg)
    folder = Path(cfg.OUTPUT_DIR, "inference", split, str(world.rank))
    has_masks = bool(cfg.MODEL.MASK_ON and dataset.data.is_outlined.any())
    evaluator = COCOEvaluator(
        catalog.register(f"gal_det_{split}", dataset.data, has_masks),
        ["bbox", "segm"] if has_masks else ["bbox"],
        output_dir=str(folder),
        max_dets_per_image=cfg.TEST.DETECTIONS_PER_IMAGE,
        allow_cached_coco=False,
    )
    orders = [[Order([index])] for index in range(world.rank, len(dataset.data), world.size)]
    failures: list[Failure] = []
    mapper = catalog.Mapper(dataset, cfg.INPUT.FORMAT == "BGR")
    workers = worker_count(cfg.DATALOADER.NUM_WORKERS, world)
    with closing(load_records(mapper, orders, workers)) as loaded:
        loader = Counted(_uninterrupted(loaded, signalled, failures), len(orders))
        found = inference_on_dataset(model, loader, evaluator)
    adopt(folder.glob("*"))
    agree_to_stop(world, signalled(), next(iter(failures), None))
    found = world.from_main(found)
    results = found["bbox"] | {MASK + key: value for key, value in found.get("segm", {}).items()}
    return {key: None if math.isnan(value) else value for key, value in results.items()}


class _AsNative(nn.Module):
    """Takes pixels and padding, where the meta-architecture takes Detectron2's records."""

    def __init__(self, detector: GalDetr) -> None:
        super().__init__()
        self.detector = detector
        self.training = detector.training

    def forward(self, images: Tensor, padding: Tensor | None) -> Outputs:
        return DETR.forward(self.detector, images, padding)


def evaluate_natively(
    model: GalDetr, dataset: Dataset, world: World, signalled: Callable[[], int] = int
) -> Evaluation:
    """Evaluate with the predictions, from which the threshold and the report are made."""
    called = _AsNative(model) if isinstance(model, GalDetr) else model
    return evaluator.evaluate(model.adapter, called, dataset, world, signalled=signalled)


class GalTrainer(DefaultTrainer):
    """Adds what the stock trainer lacks: AdamW, whole-model clipping, epochs, a moving average,
    DETR's augmentation, data sets by path, DDP on CPUs, and batches set by the step.

    A `build_*` method that a subclass overrides is used, and gets a config whose data sets are in
    the catalog. One of Detectron2's own detectors keeps its stock optimizer, schedule and loader.
    """

    def __init__(
        self,
        cfg: CfgNode,
        *,
        resumed: bool = True,
        world: World | None = None,
        earlier: Checkpoint | None = None,
    ) -> None:
        """Build the trainer. A run that may be `resumed` keeps the config's INPUT.LEVELS and pixel
        scale."""
        TrainerBase.__init__(self)  # DefaultTrainer's own asks DDP for a GPU
        started = time.perf_counter()
        world = world or _world(cfg)
        cfg = packed(cfg) if is_stock(cfg.MODEL.META_ARCHITECTURE) else cfg
        if cfg.SOLVER.ACCUMULATE > 1 or cfg.SOLVER.PATIENCE:
            raise UserError("SOLVER.ACCUMULATE and SOLVER.PATIENCE need the native engine.")
        if cfg.DATALOADER.CACHE_FEATURES or cfg.DATALOADER.VIEWS:
            raise UserError("DATALOADER.CACHE_FEATURES needs the native engine, as does VIEWS.")
        for key in ("COMPILE", "CUDA_GRAPHS"):
            if cfg.SOLVER[key]:
                log.warning("SOLVER.%s needs the native engine, so the model runs as it is.", key)
        if cfg.DATASETS.FOLDS:
            raise UserError("--folds needs the native engine.")
        wants_own_heads = trained_heads(cfg) and not cfg.MODEL.DETECTRON2
        is_of_a_run = cfg.MODEL.SECOND_LOOK.NETWORK != "auto"  # whose config has to work here
        if (cfg.MODEL.SECOND_LOOK.ENABLED or wants_own_heads) and not is_of_a_run:
            raise UserError(
                "The second look needs the native engine, since Detectron2's loaders do not keep"
                " the original images. So do our DETR's masks; here, train a Mask R-CNN for those."
            )
        cfg = without_second_look(cfg)
        is_new = cfg.PLAN.ENABLED or cfg.PLAN.MINUTES or not resumed
        supplies = Supplies(catalog.read_splits)
        with torch.random.fork_rng(devices=[]):
            cfg, weights = named_start(cfg, supplies) if is_new else (cfg, None)
            self.splits = splits = supplies.splits(cfg, earlier or weights, world)
            if is_new:
                cfg = with_input_scale(cfg, splits.train, weights)
            machine = Machine(world, world.size, is_native=False)
            cfg, self._weights, self.plan, *_ = plan_run(cfg, splits, weights, machine, started)
            run = build.prepare(cfg, splits)
        if cfg.SOLVER.IMS_PER_BATCH % comm.get_world_size():
            raise UserError(
                "Detectron2 needs SOLVER.IMS_PER_BATCH to be a multiple of the processes."
            )
        self._run = run
        datasets = {"train": run.train, "val": run.val, "test": run.test}
        self.datasets = {
            split: dataset for split, dataset in datasets.items() if isinstance(dataset, BoxDataset)
        }
        self.schedule = build.build_schedule(cfg, len(splits.train), comm.get_world_size())
        self.cfg, self.start_iter, self.max_iter = cfg, 0, self.schedule.max_iter
        self.average: MovingAverage | None = None

        if self._overrides("build_model"):
            model = cast(GalDetr, attach_gal(self.build_model(self._registered), cfg))
            model.adapter = build_model(cfg, run.adapter.facts).adapter
        else:
            model = build_model(cfg, run.adapter.facts)
        self.detector = model
        optimizer = follow_rate(model, self.build_optimizer(cfg, model))
        self.world = world
        self.signalled: Callable[[], int] = int  # gives the number of a signal that has come
        self._loaded: Generator[list[DatasetDict], None, None] | None = None
        self._loader: Iterable[list[DatasetDict]] | None = None  # in place of our own
        self._skipped = 0.0
        self._seed = cfg.SEED if cfg.SEED >= 0 else comm.shared_random_seed()
        wrapped = data_parallel(model) if world.size > 1 else model
        precision = build.precision(cfg, world.device)
        self._trainer = ScaledTrainer(wrapped, self._next_batch, optimizer, world.device, precision)
        self._is_stock = bool(cfg.MODEL.DETECTRON2)
        if self._is_stock or self._overrides("build_lr_scheduler"):
            self.scheduler = self.build_lr_scheduler(self._registered, optimizer)
        else:
            self.scheduler = LambdaLR(optimizer, lambda step: self.schedule.lr(step))
        if self._is_stock or self._overrides("build_train_loader"):
            self._loader = self.build_train_loader(self._registered)
        self.checkpointer = DetectionCheckpointer(
            model, cfg.OUTPUT_DIR, trainer=weakref.proxy(self)
        )
        self.register_hooks(self.build_hooks())

    def _overrides(self, *methods: str) -> bool:
        own = (kind for kind in type(self).__mro__ if kind not in GalTrainer.__mro__)
        return any(name in vars(kind) for kind in own for name in methods)

    @cached_property
    def _registered(self) -> CfgNode:
        """Return the config as Detectron2's own code needs it."""
        cfg, scored = self.cfg, "val" if "val" in self.datasets else "test"
        names = [catalog.register_split(cfg, s, self.datasets[s].data) for s in ("train", scored)]
        keys: dict[str, object] = {"DATASETS.TRAIN": names[:1], "DATASETS.TEST": names[1:]}
        if names[0] == "gal_det_train":
            keys |= stock.keys_for(cfg, self.datasets["train"].data)
        cfg = stock.with_classes(cfg, self._run.adapter.facts)
        return thawed(layered(cfg, Layer.REQUIRED, {**keys, "SOLVER.MAX_ITER": self.max_iter}))

    @classmethod
    def build_model(cls, cfg: CfgNode) -> nn.Module:
        return super().build_model(cfg) if cfg.MODEL.DETECTRON2 else build_model(cfg, None)

    @classmethod
    def build_evaluator(cls, cfg: CfgNode, dataset_name: str) -> COCOEvaluator:
        folder, most = f"{cfg.OUTPUT_DIR}/inference", cfg.TEST.DETECTIONS_PER_IMAGE
        return COCOEvaluator(
            dataset_name, output_dir=folder, max_dets_per_image=most, allow_cached_coco=False
        )

    @classmethod
    def build_optimizer(cls, cfg: CfgNode, model: GalDetr) -> torch.optim.Optimizer:
        if cfg.MODEL.DETECTRON2:
            return super().build_optimizer(cfg, model)
        own = [(n, p) for n, p in model.named_parameters() if not n.startswith("criterion.")]
        optimizer = build.solver_for(cfg, model.adapter, model).build(
            own, model.criterion.parameters()
        )
        if gal := find_gal(model):
            gal.bind(optimizer)

        def clip(stepping: torch.optim.Optimizer, *_: object) -> None:
            # Under a stock AMPTrainer, a fused optimizer's gradients are still scaled here.
            scale = getattr(stepping, "grad_scale", None)
            limit = build.clip_value(cfg) * (1 if scale is None else float(scale))
            nn.utils.clip_grad_norm_([p for _, p in own], limit)

        if build.clip_value(cfg):
            getattr(optimizer, "_base_optimizer", optimizer).register_step_pre_hook(clip)
        return optimizer

    @property
    def evaluated(self) -> GalDetr:
        return self.detector if self.average is None else cast(GalDetr, self.average.model)

    def resume_or_load(self, resume: bool = True) -> None:
        """Resume, or else read `MODEL.WEIGHTS` as the native engine does."""
        cfg, weights, self._weights = self.cfg, self._weights, None
        if resume and self.checkpointer.has_checkpoint():
            super().resume_or_load(resume=True)
        elif cfg.MODEL.WEIGHTS and self._is_stock:
            stock.load_start(self.detector, cfg.MODEL.WEIGHTS)
        elif cfg.MODEL.WEIGHTS:
            weights = weights or read_named(cfg) or imagenet_start(cfg, network_name(cfg))
            start_from(weights, self.detector.adapter, self.detector)
            if not isinstance(self.detector.backbone, RegisteredBackbone):
                mixes = class_mixes(cfg, self._run, weights, self.world.device)
                apply_mixes(mixes, weights, self._run.adapter, self.detector)

    def _start_average(self) -> None:
        if self.cfg.SOLVER.EMA_DECAY and self.average is None:
            self.average = MovingAverage(self.detector, self.cfg.SOLVER.EMA_DECAY)

    def _load_from(self, step: int) -> Generator[list[DatasetDict], None, None]:
        if self._loader is not None:
            return (batch for _ in count() for batch in self._loader)
        schedule, dataset, rank = self.schedule, self.datasets["train"], self.world.rank
        sampler = Sampler(
            len(dataset.data), schedule.batch, self._seed, dataset.groups, schedule.repeats
        )
        orders = sampler.orders(range(step, sys.maxsize), self.world.size, range(rank, rank + 1))
        mapper = catalog.Mapper(dataset, self.cfg.INPUT.FORMAT == "BGR")
        return load_records(mapper, orders, worker_count(schedule.workers, self.world))

    def _next_batch(self) -> list[DatasetDict]:
        self._loaded = self._loaded or self._load_from(self.iter)
        records, failure = next_or_failure(self._loaded)
        agree_to_stop(self.world, self.signalled(), failure)
        seed_step(self._seed, self.iter, self.world.rank, self.world.device)
        return records

    def after_train(self) -> None:
        if self._loaded:
            self._loaded.close()
        self._loaded = None
        super().after_train()

    def run_step(self) -> None:
        self._start_average()
        with tensor_cores(self.cfg.SOLVER.TF32 and self.world.device.type == "cuda"):
            super().run_step()
        if (self.iter + 1) % self.schedule.log_period == 0 or self.iter + 1 == self.max_iter:
            figures = self._trainer.grad_scaler.figures()
            self.storage.put_scalars(**figures, smoothing_hint=False)
            if figures.get("amp/skipped_steps", 0) > self._skipped:
                self._skipped = figures["amp/skipped_steps"]
                log.info("%d steps skipped for overflow", self._skipped)
        if self.average is not None:
            self.average.update(self.iter)

    def state_dict(self) -> State:
        return super().state_dict() | {"average": self.average and self.average.model.state_dict()}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self._start_average()
        if self.average is not None:
            self.average.model.load_state_dict(state["average"])

    def evaluate(self, split: str) -> Scores:
        return evaluate(self.cfg, self.evaluated, self.datasets[split], split, self.signalled)

    def evaluate_natively(self, dataset: Dataset) -> Evaluation:
        return evaluate_natively(self.evaluated, dataset, self.world, self.signalled)

    def tune(self) -> None:
        """Choose the threshold on the validation split. Without one, it is the usual threshold."""
        adapter = self.detector.adapter
        settings = adapter.tuner.usual_settings(self.datasets["train"])
        evidence = ""
        if val := self.datasets.get("val"):
            predictions: list = self.evaluate_natively(val).predictions
            best = adapter.tuner.best_settings(val, predictions) if self.world.is_main else {}
            settings |= self.world.from_main(best)
            evidence = f"the {len(val.data):,} validation images"
        adapter.take_settings(settings, evidence)

    def build_hooks(self) -> list[HookBase]:
        def scores() -> dict[str, dict[str, float]]:
            if self._overrides("build_test_loader", "build_evaluator", "test"):
                return self.test(self._registered, self.evaluated)
            results = self.evaluate("val" if "val" in self.datasets else "test")
            return {"bbox": {key: value for key, value in results.items() if value is not None}}

        listed = [
            hooks.IterationTimer(),
            hooks.LRScheduler(),
            hooks.EvalHook(self.schedule.eval_period, scores),
        ]
        if comm.is_main_process():
            period = self.schedule.checkpoint_period or self.max_iter + 1
            listed.append(hooks.PeriodicCheckpointer(self.checkpointer, period))
            listed.append(hooks.PeriodicWriter(self.build_writers(), self.schedule.log_period))
        return listed
