"""The networks that work on a crop around each box: the box refiner, and the per-object heads."""

from fvcore.common.config import CfgNode

from gal_det.adapters.detection.roi_heads.head import HeadTraining
from gal_det.adapters.detection.roi_heads.keypoints import KeypointTraining
from gal_det.adapters.detection.roi_heads.mask import MaskTraining
from gal_det.adapters.detection.roi_heads.rotated import RotatedBoxTraining

HEAD_TRAININGS: list[HeadTraining] = [MaskTraining(), KeypointTraining(), RotatedBoxTraining()]


def trained_heads(cfg: CfgNode) -> list[HeadTraining]:
    return [head for head in HEAD_TRAININGS if head.is_trained(cfg)]


def sizes_of_untrained_heads(cfg: CfgNode) -> list[str]:
    return [head.size_key for head in HEAD_TRAININGS if not head.is_trained(cfg)]


def without_roi_heads() -> dict[str, bool]:
    """Return the keys that leave the detector alone."""
    keys = "MODEL.SECOND_LOOK.ENABLED", *(head.key for head in HEAD_TRAININGS)
    return dict.fromkeys(keys, False)
