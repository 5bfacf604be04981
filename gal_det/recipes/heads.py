"""Which per-object heads a run learns, and from which crops."""

from typing import NamedTuple

from gal_det.data.fingerprint import BoxFingerprint
from gal_det.pipeline.crops import MARGIN
from gal_det.recipes.choices import Choices


class HeadKeys(NamedTuple):
    topic: str
    switch: str
    size: str
    crops: str


MASKS = HeadKeys("masks", "MODEL.MASK_ON", "MODEL.MASK_SIZE", "SOLVER.MASK_CROPS")
KEYPOINTS = HeadKeys(
    "keypoints", "MODEL.KEYPOINT_ON", "MODEL.KEYPOINT_SIZE", "SOLVER.KEYPOINT_CROPS"
)
ROTATED = HeadKeys(
    "rotated boxes", "MODEL.ROTATED_ON", "MODEL.ROTATED_SIZE", "SOLVER.ROTATED_CROPS"
)

_MOST, _NEARLY_ALL = 0.5, 0.95  # of the objects
_SIZES, _THIN_SIZE = (64, 96, 128), 192
_LEAST_THICKNESS = 6  # pixels of a crop, across a typical object
_BOX_SHARE = 1 / (1 + 2 * MARGIN)  # of a crop's side
_RUN_CROPS = 16_000  # that a head with its own network learns from on a CPU
_MOST_STEP_PIXELS = 300_000  # of those crops in one step, which take as long as a detector's does


def wanted_heads(m: BoxFingerprint, plan: Choices) -> list[HeadKeys]:
    """Return the heads that the labels call for, unless the user has decided."""
    fixed = plan.situation.fixed
    is_rotated = bool(fixed.get(ROTATED.switch, m.are_rotated and not fixed.get(MASKS.switch)))
    usual = {
        MASKS: m.outlined > _MOST and not is_rotated,
        KEYPOINTS: m.posed > 0,
        ROTATED: is_rotated,
    }
    return [head for head, is_on in usual.items() if fixed.get(head.switch, is_on)]


def crop_size(head: HeadKeys, plan: Choices) -> int:
    return int(plan.number(head.size) or plan.number("MODEL.SECOND_LOOK.SIZE"))


def _wanted_size(head: HeadKeys, m: BoxFingerprint) -> int:
    """Return the largest size that a typical object has the pixels to fill. Thin outlines may get
    more than others. A rotated box needs no more than shows how thick its object is."""

    def is_too_thin_at(size: int) -> bool:
        return size * _BOX_SHARE * m.thickness < _LEAST_THICKNESS

    sizes = [*_SIZES, _THIN_SIZE] if head == MASKS and is_too_thin_at(_SIZES[-1]) else _SIZES
    useful = [size for size in sizes if size * _BOX_SHARE <= m.pixels.median] or sizes[:1]
    if head == ROTATED:
        return next((size for size in useful if not is_too_thin_at(size)), useful[-1])
    return useful[-1]


def choose_heads(m: BoxFingerprint, plan: Choices, corrects_boxes: bool) -> None:
    """Switch the heads on. One that needs larger crops than the second look gets its own."""
    if not (heads := wanted_heads(m, plan)):
        return
    reasons = {
        MASKS: f"{m.outlined:.0%} of the objects have an outline",
        KEYPOINTS: f"{m.posed:.0%} of the objects have some",
        ROTATED: "the labels are turned rectangles",
    }
    for head in heads:
        size = _wanted_size(head, m)
        is_own = size > plan.number("MODEL.SECOND_LOOK.SIZE")
        where = f"crops of {size}x{size}" if is_own else "the second look's crops"
        keys = {head.switch: True, head.size: size if is_own else 0}
        plan.add(head.topic, f"learned in {where}, as {reasons[head]}", keys)
    if not corrects_boxes:
        why = "the detector's own, as a trained one draws them better than the second look"
        plan.add("boxes", why, {"TEST.SECOND_LOOK.PASSES": 0})
    elif MASKS in heads and m.hugging >= _NEARLY_ALL:
        why = "drawn around the masks, as the labelled ones are; that fits them more tightly"
        plan.add("boxes", why, {"TEST.BOXES_FROM_MASKS": True})


def trained_heads(plan: Choices) -> list[HeadKeys]:
    return [head for head in (MASKS, KEYPOINTS, ROTATED) if plan.value(head.switch)]


def choose_head_crops(plan: Choices) -> None:
    """Give each head with its own network as many crops as it needs, however few the steps are."""
    batch = plan.number("SOLVER.IMS_PER_BATCH")
    for head in trained_heads(plan):
        if (size := plan.number(head.size)) and not plan.situation.gpu:
            in_step = min(_RUN_CROPS / max(plan.steps, 1), _MOST_STEP_PIXELS / size**2)
            crops = max(round(in_step / batch), 1)
            why = f"{crops} of each sample for the {head.topic}, over {plan.steps:,} steps"
            plan.add("head crops", why, {head.crops: crops})
