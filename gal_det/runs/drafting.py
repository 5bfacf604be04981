"""Asking the planner about one config, one training split and one machine."""

import logging
import math
from dataclasses import dataclass

import torch
from fvcore.common.config import CfgNode

from gal_det.adapters.task import task_named
from gal_det.config.layers import flatten, users_keys
from gal_det.config.values import Values
from gal_det.data.coverage import coverage_in_words
from gal_det.data.images.boxes import BoxSet
from gal_det.data.layout import Data
from gal_det.engine.world import World
from gal_det.plan.choices import Choices, Network, Situation
from gal_det.plan.reasons import Reason

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Machine:
    """What a plan is made for, besides the config and the data."""

    world: World  # of the processes that plan
    ranks: int  # that will train
    is_native: bool = True  # Detectron2's engine has no bank, second look or accumulation
    may_work: bool = True  # if not, nothing is downloaded or tried
    is_hurried: bool = False  # there is time only for the quick start

    @property
    def has_gpu(self) -> bool:
        return self.world.device.type != "cpu"


class Drafting:
    """It gives a plan for any network, and collects what the final plan should also say."""

    def __init__(self, cfg: CfgNode, train: Data, inherited: Values, machine: Machine) -> None:
        train = train.without_background() if isinstance(train, BoxSet) else train
        self.cfg, self.train, self.machine = cfg, train, machine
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
            has_bank=machine.is_native,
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
