"""From a requested config to a run in which nothing is left open."""

import secrets
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from fvcore.common.config import CfgNode

from gal_det.adapters.detection.choosing import settings_in
from gal_det.adapters.own_augmentation import Augment
from gal_det.config.layers import Layer, layered
from gal_det.config.written import load_config
from gal_det.data.images.boxes import BoxSet
from gal_det.data.sources import Splits
from gal_det.engine.events import Callback
from gal_det.engine.evidence import Verdict
from gal_det.engine.folder import RunFolder
from gal_det.engine.learner import Learner
from gal_det.engine.loop import Progress, Timetable, restored
from gal_det.engine.world import World
from gal_det.runs.building import Prepared, build_learner, build_timetable
from gal_det.runs.drafting import Machine
from gal_det.runs.first_model import first_model
from gal_det.runs.growing import with_kept_classes
from gal_det.runs.output import header_for, sparing_the_start
from gal_det.runs.provenance import start_digest
from gal_det.runs.resume import changed_splits, check_data, resumed_config
from gal_det.runs.settling import named_start, settled, with_input_scale
from gal_det.runs.supplies import Supplies
from gal_det.weights.checkpoints import Checkpoint
from gal_det.weights.sources import StartingWeights

_VAL_TO_STOP_ON = 0.1  # of the training split


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """How a run is carried out. None of this is in its config."""

    resume: bool = False
    overwrite: bool = False
    report: bool = True
    draws: bool = True
    keeps_model: bool = True
    gives_way: bool = True  # see `Timetable`
    callbacks: Sequence[Callback] = ()
    augment: Augment | None = None
    supplies: Supplies = field(default_factory=Supplies)


@dataclass(frozen=True)
class ResolvedRun:
    """A run that is ready for its next step. Its config is final."""

    cfg: CfgNode
    splits: Splits
    prepared: Prepared
    timetable: Timetable
    header: Checkpoint  # for each of its checkpoints
    learner: Learner
    progress: Progress
    # The checkpoint in the output folder that a new run starts from, and so must move aside.
    replaced_start: Path | None = None

    @property
    def is_new(self) -> bool:
        return self.progress.step == 0

    @property
    def is_finished(self) -> bool:
        is_over = self.progress.is_over(self.timetable.schedule.steps, self.timetable.patience)
        return is_over and bool(self.progress.results)


def _timetable(cfg: CfgNode, splits: Splits, world: World, options: RunOptions) -> Timetable:
    return replace(
        build_timetable(cfg, len(splits.train), world.size),
        gives_way=options.gives_way,
        draws=options.draws,
        keeps_model=options.keeps_model,
    )


def _as_begun(cfg: CfgNode) -> CfgNode:
    """Return the stored config of a run that was stopped among its folds, which has nothing else to
    go on from."""
    saved = Path(cfg.OUTPUT_DIR, "config.yaml").expanduser()
    if cfg.DATASETS.FOLDS and saved.with_name("folds").is_dir() and saved.is_file():
        return resumed_config(cfg, {"config": load_config(saved)})
    return cfg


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
    has_evidence = splits.val is not None or splits.fold or cfg.MODEL.KEPT
    if has_evidence or not isinstance(splits.train, BoxSet) or splits.train.is_set_aside.any():
        return None
    if not (weights and weights.facts.get("chosen_on")):
        return None
    evidence = "the images that were held out for its starting weights"
    return Verdict(
        settings=settings_in(weights.facts), evidence=evidence, falls_back=False, scores=[]
    )


def new_run(
    cfg: CfgNode, world: World, folder: RunFolder | None, options: RunOptions
) -> ResolvedRun:
    started = time.perf_counter()
    supplies = options.supplies
    cfg = _with_seed(_as_begun(cfg) if options.resume else cfg, world)
    cfg, weights = named_start(cfg, supplies)
    cfg, splits = _with_splits(cfg, weights, world, supplies)
    cfg = with_kept_classes(cfg, weights, splits.train)
    cfg = with_input_scale(cfg, splits.train, weights)
    machine = Machine(world, world.size)
    cfg, weights = settled(cfg, splits, weights, machine, started, options.augment)
    cfg, weights = with_imagenet(cfg, weights, supplies)
    start = start_digest(cfg) if cfg.DATASETS.FOLDS else ""
    cfg, replaced_start = sparing_the_start(cfg, folder, world)

    prepared = supplies.prepared(cfg, splits, options.augment)
    timetable = _timetable(cfg, splits, world, options)
    header = header_for(cfg, prepared.adapter, splits, "native", options.augment)
    header["provenance"]["start"] = start
    mixes = supplies.class_mixes(cfg, prepared, weights, world.device)
    model = first_model(cfg, prepared, weights, mixes)
    learner = build_learner(cfg, prepared.adapter, model, world)
    progress = Progress(verdict=_inherited_verdict(cfg, splits, weights))
    return ResolvedRun(cfg, splits, prepared, timetable, header, learner, progress, replaced_start)


def resumed_run(
    cfg: CfgNode, world: World, earlier: Checkpoint, options: RunOptions
) -> ResolvedRun:
    """Take all that a new run works out from the `earlier` checkpoint."""
    cfg = resumed_config(cfg, earlier)
    splits = options.supplies.splits(cfg, earlier, world)

    prepared = options.supplies.prepared(cfg, splits, options.augment)
    timetable = _timetable(cfg, splits, world, options)
    header = header_for(cfg, prepared.adapter, splits, "native", options.augment)
    check_data(header, earlier)
    if start := earlier.get("provenance", {}).get("start"):
        header["provenance"]["start"] = start
    learner = build_learner(cfg, prepared.adapter, prepared.adapter.build_model(), world)
    progress = restored(learner, earlier)
    if changed := changed_splits(header, earlier):
        progress = replace(progress, results=None)
    if "val" in changed:
        progress = replace(progress, best=None, stale=0)
    return ResolvedRun(cfg, splits, prepared, timetable, header, learner, progress)
