"""The second look's share of a run. Times are of one Zen 5 core."""

from gal_det.data.images.measurements import BoxMeasurements
from gal_det.plan.choices import Choices

_TRAINED_CROP_MS, _SEEN_CROP_MS = 3.0, 0.8  # at the usual size
_USUAL_SIZE = 64
_FEWEST_CROPS, _MOST_CROPS = 24, 64  # of a step on a CPU
_GPU_CROPS = 8  # of a sample
_BOXES_TO_AN_OBJECT = 3  # that score enough to be looked at


def _size_factor(plan: Choices) -> float:
    return (plan.number("MODEL.SECOND_LOOK.SIZE") / _USUAL_SIZE) ** 2


def choose_second_look(plan: Choices, wanted_ms: float, *, is_usual: bool = True) -> float:
    """Choose crops that take about `wanted_ms` of each step, and return the time that they take.
    Unless it `is_usual`, there is a look only if the user asks for one."""
    situation = plan.situation
    is_on = situation.fixed.get("MODEL.SECOND_LOOK.ENABLED", is_usual and situation.may_look)
    if not is_on:
        return 0.0
    crop_ms = _TRAINED_CROP_MS * _size_factor(plan)
    batch = plan.number("SOLVER.IMS_PER_BATCH")
    in_step = min(max(wanted_ms / crop_ms, _FEWEST_CROPS), _MOST_CROPS)
    crops = _GPU_CROPS if situation.gpu else max(round(in_step / batch), 1)
    plan.add(
        "second look",
        f"corrects each box from the original image, and learns from {crops} crops of each sample",
        {"MODEL.SECOND_LOOK.ENABLED": True, "SOLVER.SECOND_LOOK.CROPS": crops},
    )
    return batch * plan.number("SOLVER.SECOND_LOOK.CROPS") * crop_ms


def crops_seen(objects: float, inputs: float, plan: Choices) -> float:
    """Return how many crops the look gets of an image with so many objects, and tiles or frames."""
    boxes = max(_BOXES_TO_AN_OBJECT * objects, 1)
    most_boxes = inputs * plan.number("TEST.SECOND_LOOK.MAX_BOXES")
    return plan.number("TEST.SECOND_LOOK.PASSES") * min(boxes, most_boxes)


def looking_ms(m: BoxMeasurements, plan: Choices, tiles: float) -> float:
    """Return the time that the look adds to the prediction of a typical image."""
    if not plan.value("MODEL.SECOND_LOOK.ENABLED"):
        return 0.0
    crops = crops_seen(m.objects / m.images, max(tiles, 1), plan)
    return crops * _SEEN_CROP_MS * _size_factor(plan)
