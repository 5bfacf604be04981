"""From a resolved config to the engine's objects."""

import logging
import math
import warnings
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple, cast

import torch
from fvcore.common.config import CfgNode

from gal_det.adapters.detection.ensemble import Kept
from gal_det.adapters.detection.roi_heads import trained_heads
from gal_det.adapters.own_augmentation import Augment
from gal_det.adapters.protocol import Adapter, Dataset, Loss, Wrap
from gal_det.adapters.task import build_adapter, task_named
from gal_det.checkpoint.fitting import SECOND_LOOK
from gal_det.checkpoint.imagenet import OWN_NETWORKS
from gal_det.data.discovery.layout import Data
from gal_det.data.images.boxes import BoxSet
from gal_det.data.splits.sources import Splits
from gal_det.engine.hardware import autocast_dtype
from gal_det.engine.learner import Apart, Learner
from gal_det.engine.progress import TrainSchedule
from gal_det.engine.sampling import steps_per_epoch
from gal_det.engine.solver import LRSchedule, Solver
from gal_det.engine.world import World
from gal_det.errors import UserError, some
from gal_det.gal import GAL

log = logging.getLogger(__name__)

_LOOK_DECAY, _LOOK_CLIP = 0.05, 1.0
_LOOK_BACKBONE_SHARE = 0.4  # of the second look's rate, for a network that comes trained


class RunData(NamedTuple):
    adapter: Adapter
    train: Dataset
    val: Dataset | None
    test: Dataset


def has_second_look(cfg: CfgNode) -> bool:
    if cfg.MODEL.SECOND_LOOK.ENABLED and cfg.TASK != "detection":
        raise UserError(f"MODEL.SECOND_LOOK is for detection, and this run is {cfg.TASK}.")
    return cfg.MODEL.SECOND_LOOK.ENABLED


def adapter_for(cfg: CfgNode, train: Data, kept: Kept | None = None) -> Adapter:
    facts = task_named(cfg.TASK).learn_facts(cfg, train)
    return build_adapter(cfg, facts | kept.classes_with(cast(BoxSet, train)) if kept else facts)


def prepare(
    cfg: CfgNode, splits: Splits, augment: Augment | None = None, kept: Kept | None = None
) -> RunData:
    """Build the adapter and its datasets. `kept` is what `--add-classes` keeps."""
    task = task_named(cfg.TASK)
    if augment and (cfg.DATALOADER.CACHE_FEATURES or not task.network_key):
        raise UserError("augment is for images, and does not go with DATALOADER.CACHE_FEATURES.")
    adapter = adapter_for(cfg, splits.train, kept)
    known = {name.casefold() for name in getattr(splits.train, "class_names", ())}
    if unknown := [name for name in cfg.INPUT.UNMIRRORED if name.casefold() not in known]:
        raise UserError(f"INPUT.UNMIRRORED names {some(unknown)}, which the data lacks.")
    own = {"augment": augment} if augment else {}
    train = adapter.dataset(splits.train, training=True, **own)
    val = None if splits.val is None else adapter.dataset(splits.val)
    return RunData(adapter, train, val, adapter.dataset(splits.test))


def build_solver(cfg: CfgNode) -> Solver:
    solver, lookahead = cfg.SOLVER, cfg.SOLVER.LOOKAHEAD
    return Solver(
        name=solver.OPTIMIZER,
        lr=solver.BASE_LR,
        weight_decay=solver.WEIGHT_DECAY,
        momentum=solver.MOMENTUM,
        betas=solver.BETAS,
        eps=solver.EPS,
        final_lr=solver.ADABOUND.FINAL_LR,
        gamma=solver.ADABOUND.GAMMA,
        lookahead=(lookahead.K, lookahead.ALPHA) if lookahead.ENABLED else None,
        backbone_multiplier=solver.BACKBONE_MULTIPLIER,
        decay_norm_and_bias=solver.DECAY_NORM_AND_BIAS,
    )


def build_schedule(cfg: CfgNode, samples: int, ranks: int) -> TrainSchedule:
    solver = cfg.SOLVER
    if ranks * solver.ACCUMULATE > solver.IMS_PER_BATCH:
        raise UserError(
            f"SOLVER.IMS_PER_BATCH ({solver.IMS_PER_BATCH}) is the batch of all processes together,"
            f" and too small for {ranks} of them with SOLVER.ACCUMULATE {solver.ACCUMULATE}."
        )

    def in_steps(epochs: float) -> int:
        per_epoch = steps_per_epoch(samples, solver.IMS_PER_BATCH, cfg.DATALOADER.REPEATS)
        return math.ceil(round(epochs * per_epoch, 6))

    steps = solver.MAX_ITER or in_steps(solver.EPOCHS)
    milestones = solver.STEPS or map(in_steps, solver.STEP_EPOCHS)
    if solver.STEP_EVERY_EPOCHS and not (solver.STEPS or solver.STEP_EPOCHS):
        milestones = range(
            in_steps(solver.STEP_EVERY_EPOCHS), steps, in_steps(solver.STEP_EVERY_EPOCHS)
        )
    lr = LRSchedule(
        steps=steps,
        cosine=solver.LR_SCHEDULER_NAME == "WarmupCosineLR",
        milestones=tuple(sorted(milestones)),
        gamma=solver.GAMMA,
        warmup=solver.WARMUP_ITERS or in_steps(solver.WARMUP_EPOCHS),
        warmup_factor=solver.WARMUP_FACTOR,
    )
    eval_period = cfg.TEST.EVAL_PERIOD or in_steps(cfg.TEST.EVAL_EPOCHS)
    if solver.PATIENCE and not eval_period:
        raise UserError(
            "SOLVER.PATIENCE counts evaluations: set TEST.EVAL_PERIOD or TEST.EVAL_EPOCHS."
        )
    for key in ("SOLVER.FALL_BACK", "SOLVER.EARLY_DECAY", "TEST.QUICK_MODEL"):
        if attrgetter(key)(cfg) and cfg.TASK != "detection":
            raise UserError(f"{key} is for detection, and this run is {cfg.TASK}.")
    has_feature_cache = bool(cfg.DATALOADER.VIEWS)
    return TrainSchedule(
        lr=lr,
        batch=solver.IMS_PER_BATCH,
        seed=cfg.SEED,
        accumulate=solver.ACCUMULATE,
        workers=0 if has_feature_cache else cfg.DATALOADER.NUM_WORKERS,  # it fills in one process
        log_period=solver.LOG_PERIOD,
        eval_period=0 if cfg.DATASETS.FOLDS else eval_period,
        checkpoint_period=solver.CHECKPOINT_PERIOD,
        patience=solver.PATIENCE,
        repeats=cfg.DATALOADER.REPEATS,
        cache_steps=math.ceil(steps / cfg.DATALOADER.BANKS) if has_feature_cache else 0,
    )


