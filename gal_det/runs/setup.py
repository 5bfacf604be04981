"""From a requested config to a run in which nothing is left open."""

import secrets
import time
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path

from fvcore.common.config import CfgNode

from gal_det.adapters.detection.ensemble import Kept
from gal_det.adapters.detection.tuning import settings_in
from gal_det.adapters.own_augmentation import Augment
from gal_det.builders.build import RunData, build_learner, build_schedule
from gal_det.builders.incremental import kept_by, with_kept_classes
from gal_det.builders.init_weights import build_initial_model
from gal_det.checkpoint.checkpoints import Checkpoint
from gal_det.checkpoint.fitting import load_exactly
from gal_det.checkpoint.sources import StartingWeights
from gal_det.config.layers import Layer, layered
from gal_det.config.written import load_config
from gal_det.data.images.boxes import BoxSet
from gal_det.data.splits.sources import Splits
from gal_det.engine.events import Callback
from gal_det.engine.evidence import Verdict
from gal_det.engine.folder import RunFolder
from gal_det.engine.learner import Learner
from gal_det.engine.progress import Progress, TrainSchedule
from gal_det.engine.world import World
from gal_det.plan.context import Machine
from gal_det.plan.plan import Plan
from gal_det.plan.planner import plan_run, with_input_scale
from gal_det.runs.output import header_for, read_plan, sparing_the_start
from gal_det.runs.provenance import start_digest
from gal_det.runs.resume import changed_splits, check_data, checkpoint_to_resume, resumed_config
from gal_det.runs.supplies import Supplies

_VAL_TO_STOP_ON = 0.1  # of the training split


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """How a run is carried out. None of this is in its config."""

    resume: bool = False
    overwrite: bool = False
    report: bool = True
    draws: bool = True  # the curves, and the files that show the final model's predictions
    keeps_model: bool = True
    keeps_state: bool = True  # that resuming needs, once the run is finished
    gives_way: bool = True  # see `Trainer`
    fold: int = 0  # the one that this run is tested on, if it is a fold of another
    callbacks: Sequence[Callback] = ()
    augment: Augment | None = None
    supplies: Supplies = field(default_factory=Supplies)


@dataclass(frozen=True)
class ResolvedRun:
    """A run that is ready for its next step. Its config is final."""

    cfg: CfgNode
    splits: Splits
    data: RunData
    schedule: TrainSchedule
    header: Checkpoint  # for each of its checkpoints
    learner: Learner
    progress: Progress
    # The checkpoint in the output folder that a new run starts from, and so must move aside.
    replaced_start: Path | None = None

    @property
    def plan(self) -> Plan:
        return Plan.of(self.header["plan"])

    @property
    def is_new(self) -> bool:
        return self.progress.step == 0

    @property
    def is_finished(self) -> bool:
        return self.progress.is_over(self.schedule) and bool(self.progress.results)


def named_start(cfg: CfgNode, supplies: Supplies) -> tuple[CfgNode, StartingWeights | None]:
    """Read the weights that a new run names. Detectron2 reads those of its own detectors.

    A checkpoint that split its data by position hands that on, since it does not know its samples.
    """
    weights = None if cfg.MODEL.DETECTRON2 else supplies.named_weights(cfg)
    earlier = weights.config if weights and weights.kind == "checkpoint" else None
    if earlier and earlier.DATASETS.SPLIT_BY == "position" and not cfg.DATASETS.GROUP:
        cfg = layered(cfg, Layer.WEIGHTS, {"DATASETS.SPLIT_BY": "position"})
    return cfg, weights


def _as_begun(cfg: CfgNode) -> tuple[CfgNode, Plan | None]:
    """Return the stored config and plan of a run that was stopped among its folds, which has
    nothing else to go on from."""
    folder = Path(cfg.OUTPUT_DIR).expanduser()
    if cfg.DATASETS.FOLDS and (folder / "folds").is_dir() and (folder / "config.yaml").is_file():
        return resumed_config(cfg, {"config": load_config(folder / "config.yaml")}), read_plan(
            folder
        )
    return cfg, None


def _with_seed(cfg: CfgNode, world: World) -> CfgNode:
    if cfg.SEED >= 0:
        return cfg
    return layered(cfg, Layer.REQUIRED, {"SEED": world.from_main(secrets.randbelow(2**31))})


def with_imagenet(
    cfg: CfgNode, weights: StartingWeights | None, supplies: Supplies
) -> tuple[CfgNode, StartingWeights | None]:
    """Read `MODEL.WEIGHTS imagenet`, which has had to wait until the network was known."""
    if cfg.MODEL.WEIGHTS != "imagenet" or (weights and weights.source == "imagenet"):
        return cfg, weights
    weights = supplies.imagenet_weights(cfg)
    return layered(cfg, Layer.REQUIRED, {"MODEL.REVISION": weights.revision}), weights


