"""The second look's share of a run. Times are of one Zen 5 core."""

from gal_det.data.fingerprint import BoxFingerprint
from gal_det.pipeline.crops import MARGIN
from gal_det.pipeline.preprocessing import LOOK_DETAIL
from gal_det.recipes.choices import Choices
from gal_det.recipes.heads import choose_heads, crop_size, trained_heads, wanted_heads
from gal_det.recipes.view import View

_TRAINED_CROP_MS, _SEEN_CROP_MS = 3.0, 0.8  # at the usual size
_USUAL_SIZE = 64
_FEWEST_CROPS, _MOST_CROPS = 24, 64  # of a step on a CPU
_FEWEST_LARGE_CROPS = 16
_USUAL_BOXES = 100  # that the look sees of an image
_HEAD_PASS = 1.5  # times the time of a look at the box
_GPU_CROPS = 8  # of a sample
_BOXES_TO_AN_OBJECT = 3  # that score enough to be looked at
_LOW_SCORE, _LOW_BOXES_TO_AN_OBJECT = 0.03, 6
_BUDGET_FOR_LOW_SCORES = 4


def _size_factor(plan: Choices) -> float:
    return (plan.number("MODEL.SECOND_LOOK.SIZE") / _USUAL_SIZE) ** 2


def _detail(view: View, plan: Choices) -> float:
    """Return the resolution, over the detector's, at which a small object just fills its crop."""
    sizes = [crop_size(head, plan) for head in trained_heads(plan)]
    box_side = max([plan.number("MODEL.SECOND_LOOK.SIZE"), *sizes]) / (1 + 2 * MARGIN)
    return round(min(max(box_side / view.objects.low, 1.0), LOOK_DETAIL), 1)


def _choose_boxes_seen(plan: Choices, corrects_boxes: bool) -> None:
    """Let the look see all of a crowd, and after a long run unlikely boxes too."""
    situation = plan.situation
    counted = int(plan.number("TEST.DETECTIONS_PER_IMAGE"))
    if counted > _USUAL_BOXES and not plan.value("INPUT.TILE.SIZE"):
        why = "the second look sees as many boxes as AP counts"
        plan.add("crowds", why, {"TEST.SECOND_LOOK.MAX_BOXES": counted})
    is_long = situation.time_budget >= _BUDGET_FOR_LOW_SCORES
    if corrects_boxes and is_long and not plan.value("PLAN.MAX_MS"):
        why = f"the second look sees boxes that score from {_LOW_SCORE}, as a long run aims at AP"
        plan.add("recall", why, {"TEST.SECOND_LOOK.MIN_SCORE": _LOW_SCORE})


def choose_second_look(
    m: BoxFingerprint, view: View, plan: Choices, wanted_ms: float, *, is_usual: bool = True
) -> float:
    """Choose crops that take about `wanted_ms` of each step, and return the time that they take.
    Heads come on top. Unless it `is_usual`, there is a look only for heads, or if the user asks."""
    situation = plan.situation
    corrects_boxes = is_usual or "MODEL.SECOND_LOOK.ENABLED" in situation.fixed
    is_wanted = situation.is_native and bool(is_usual or wanted_heads(m, plan))
    if not situation.fixed.get("MODEL.SECOND_LOOK.ENABLED", is_wanted):
        return 0.0
    choose_heads(m, plan, corrects_boxes)
    crop_ms = _TRAINED_CROP_MS * _size_factor(plan)
    batch = plan.number("SOLVER.IMS_PER_BATCH")
    fewest = max(_FEWEST_CROPS / _size_factor(plan), _FEWEST_LARGE_CROPS)
    in_step = min(max(wanted_ms / crop_ms, fewest), _MOST_CROPS)
    crops = _GPU_CROPS if situation.gpu else max(round(in_step / batch), 1)
    if not corrects_boxes and all(plan.value(head.size) for head in trained_heads(plan)):
        crops = 1  # nothing uses what it learns
    task = "corrects each box" if corrects_boxes else "sees each object"
    lesson = "1 crop" if crops == 1 else f"{crops} crops"
    plan.add(
        "second look",
        f"{task} from the original image, and learns from {lesson} of each sample",
        {"MODEL.SECOND_LOOK.ENABLED": True, "SOLVER.SECOND_LOOK.CROPS": crops}
        | {"MODEL.SECOND_LOOK.DETAIL": _detail(view, plan)},
    )
    _choose_boxes_seen(plan, corrects_boxes)
    return batch * plan.number("SOLVER.SECOND_LOOK.CROPS") * crop_ms


def crops_seen(objects: float, inputs: float, plan: Choices) -> float:
    """Return how many crops the look gets of an image with so many objects, and tiles or frames."""
    sees_low_scores = plan.number("TEST.SECOND_LOOK.MIN_SCORE") <= _LOW_SCORE
    to_an_object = _LOW_BOXES_TO_AN_OBJECT if sees_low_scores else _BOXES_TO_AN_OBJECT
    boxes = max(to_an_object * objects, 1)
    most_boxes = inputs * plan.number("TEST.SECOND_LOOK.MAX_BOXES")
    areas = sum(crop_size(head, plan) ** 2 for head in trained_heads(plan))
    for_heads = _HEAD_PASS * objects * areas / plan.number("MODEL.SECOND_LOOK.SIZE") ** 2
    return plan.number("TEST.SECOND_LOOK.PASSES") * min(boxes, most_boxes) + for_heads


def looking_ms(m: BoxFingerprint, plan: Choices, tiles: float) -> float:
    """Return the time that the look adds to the prediction of a typical image."""
    if not plan.value("MODEL.SECOND_LOOK.ENABLED"):
        return 0.0
    crops = crops_seen(m.objects / m.images, max(tiles, 1), plan)
    return crops * _SEEN_CROP_MS * _size_factor(plan)