def clip_value(cfg: CfgNode) -> float:
    clipping = cfg.SOLVER.CLIP_GRADIENTS
    return clipping.CLIP_VALUE if clipping.ENABLED else 0.0


def precision(cfg: CfgNode, device: torch.device) -> torch.dtype | None:
    return autocast_dtype(cfg.SOLVER.AMP.DTYPE, device) if cfg.SOLVER.AMP.ENABLED else None


def gal_wrapper(cfg: CfgNode, ranks: int) -> Wrap:
    def wrap(loss: Loss, dim: int) -> Loss:
        options = cfg.GAL
        if not options.ENABLED:
            return loss
        if options.HEAD == "label" and not task_named(cfg.TASK).is_classifier:
            raise UserError(f"GAL.HEAD label is for classification, and this is {cfg.TASK}.")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            gal = GAL(
                loss,
                dim,
                options.HIDDEN,
                options.ALPHA,
                options.BETA,
                head=options.HEAD,
                policy=options.POLICY,
                objective=options.OBJECTIVE,
                bias=options.BIAS,
                activation=options.ACTIVATION,
                normalize=options.NORMALIZE,
                seed=max(cfg.SEED, 0) + 2**31,  # not the model's own numbers
                parts=ranks * cfg.SOLVER.ACCUMULATE,
                sync=ranks > 1,
            )
        for warning in caught:
            log.warning("GAL: %s", warning.message)
        size = sum(parameter.numel() for parameter in gal.head.parameters())
        log.info("GAL: %s head of %s parameters, %s", options.HEAD, f"{size:,}", gal.extra_repr())
        return gal

    return wrap


def solver_for(cfg: CfgNode, adapter: Adapter, model: torch.nn.Module) -> Solver:
    """Return the solver. Where a trained model only adapts, all but its class head is backbone."""
    solver = replace(
        build_solver(cfg), backbone_prefix=getattr(model, "backbone_prefix", "backbone.")
    )
    is_classifier = task_named(cfg.TASK).is_classifier
    if cfg.MODEL.BACKBONE.FREEZE_ANY if is_classifier else cfg.MODEL.DETR.FREEZE_ENCODER:
        return replace(solver, head_names=tuple(adapter.class_rows(model)))
    return solver


def _second_look(cfg: CfgNode) -> Apart | None:
    if not has_second_look(cfg):
        return None
    is_trained = cfg.MODEL.SECOND_LOOK.NETWORK not in OWN_NETWORKS
    heads = [head.module for head in trained_heads(cfg)]
    solver = Solver(
        name="muon",
        lr=cfg.SOLVER.SECOND_LOOK.LR,
        weight_decay=_LOOK_DECAY,
        backbone_multiplier=_LOOK_BACKBONE_SHARE if is_trained else 1.0,
        backbone_prefix=("backbone.", *(f"head_networks.{name}.backbone." for name in heads)),
        muon_backbone=True,
    )
    return Apart(SECOND_LOOK, solver, _LOOK_CLIP)


def _has_graphs(cfg: CfgNode, device: torch.device) -> bool:
    if not (cfg.SOLVER.CUDA_GRAPHS and device.type == "cuda"):
        return False
    # The training pass of transformers' detectors takes the labels, whose shapes keep changing.
    if cfg.MODEL.PRETRAINED or cfg.SOLVER.COMPILE:
        other = "MODEL.PRETRAINED" if cfg.MODEL.PRETRAINED else "SOLVER.COMPILE"
        log.warning("The run goes on without SOLVER.CUDA_GRAPHS: it does not go with %s", other)
        return False
    return True


def build_learner(cfg: CfgNode, adapter: Adapter, model: torch.nn.Module, world: World) -> Learner:
    return Learner(
        adapter,
        model,
        adapter.build_criterion(gal_wrapper(cfg, world.size)),
        solver_for(cfg, adapter, model),
        world,
        clip=clip_value(cfg),
        precision=precision(cfg, world.device),
        ema_decay=cfg.SOLVER.EMA_DECAY,
        tf32=cfg.SOLVER.TF32,
        compiled=cfg.SOLVER.COMPILE,
        graphed=_has_graphs(cfg, world.device),
        apart=_second_look(cfg),
        may_skip_weights=cfg.MODEL.OWN,
    )