def _with_splits(
    cfg: CfgNode, weights: StartingWeights | None, world: World, supplies: Supplies
) -> tuple[CfgNode, Splits]:
    """Read the splits. A run that may stop early gets a validation split, if the data has none."""
    splits = supplies.splits(cfg, weights, world)
    if cfg.SOLVER.PATIENCE and splits.val is None and not cfg.DATASETS.FOLDS:
        cfg = layered(cfg, Layer.REQUIRED, {"DATASETS.VAL_FRACTION": _VAL_TO_STOP_ON})
        splits = supplies.splits(cfg, weights, world)
    return cfg, splits


def _inherited_verdict(
    cfg: CfgNode, splits: Splits, weights: StartingWeights | None
) -> Verdict | None:
    """Return the starting weights' settings, for a run that has no samples to choose its own on.
    That is so where those weights have learned all of its images."""
    has_evidence = splits.val is not None or splits.fold or cfg.MODEL.ADD_CLASSES
    if has_evidence or not isinstance(splits.train, BoxSet) or splits.train.is_set_aside.any():
        return None
    if not (weights and weights.facts.get("chosen_on")):
        return None
    evidence = "the images that were held out for its starting weights"
    return Verdict(
        settings=settings_in(weights.facts), evidence=evidence, falls_back=False, scores=[]
    )


def _new_run(
    cfg: CfgNode, world: World, folder: RunFolder | None, options: RunOptions
) -> ResolvedRun:
    started = time.perf_counter()
    supplies, augment = options.supplies, options.augment
    cfg, begun_plan = _as_begun(cfg) if options.resume else (cfg, None)
    cfg, weights = named_start(_with_seed(cfg, world), supplies)
    cfg, splits = _with_splits(cfg, weights, world, supplies)
    cfg = with_input_scale(with_kept_classes(cfg, weights, splits.train), splits.train, weights)

    planned = plan_run(cfg, splits, weights, Machine(world, world.size), started, augment)
    cfg, weights = with_imagenet(planned.cfg, planned.weights, supplies)
    start = start_digest(cfg) if cfg.DATASETS.FOLDS else ""
    cfg, replaced_start = sparing_the_start(cfg, folder, world)

    data = supplies.prepared(cfg, splits, augment, kept_by(cfg, weights))
    schedule = build_schedule(cfg, len(splits.train), world.size)
    header = header_for(cfg, begun_plan or planned.plan, data.adapter, splits, "native", augment)
    header["provenance"]["start"] = start
    mixes = supplies.class_mixes(cfg, data, weights, world.device)
    learner = build_learner(
        cfg, data.adapter, build_initial_model(cfg, data, weights, mixes), world
    )
    progress = Progress(verdict=_inherited_verdict(cfg, splits, weights))
    return ResolvedRun(cfg, splits, data, schedule, header, learner, progress, replaced_start)


def _resumed_run(
    cfg: CfgNode, world: World, earlier: Checkpoint, options: RunOptions
) -> ResolvedRun:
    """Take all that a new run works out from the `earlier` checkpoint."""
    cfg = resumed_config(cfg, earlier)
    splits = options.supplies.splits(cfg, earlier, world)
    data = options.supplies.prepared(cfg, splits, options.augment, Kept.of(earlier))
    schedule = build_schedule(cfg, len(splits.train), world.size)
    plan = Plan.of(earlier["plan"])
    header = header_for(cfg, plan, data.adapter, splits, "native", options.augment)
    check_data(header, earlier)
    if start := earlier.get("provenance", {}).get("start"):
        header["provenance"]["start"] = start
    model = data.adapter.build_model()
    load_exactly(model, earlier["model"], "The checkpoint")
    learner = build_learner(cfg, data.adapter, model, world)
    learner.load_state_dict(earlier["training"], earlier["model"])
    progress = Progress(**earlier["training"]["progress"])
    if changed := changed_splits(header, earlier):
        progress = replace(progress, results=None)
    if "val" in changed:
        progress = replace(progress, best=None, stale=0, held_out_scores={})
    if progress.decay and not cfg.SOLVER.EARLY_DECAY:  # its length has now been given
        progress = replace(progress, decay=None)
    return ResolvedRun(cfg, splits, data, schedule, header, learner, progress)


def set_up(
    cfg: CfgNode, world: World, folder: RunFolder | None, options: RunOptions
) -> ResolvedRun:
    """Return the run that the folder holds, if that is to be resumed, and else a new one."""
    flags = {"resume": options.resume, "overwrite": options.overwrite}
    if earlier := checkpoint_to_resume(folder, world, "native", **flags):
        if folder:
            folder.has_started()
        return _resumed_run(cfg, world, earlier, options)
    with folder.starting() if folder else nullcontext():
        return _new_run(cfg, world, folder, options)
