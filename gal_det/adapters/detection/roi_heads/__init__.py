"""The networks that work on a crop around each box: the box refiner, and the per-object heads."""

from gal_det.adapters.detection.roi_heads.head import HeadTraining
from gal_det.adapters.detection.roi_heads.mask import MaskTraining

HEAD_TRAININGS: list[HeadTraining] = [MaskTraining()]
