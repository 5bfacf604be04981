"""`PLAN.MAX_MS`: giving up what it takes for a detector to predict in time."""

import math
from typing import cast

from gal_det.config.layers import Layer, layered
from gal_det.config.values import Values
from gal_det.data.images.boxes import BoxSet
from gal_det.errors import UserError
from gal_det.plan.context import PlanContext
from gal_det.plan.profiler import Timing, prediction_timing
from gal_det.plan.refiner import NETWORK_KEY, refiner_network
from gal_det.recipes.choices import Choices, Network
from gal_det.recipes.second_look import crops_seen

_TOLERANCE = 1.1  # a model that takes this many times the limit is still in time
_DETECTOR_SHARE = 0.6  # of the limit, that the detector keeps where the second look wants more
_MOST_SHRINKINGS = 4
_BOXES_FOR_TWO_PASSES = 1.5  # to an object; with time for fewer, one pass looks at twice as many


def _timing(context: PlanContext, choices: Choices) -> Timing:
    if not isinstance(context.train, BoxSet):
        raise UserError(f"PLAN.MAX_MS is for detection, and this run is {context.cfg.TASK}.")
    cfg = layered(context.cfg, Layer.PLAN, choices.as_keys())
    if cfg.MODEL.SECOND_LOOK.NETWORK == "auto":
        network = refiner_network(cfg, None, context.machine.may_work)
        cfg = layered(cfg, Layer.REQUIRED, {NETWORK_KEY: network or "tiny"})
    return prediction_timing(cfg, context.train, context.kept)


def _objects_per_image(context: PlanContext) -> float:
    return float(cast(BoxSet, context.train).objects_per_image().mean())


def too_slow(context: PlanContext, network: Network | None) -> str | None:
    """Return the reason for leaving a start out, if its detector alone misses the limit."""
    limit = context.cfg.PLAN.MAX_MS
    taken = _timing(context, context.plan(network)).detector_ms
    if taken <= _TOLERANCE * limit:
        return None
    return f"as it takes {taken:.0f} ms an image here, and PLAN.MAX_MS is {limit:g}"


def _in_words(timing: Timing) -> str:
    width, height = timing.input_size
    return f"{timing.inputs} tiles" if timing.inputs > 1 else f"{width}x{height}"


def _look_keys(crops: float, objects: float, choices: Choices) -> Values:
    """Return the keys under which the second look sees no more than so many crops of an image."""
    passes = int(choices.number("TEST.SECOND_LOOK.PASSES"))
    is_free = "TEST.SECOND_LOOK.PASSES" not in choices.situation.fixed
    if is_free and crops < passes * _BOXES_FOR_TWO_PASSES * objects:
        passes = 1
    boxes = min(max(crops // passes, 1), choices.number("TEST.SECOND_LOOK.MAX_BOXES"))
    return {"TEST.SECOND_LOOK.PASSES": passes, "TEST.SECOND_LOOK.MAX_BOXES": int(boxes)}


def _look_ms(timing: Timing, objects: float, choices: Choices) -> float:
    return timing.crop_ms * crops_seen(objects, timing.inputs, choices)


def _look_losses(keys: Values, choices: Choices) -> list[str]:
    texts = {
        "TEST.SECOND_LOOK.PASSES": "looking twice at a box",
        "TEST.SECOND_LOOK.MAX_BOXES": "looking at more than {} boxes",
    }
    free = {key: value for key, value in keys.items() if key not in choices.situation.fixed}
    return [texts[key].format(value) for key, value in free.items() if value != choices.value(key)]


def plan_in_time(context: PlanContext, network: Network | None, own_model: bool = False) -> Choices:
    """Plan, and under a limit shrink the detector's input and then the second look's work."""
    choices = context.plan(network, own_model=own_model)
    limit = context.cfg.PLAN.MAX_MS
    if not limit:
        return choices
    timing = full = _timing(context, choices)
    objects = _objects_per_image(context)
    allowed = max(limit - _look_ms(full, objects, choices), _DETECTOR_SHARE * limit)
    for _ in range(_MOST_SHRINKINGS):
        if timing.detector_ms > _TOLERANCE * allowed:
            side = timing.side * math.sqrt(allowed / timing.detector_ms)
            choices = context.plan(network, own_model=own_model, largest_side=side)
            timing = _timing(context, choices)

    losses = []
    if timing.side < full.side:
        losses.append(f"an input of {_in_words(full)}, which small objects need")
    keys: Values = {}
    if timing.crop_ms:
        crops = (limit - timing.detector_ms) / timing.crop_ms / timing.inputs
        keys = _look_keys(crops, objects / timing.inputs, choices)
        losses += _look_losses(keys, choices)
    given_up = "; ".join(losses) or "nothing of this model"
    choices.add("limit", f"for {limit:g} ms an image, it gives up {given_up}", keys)
    _tell_time(choices, timing.detector_ms + _look_ms(timing, objects, choices), limit)
    return choices


def _tell_time(choices: Choices, taken: float, limit: float) -> None:
    """Put the measured time in the place of the plan's estimate."""
    choices[:] = [choice for choice in choices if choice.topic != "cost"]
    choices.add("cost", f"{taken:.0f} ms of a core of this machine to predict an image", {})
    if taken > _TOLERANCE**2 * limit:
        choices.doubts.append(
            f"PLAN.MAX_MS is {limit:g}, but the model takes {taken:.0f} ms an image here. It cannot"
            " be made quicker with this start and the keys that were given."
        )
