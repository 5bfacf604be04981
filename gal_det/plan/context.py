"""What the planner's steps work on, and what they hand on."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from fvcore.common.config import CfgNode

from gal_det.adapters.detection.ensemble import Kept
from gal_det.adapters.task import task_named
from gal_det.checkpoint.sources import StartingWeights
from gal_det.config.layers import Layer, flatten, layered, users_keys
from gal_det.config.values import Values
from gal_det.data.discovery.layout import Data
from gal_det.data.images.boxes import BoxSet
from gal_det.data.splits.coverage import coverage_in_words
from gal_det.engine.world import World
from gal_det.plan.plan import Plan, Reason
from gal_det.recipes.choices import USEFUL_STEPS, Choices, Network, Situation

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Machine:
    """What a plan is made for, besides the config and the data."""

    world: World  # of the processes that plan
    ranks: int  # that will train
    is_native: bool = True  # Detectron2's engine has no feature cache, box refiner or accumulation
    may_work: bool = True  # if not, nothing is downloaded or tried
    is_hurried: bool = False  # there is time only for the quick start

    @property
    def has_gpu(self) -> bool:
        return self.world.device.type != "cpu"


class Planned(NamedTuple):
    cfg: CfgNode
    weights: StartingWeights | None  # to start from, if they are read yet
    plan: Plan = Plan()
    useful_steps: int = USEFUL_STEPS  # the fewest in which the model learns much
    # In fewer steps than these, the quick start replaces the one that `auto` chose.
    steps_to_keep_start: int = 0

    def with_keys(self, keys: Mapping[str, object], *reasons: Reason) -> "Planned":
        cfg = layered(self.cfg, Layer.REQUIRED, keys)
        return self._replace(cfg=cfg, plan=self.plan.amended(*reasons))

    def doubting(self, doubt: str) -> "Planned":
        log.warning("%s", doubt)
        return self._replace(plan=self.plan.doubting(doubt))


class PlanContext:
    """It gives the recipe for any network from the training split's fingerprint,
    and collects what the final plan should also say."""

    def __init__(
        self,
        cfg: CfgNode,
        train: Data,
        inherited: Values,
        machine: Machine,
        kept: Kept | None = None,
    ) -> None:
        train = train.without_background() if isinstance(train, BoxSet) else train
        self.cfg, self.train, self.machine = cfg, train, machine
        self.kept = kept
        self.task = task_named(cfg.TASK)
        self.given = users_keys(cfg)
        self.notes: list[Reason] = []
        self.doubts: list[str] = []
        self._inherited = inherited
        self._planner = self.task.planner(cfg, train)
        if isinstance(train, BoxSet) and train.is_partly_labelled:
            self.note("labels", coverage_in_words(train))

    def plan(
        self, network: Network | None, *, own_model: bool = False, largest_side: float = math.inf
    ) -> Choices:
        cfg, machine = self.cfg, self.machine
        shaped = (*self.task.shape_keys, "MODEL.WEIGHTS") if own_model else ()
        kept = {*self._inherited, *shaped} - self.given
        now = flatten(cfg)
        core_minutes = cfg.PLAN.MINUTES * torch.get_num_threads() * machine.ranks
        situation = Situation(
            gpu=machine.has_gpu,
            ranks=machine.ranks,
            network=network,
            own_model=own_model,
            fixed={key: now[key] for key in self.given | kept},
            base=now,
            inherited=kept,
            has_feature_cache=machine.is_native,
            milliseconds=60_000 * core_minutes / (cfg.DATASETS.FOLDS + 1),
            is_native=machine.is_native,
            largest_side=largest_side,
        )
        return self._planner(situation)

    def note(self, topic: str, text: str) -> None:
        self.notes.append(Reason(topic, text))

    def note_missing(self, text: str) -> None:
        self.note("missing", text)
        self.doubts.append(f"{text}. With those weights the model may be better.")
        log.warning(
            "%s. Such weights make a better model. Run once with access to the Hugging Face hub, or"
            " point HF_HUB_CACHE at a copy of its cache. PLAN.START scratch asks for none.",
            text,
        )
