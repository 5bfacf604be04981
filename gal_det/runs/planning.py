"""The plan's layer of a config: finding out the situation, and taking the planner's choices."""

import logging
import math
from dataclasses import dataclass, field, replace
from operator import itemgetter

import torch
from fvcore.common.config import CfgNode

from gal_det.adapters.task import task_named
from gal_det.config.layers import (
    Layer,
    as_users,
    flatten,
    layered,
    users_keys,
)
from gal_det.config.values import Values
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.labelled import LabelledImages
from gal_det.data.images.measurements import measure_levels
from gal_det.data.layout import Data
from gal_det.engine.world import World
from gal_det.errors import UserError, some
from gal_det.plan.choices import Choice, Choices, Network, Situation
from gal_det.runs.starts import LITE0, Start, missing, network_named, obtain, read_for, recognised
from gal_det.runs.trial import tried
from gal_det.weights.downloads import NoWeightsError
from gal_det.weights.imagenet import OWN_NETWORKS
from gal_det.weights.sources import NO_FILE, StartingWeights, read_weights

log = logging.getLogger(__name__)

_TRIAL_SHARE = 1 / 6  # of the time that the user gave; the usual trials take less of a usual run


def with_levels(cfg: CfgNode, train: Data) -> CfgNode:
    """For a new run: the range that images of over 8 bits use."""
    if cfg.INPUT.LEVELS or not isinstance(train, BoxSet | LabelledImages):
        return cfg
    if not (levels := measure_levels(train)):
        return cfg
    log.info("Images have over 8 bits: %g becomes black and %g white", *levels)
    return layered(cfg, Layer.REQUIRED, {"INPUT.LEVELS": levels})


def _inherited(cfg: CfgNode, weights: StartingWeights | None) -> Values:
    """The keys that a plan must take from the weights."""
    if not weights or cfg.MODEL.PRETRAINED:
        return {}
    is_of_task = weights.config and weights.config.TASK == cfg.TASK
    return task_named(cfg.TASK).inherited(weights.config) if is_of_task else weights.keys


