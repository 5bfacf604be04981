"""The values of `PLAN.START`. A new one is a module here and a line in `STARTS`."""

from gal_det.data.fingerprint import BoxFingerprint, LabelFingerprint
from gal_det.recipes.choices import Choices, Situation, Trial
from gal_det.recipes.starts import coco, dinov2, imagenet, scratch
from gal_det.recipes.starts.start import Start

# `PLAN.START auto` takes them in this order.
STARTS = {
    start.name: start
    for start in (
        coco.START,
        dinov2.START,
        imagenet.START,
        scratch.START,
    )
}
QUICK, SCRATCH = imagenet.START, scratch.START

_Measurements = BoxFingerprint | LabelFingerprint


def pretrained_starts(task: str) -> tuple[str, ...]:
    """Return the names of the starts that bring this task weights."""
    return tuple(name for name, start in STARTS.items() if start.weights and task in start.recipes)


def start_of(network: str, *, is_detector: bool = False) -> Start:
    """Return the start that this network's weights belong to, or else the usual one of its kind."""
    for start in STARTS.values():
        networks = [offer.network for offer in start.weights]
        if start.is_detector == is_detector and network in networks:
            return start
    return coco.START if is_detector else QUICK


def _trials(task: str, m: _Measurements, quick_plan: Choices) -> dict[str, Trial]:
    recipes = {name: STARTS[name].recipes[task] for name in pretrained_starts(task)}
    trials = {name: trial for name in recipes if (trial := recipes[name].trial(m, quick_plan))}
    return dict(sorted(trials.items(), key=lambda item: item[1].is_last_resort))


def plan_on_start(task: str, m: _Measurements, situation: Situation) -> Choices:
    """Plan on the situation's network. The quick model's plan also lists the starts to try."""
    start = STARTS[situation.network.start] if situation.network else SCRATCH
    plan = start.recipes[task].plan(m, situation)
    if start is QUICK and plan.situation.network:  # the plan may have done without it
        plan.trials = _trials(task, m, plan)
    return plan
