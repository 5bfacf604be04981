"""DETR: the published detector and a fast-converging variant, as options of one model."""

from detr.criterion import BoxLoss, SetCriterion, Targets
from detr.matcher import HungarianMatcher
from detr.model import DETR, Architecture, Outputs
from detr.postprocess import Detections, postprocess

__all__ = [
    "DETR",
    "Architecture",
    "BoxLoss",
    "Detections",
    "HungarianMatcher",
    "Outputs",
    "SetCriterion",
    "Targets",
    "postprocess",
]