@dataclass
class _Planning:
    """The main rank's work. Unless it `may_work`, it downloads nothing and tries nothing."""

    cfg: CfgNode
    train: Data
    inherited: Values
    device: torch.device
    ranks: int
    may_work: bool
    notes: list[str] = field(default_factory=list)  # for the plan's reasons

    def __post_init__(self) -> None:
        self.task, self.given = task_named(self.cfg.TASK), users_keys(self.cfg)
        self.gpu, self._planner = self.device.type != "cpu", self.task.planner(self.cfg, self.train)

    def plan(self, network: Network | None, *, own_model: bool = False) -> Choices:
        cfg, now = self.cfg, flatten(self.cfg)
        shaped = (*self.task.shape_keys, "MODEL.WEIGHTS") if own_model else ()
        kept = {*self.inherited, *shaped} - self.given
        fixed = {key: now[key] for key in self.given | kept}
        situation = Situation(self.gpu, self.ranks, network, own_model, fixed, now, kept)
        has_bank = "META_ARCHITECTURE" not in cfg.MODEL  # as Detectron2's configs have
        milliseconds = 60_000 * cfg.PLAN.MINUTES * torch.get_num_threads() * self.ranks
        milliseconds /= cfg.DATASETS.FOLDS + 1
        return self._planner(replace(situation, has_bank=has_bank, milliseconds=milliseconds))

    def _missing(self, text: str) -> None:
        self.notes.append(f"missing: {text}")
        log.warning(
            "%s. Such weights make a better model. Run once with access to the Hugging Face hub, or"
            " point HF_HUB_CACHE at a copy of its cache. PLAN.START scratch asks for none.",
            text,
        )

    def _best_start(self) -> Start:
        """`PLAN.START auto`."""
        usual = Start(network_named(LITE0))
        trials, best = self.plan(usual.network).trials, (-math.inf, Start())
        figures: list[str] = []
        spent = 0.0
        for name, trial in trials.items():
            if not (start := obtain(name, self.gpu, self.may_work, self._missing)):
                continue
            later = [*trials][[*trials].index(name) + 1 :]
            # A trial is of no use where no other start can be had.
            left = [name, *(n for n in later if obtain(n, self.gpu, False, lambda _: None))]
            if left[1:] and not self.may_work:
                self.notes.append(f"start: training will try {some(left)}, and take the best")
            if not (self.may_work and (left[1:] or figures)):
                return start
            choices = self.plan(start.network)
            spent += trial.work(choices.work)
            if not self.gpu and 0 < _TRIAL_SHARE * choices.situation.milliseconds < spent:
                self.notes.append(f"untried: {name}, as --minutes leaves no time for it")
                if "imagenet" in left[1:]:
                    continue
                if name == "imagenet" or not figures:  # the quick model suits a short run
                    return start
                break
            cfg = layered(self.cfg, Layer.PLAN, choices.as_keys())
            metric, figure = tried(cfg, trial, self.train, start.weights, self.device)
            after = f"after {trial.steps} steps" if trial.steps else "untrained"
            figures.append(
                f"{name} gets {metric} {figure:.1f} {after}, at {choices.cost:.0f} ms an image"
            )
            log.info("Trying starts on training images: %s", figures[-1])
            best = max(best, (figure + trial.lead, start), key=itemgetter(0))
            if figure >= trial.enough:
                break
        if network := best[1].network:
            self.notes.append(f"start: {network.start}, as on training images {'; '.join(figures)}")
        return best[1] if trials else usual

    def _own_model(self, weights: StartingWeights | None) -> tuple[Choices, StartingWeights | None]:
        """The user's keys or the weights have shaped it. A named network gets its weights."""
        cfg, name = self.cfg, self.task.network(self.cfg)
        if not name or name in OWN_NETWORKS:
            return self.plan(None, own_model=True), weights
        network = network_named(
            name, cfg.MODEL.WEIGHTS or "imagenet", is_coco=cfg.MODEL.DETR.FREEZE_ENCODER
        )
        if cfg.MODEL.WEIGHTS or "MODEL.WEIGHTS" in self.given or cfg.PLAN.START == "scratch":
            return self.plan(network if cfg.MODEL.WEIGHTS else None, own_model=True), weights
        try:
            weights = read_for(network, self.may_work)
        except NoWeightsError as error:
            self._missing(missing(network, error))
            return self.plan(None, own_model=True), None
        self.cfg = layered(cfg, Layer.PLAN, {"MODEL.WEIGHTS": "imagenet"})
        choices = self.plan(network, own_model=network.start == "imagenet")
        choices.append(
            Choice("weights", f"those that {name} was trained to", {"MODEL.WEIGHTS": "imagenet"})
        )
        return choices, weights

    def choices(self, weights: StartingWeights | None) -> tuple[Choices, StartingWeights | None]:
        """With the weights that they start from, if those have been read."""
        cfg, asked = self.cfg, self.cfg.PLAN.START
        if asked != "auto" and (weights or asked not in (*self.task.starts, "scratch")):
            other = "the weights that you gave" if weights else cfg.TASK
            raise UserError(f"PLAN.START {asked} does not go with {other}. Leave it out.")
        if cfg.MODEL.PRETRAINED or not (self.task.network_key or weights):
            return self.plan(None), weights
        is_shaped = not self.given.isdisjoint(self.task.shape_keys) or not self.task.network_key
        start = Start() if asked == "scratch" or self._wants_no_weights else None
        if weights:
            start = None if is_shaped else recognised(cfg, weights)
        elif is_shaped and asked not in ("coco", "dinov2"):
            start = None
        elif not start and (asked != "auto" or cfg.MODEL.WEIGHTS):
            start = obtain(asked.replace("auto", "imagenet"), self.gpu, self.may_work, None)
        elif not start:
            start = self._best_start()
        return (self.plan(start.network), start.weights) if start else self._own_model(weights)

    @property
    def _wants_no_weights(self) -> bool:
        return not self.cfg.MODEL.WEIGHTS and "MODEL.WEIGHTS" in self.given


def with_plan(
    cfg: CfgNode,
    train: Data,
    weights: StartingWeights | None,
    world: World,
    ranks: int,
    may_work: bool = True,
) -> tuple[CfgNode, StartingWeights | None]:
    """A config that repeats the plan, if one is asked for; and the weights to start from, which
    the plan may have chosen. The main rank plans for all."""
    if not cfg.PLAN.ENABLED:
        if cfg.PLAN.START != "auto" and not cfg.PLAN.REASONS:
            raise UserError(
                "PLAN.START needs a plan: leave out the config file, or add PLAN.ENABLED True."
            )
        return cfg, weights
    inherited = _inherited(cfg, weights)
    cfg = layered(as_users(cfg, cfg.PLAN.KEEP), Layer.WEIGHTS, inherited)
    keys: Values = {}
    reasons: list[str] = []
    if world.is_main:
        planning = _Planning(cfg, train, inherited, world.device, ranks, may_work)
        choices, weights = planning.choices(weights)
        keys, reasons = choices.as_keys(), [*planning.notes, *map(str, choices)]
    keys, reasons = world.from_main((keys, reasons))
    cfg = layered(cfg, Layer.PLAN, keys)
    cfg = layered(cfg, Layer.REQUIRED, {"PLAN.ENABLED": False, "PLAN.REASONS": reasons})
    if not weights and may_work and cfg.MODEL.WEIGHTS not in NO_FILE:  # on the other ranks
        weights = read_weights(cfg.MODEL.WEIGHTS)
    return cfg, weights if cfg.MODEL.WEIGHTS or cfg.MODEL.PRETRAINED else None


def plan_as_text(reasons: tuple[str, ...]) -> str:
    rows = (reason.partition(": ") for reason in reasons)
    return "\n".join(["Plan:", *(f"  {topic:<13} {text}" for topic, _, text in rows)])
