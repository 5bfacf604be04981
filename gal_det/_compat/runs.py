"""The steps of a run as they were, when each changed the config in place."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np
import torch
from fvcore.common.config import CfgNode

from gal_det._compat import stages
from gal_det._compat.configs import update
from gal_det._compat.plans import plan_classification
from gal_det.adapters.protocol import Evaluation, Feed
from gal_det.adapters.task import task_named
from gal_det.config.layers import flatten, thawed
from gal_det.config.stored import Tree
from gal_det.config.values import Values
from gal_det.data.facts import Facts
from gal_det.data.images.measurements import measure_boxes, measure_labels
from gal_det.data.layout import Data
from gal_det.data.splits import Splits
from gal_det.engine import loop
from gal_det.engine.folder import RunFolder
from gal_det.engine.learner import Learner
from gal_det.engine.world import World
from gal_det.plan.choices import Choices
from gal_det.plan.detection import plan_detection
from gal_det.runs import planning, resume
from gal_det.runs.building import Prepared
from gal_det.study.reuse import Reuse
from gal_det.study.runner import Job, Runner
from gal_det.weights.checkpoints import Checkpoint
from gal_det.weights.sources import StartingWeights, read_named

Rows = list[dict[str, float]]

PLANNERS: dict[str, Callable[..., Choices]] = {
    "detection": lambda data, situation: plan_detection(measure_boxes(data), situation),
    "classification": lambda data, situation: plan_classification(measure_labels(data), situation),
}


def learn_facts(cfg: CfgNode, train: Data) -> Facts:
    facts = task_named(cfg.TASK).learn_facts(cfg, train)
    if labels := facts.get("class_names"):
        counts = np.bincount(getattr(train, "labels", ()), minlength=len(labels))
        facts |= {"class_ids": getattr(train, "class_ids", []), "class_counts": counts.tolist()}
    return facts


def _weights(cfg: CfgNode) -> StartingWeights | None:
    return read_named(cfg) if cfg.PLAN.ENABLED and not cfg.MODEL.PRETRAINED else None


def planned_keys(cfg: CfgNode, train: Data, gpu: bool, ranks: int) -> Values:
    asking = thawed(cfg)
    world = World(torch.device("cuda" if gpu else "cpu"))
    asking.PLAN.ENABLED = True
    planned, _ = stages.with_plan(asking, train, _weights(asking), world, ranks)
    return {key: flatten(planned)[key] for key in vars(planned)["origins"]}


def choose_levels(cfg: CfgNode, train: Data) -> None:
    update(cfg, planning.with_levels(cfg, train))


def settle(
    cfg: CfgNode, splits: Splits, world: World, started: float, ranks: int | None = None
) -> Prepared:
    ranks = ranks or world.size
    final, run, _ = stages.planned(cfg, splits, _weights(cfg), world, ranks, started, Reuse(0))
    update(cfg, final)
    return run


def inherit(cfg: CfgNode, stored: Tree, *, of_weights: bool = True) -> None:
    update(cfg, resume.as_earlier(cfg, stored, of_weights=of_weights))


def inherit_from(cfg: CfgNode, checkpoint: Checkpoint) -> None:
    if checkpoint.get("task") == cfg.TASK:
        inherit(cfg, checkpoint["config"])


def check_config(cfg: CfgNode, checkpoint: Checkpoint) -> None:
    update(cfg, resume.resumed_config(cfg, checkpoint))


def fit_to_minutes(cfg: CfgNode, run: Prepared, world: World, started: float) -> None:
    update(cfg, stages.with_minutes(cfg, run, world, started))


def run_all(runs: Sequence[tuple[str, CfgNode]], jobs: int | None, processes: int) -> None:
    if runs:
        with closing(Runner(runs[0][1].MODEL.DEVICE, jobs, processes, len(runs))) as runner:
            runner.finish([Job(*run) for run in runs])


@dataclass
class _TrainerFields:
    learner: Learner
    plan: loop.Timetable
    train: Feed
    val: Feed | None
    test: Feed
    folder: RunFolder | None
    header: Checkpoint
    progress: loop.Progress = field(default_factory=loop.Progress)
    _signal: int = 0
    tested: Evaluation | None = field(default=None, init=False)
    _tuned_at: int | None = None


class Trainer(_TrainerFields, loop.Trainer):
    held_out = None
    callbacks = ()
    timetable = property(lambda self: self.plan)
