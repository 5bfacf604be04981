"""Which per-object heads a run learns, and the size of crop that they need."""

from gal_det.data.fingerprint import BoxFingerprint
from gal_det.pipeline.crops import MARGIN
from gal_det.recipes.choices import Choices

MASKS, KEYPOINTS, ROTATED = "MODEL.MASK_ON", "MODEL.KEYPOINT_ON", "MODEL.ROTATED_ON"
_MOST, _NEARLY_ALL = 0.5, 0.95  # of the objects
_SIZES = (64, 96, 128)
_LEAST_THICKNESS = 6  # pixels of a crop, across a typical object
_BOX_SHARE = 1 / (1 + 2 * MARGIN)  # of a crop's side


def wanted_heads(m: BoxFingerprint, plan: Choices) -> list[str]:
    """Return the keys of the heads that the labels call for, unless the user has decided."""
    fixed = plan.situation.fixed
    is_rotated = bool(fixed.get(ROTATED, m.are_rotated and not fixed.get(MASKS)))
    usual = {MASKS: m.outlined > _MOST and not is_rotated, KEYPOINTS: m.posed > 0}
    return [key for key, is_on in (usual | {ROTATED: is_rotated}).items() if fixed.get(key, is_on)]


def _crop_size(m: BoxFingerprint, heads: list[str]) -> int:
    """Keypoints and thin objects get larger crops, if the objects have the pixels to fill those."""
    useful = [size for size in _SIZES if size * _BOX_SHARE <= m.pixels.median] or _SIZES[:1]
    enough = (size for size in useful if size * _BOX_SHARE * m.thickness >= _LEAST_THICKNESS)
    return useful[-1] if KEYPOINTS in heads else next(enough, useful[-1])


def choose_heads(m: BoxFingerprint, plan: Choices, corrects_boxes: bool) -> None:
    if not (heads := wanted_heads(m, plan)):
        return
    size = _crop_size(m, heads)
    reasons = {
        MASKS: ("masks", f"{m.outlined:.0%} of the objects have an outline"),
        KEYPOINTS: ("keypoints", f"{m.posed:.0%} of the objects have some"),
        ROTATED: ("rotated boxes", "the labels are turned rectangles"),
    }
    for key in heads:
        topic, why = reasons[key]
        keys = {key: True, "MODEL.SECOND_LOOK.SIZE": size}
        plan.add(topic, f"learned in crops of {size}x{size}, as {why}", keys)
    if not corrects_boxes:
        why = "the detector's own, as a trained one draws them better than the second look"
        plan.add("boxes", why, {"TEST.SECOND_LOOK.PASSES": 0})
    elif MASKS in heads and m.hugging >= _NEARLY_ALL:
        why = "drawn around the masks, as the labelled ones are; that fits them more tightly"
        plan.add("boxes", why, {"TEST.BOXES_FROM_MASKS": True})
