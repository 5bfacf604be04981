"""The stages after the detector, without a detector."""

import numpy as np
import torch

from gal_det import Objects
from gal_det.adapters.detection.adapter import DetectionAdapter
from gal_det.adapters.detection.roi_heads.proposals import CropShape
from gal_det.adapters.detection.roi_heads.roi_heads import RoiHeads
from gal_det.pipeline.detected import Detected
from gal_det.structures.geometry import UNIT


def training_crops(original, found, count, augmentation, heads=(), **own_crops):
    roi_heads = RoiHeads("tiny", CropShape(64, count), 0, heads, own_crops)
    return roi_heads.training_crops([original], [found], augmentation, torch.device("cpu"))


def use_perfect_detector(monkeypatch, **networks):
    """Has scoring find the true boxes, and run these networks after that."""

    def perfect(self, model, batch):
        (original,) = batch.targets.originals
        true = original.objects.resized(original.size, UNIT)
        scores = np.linspace(0.9, 0.8, len(true))
        return [Detected(Objects(true.boxes, true.labels, scores, self.class_names))]

    monkeypatch.setattr(DetectionAdapter, "detect", perfect)
    monkeypatch.setattr(DetectionAdapter, "networks", lambda *_: networks)
