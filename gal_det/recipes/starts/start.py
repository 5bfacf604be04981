"""What describes a start: its weights, and how each task plans and tries it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from gal_det.recipes.choices import Choices, Situation, Trial

M = TypeVar("M")


class Offer(NamedTuple):
    """A network whose trained weights can be downloaded."""

    network: str  # as MODEL.BACKBONE.NAME
    source: str = "imagenet"  # as MODEL.WEIGHTS
    needs_gpu: bool = False


@dataclass(frozen=True)
class StartRecipe(Generic[M]):
    """One task's use of a start. `M` is what that task measures of its training split."""

    plan: Callable[[M, Situation], Choices]
    # Given the quick model's plan, it says how `PLAN.START auto` tries the start, if at all.
    trial: Callable[[M, Choices], Trial | None] = lambda m, quick_plan: None


@dataclass(frozen=True)
class Start:
    name: str  # as PLAN.START
    weights: tuple[Offer, ...]  # the best first
    recipes: Mapping[str, StartRecipe]  # by task
    is_detector: bool = False  # its weights are a whole DETR's, and not a network's alone
    has_own_model: bool = False  # the user's keys change its model, and do not replace it
