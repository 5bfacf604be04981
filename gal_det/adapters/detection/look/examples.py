"""The crops that the second look learns from.

Most show a box that the detector has just predicted, so the look learns the detector's real errors
and its false boxes. The others show a true box with its edges moved, since those teach from the
first step on.
"""

import random
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from detr.masks import MaskTargets
from detr.second_look import CropTargets
from gal_det.adapters.detection.augment import Augmentation, Scene
from gal_det.adapters.detection.feed import as_targets
from gal_det.adapters.detection.targets import Original
from gal_det.vision.crops import crops, windows_around
from gal_det.vision.geometry import Affine, clipped, has_area, ious, sides, whole
from gal_det.vision.objects import Objects

_DETECTED_SHARE = 0.6
# Deviations of an edge, as shares of the box's side.
_DETECTED_JITTER = 0.04
_LEAST_JITTER, _MOST_JITTER = 0.03, 0.15
# With these IoUs, a crop is about its nearest object, and shows enough to learn that object's box.
_ABOUT_IOU, _FITTED_IOU = 0.25, 0.4
_OUTLINED_IOU = 0.5  # from here on it teaches the mask too
_SAMPLES = 2  # along each side of a pixel, from which a mask's share of it follows
_BACKGROUND = -1
_LEAST_CHANCE = 1e-12


class _Example(NamedTuple):
    crop: Scene  # with the one object that it is about
    iou: float  # of the crop's box with that object's
    unlabelled: np.ndarray | None  # the classes that it might show without a label

    @property
    def is_fitted(self) -> bool:
        return self.iou > _FITTED_IOU

    @property
    def is_outlined(self) -> bool:
        return self.iou > _OUTLINED_IOU and self.crop.objects.each_outline()[0] is not None

    def mask(self) -> np.ndarray:
        """Return the share of each pixel that the object covers."""
        width, height = self.crop.size
        (outline,) = self.crop.objects.each_outline()
        if not (outline and self.is_outlined):
            return np.zeros((height, width), np.float32)
        finer = _SAMPLES * width, _SAMPLES * height
        drawn = outline.moved(Affine.resizing(self.crop.size, finer)).drawn(finer)
        return np.asarray(Image.fromarray(drawn.astype(np.float32)).reduce(_SAMPLES))


def _jittered(boxes: np.ndarray, deviations: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return boxes + rng.normal(size=boxes.shape) * deviations[:, None] * np.tile(sides(boxes), 2)


def _drawn_boxes(original: Original, found: Objects, count: int) -> np.ndarray:
    """Draw boxes in the original's pixels. `found` is in shares of the detector's input."""
    rng = np.random.default_rng(original.seed)
    everything = whole(original.image.size)
    boxes = np.tile(everything, (count, 1)).astype(float)
    deviations = np.full(count, _DETECTED_JITTER)
    if len(found):
        chances = np.square(found.confidence, dtype=float) + _LEAST_CHANCE
        boxes = original.origin.of_boxes(rng.choice(found.boxes, count, p=chances / chances.sum()))
    if len(original.objects):
        is_true = rng.random(count) >= _DETECTED_SHARE
        boxes[is_true] = rng.choice(original.objects.boxes, is_true.sum())
        deviations[is_true] = rng.uniform(_LEAST_JITTER, _MOST_JITTER, is_true.sum())
    boxes = clipped(_jittered(boxes, deviations, rng), everything)
    return np.where(has_area(boxes)[:, None], boxes, everything)


def _examples(
    original: Original, boxes: np.ndarray, size: int, augmentation: Augmentation
) -> list[_Example]:
    rng = random.Random(original.seed)
    windows = windows_around(boxes)
    pixels = torch.from_numpy(crops(original.image, windows, size)).permute(0, 3, 1, 2)
    overlaps = ious(boxes, original.objects.boxes)
    examples = []
    for box, window, image, own in zip(boxes, windows, pixels, overlaps, strict=True):
        iou = own.max(initial=0)
        about = Objects(box[None], np.array([_BACKGROUND]))
        if iou > _ABOUT_IOU:
            about = original.objects[own.argmax()]
        crop = Scene(image, about.moved(Affine.between(window, whole((size, size)))))
        unlabelled = original.unlabelled
        if unlabelled is not None and iou > _FITTED_IOU:  # it shows an object of a known class
            unlabelled = np.zeros_like(unlabelled)
        examples.append(_Example(augmentation.varied(crop, rng), iou, unlabelled))
    return examples


def training_crops(
    originals: Sequence[Original],
    found: Sequence[Objects],
    count: int,
    size: int,
    augmentation: Augmentation,
    with_masks: bool = False,
) -> tuple[Tensor, CropTargets]:
    """Return `count` crops of each original, and their targets."""
    examples = []
    for original, own in zip(originals, found, strict=True):
        examples += _examples(original, _drawn_boxes(original, own, count), size, augmentation)
    examples.sort(key=lambda example: not example.is_fitted)
    scenes = [example.crop for example in examples]
    labels, boxes, _ = as_targets(scenes)
    fitted = sum(example.is_fitted for example in examples)
    targets = CropTargets(boxes[:, 0], labels[:, 0], fitted)
    if examples[0].unlabelled is not None:
        unlabelled = np.array([example.unlabelled for example in examples])
        targets = targets._replace(unlabelled=torch.from_numpy(unlabelled))
    if with_masks:
        masks = torch.from_numpy(np.stack([example.mask() for example in examples]))
        is_outlined = torch.tensor([float(example.is_outlined) for example in examples])
        targets = targets._replace(masks=MaskTargets(masks, is_outlined))
    return torch.stack([scene.image for scene in scenes]), targets
