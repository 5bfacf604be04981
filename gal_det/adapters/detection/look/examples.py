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
from gal_det.adapters.detection.augment import Augmentation, Variation
from gal_det.adapters.detection.feed import centred
from gal_det.adapters.detection.look.cutting import cut, varied
from gal_det.adapters.detection.targets import Original
from gal_det.adapters.transfers import to_device
from gal_det.vision.crops import windows_around
from gal_det.vision.geometry import Affine, clipped, has_area, ious, sides, whole
from gal_det.vision.objects import Objects
from gal_det.vision.outlines import Outline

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
_CPU = torch.device("cpu")


class _Examples(NamedTuple):
    """Crops, and the one object that each is about. Boxes are in the pixels of the originals."""

    windows: np.ndarray
    boxes: np.ndarray
    labels: np.ndarray
    overlaps: np.ndarray  # the IoU of the crop's box with the object's
    outlines: np.ndarray  # of the objects whose mask is taught, and else None


def _jittered(boxes: np.ndarray, deviations: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return boxes + rng.normal(size=boxes.shape) * deviations[:, None] * np.tile(sides(boxes), 2)


def _drawn_boxes(original: Original, found: Objects, count: int) -> np.ndarray:
    """Draw boxes in the original's pixels. `found` is in shares of the detector's input."""
    rng = np.random.default_rng(original.seed)
    everything = whole(original.size)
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


def _examples(original: Original, boxes: np.ndarray) -> _Examples:
    """Find the object that each box is about. A box of the background is about itself."""
    objects = original.objects
    overlaps = ious(boxes, objects.boxes)
    best = overlaps.max(axis=1, initial=0)
    about = boxes.copy()
    labels = np.full(len(boxes), _BACKGROUND)
    outlines = np.full(len(boxes), None)
    if len(objects):
        nearest = objects[overlaps.argmax(axis=1)]
        is_about = best > _ABOUT_IOU
        about[is_about] = nearest.boxes[is_about]
        labels[is_about] = nearest.labels[is_about]
        if nearest.outlines is not None:
            is_outlined = best > _OUTLINED_IOU
            outlines[is_outlined] = nearest.outlines[is_outlined]
    return _Examples(windows_around(boxes), about, labels, best, outlines)


def _shares(examples: _Examples, variations: Sequence[Variation], size: int) -> np.ndarray:
    """Return the objects' corners in shares of their crops, once those have been mirrored."""
    scales = size / sides(examples.windows)
    points = examples.boxes.reshape(-1, 2, 2) * scales[:, None]  # (n, corners, x and y)
    points -= (examples.windows[:, :2] * scales)[:, None]
    is_flipped = np.array([(each.flips_x, each.flips_y) for each in variations])
    points = np.where(is_flipped[:, None], size - points[:, ::-1], points)
    is_transposed = np.array([each.transposes for each in variations])
    points = np.where(is_transposed[:, None, None], points[..., ::-1], points)
    return points.reshape(-1, 4) * (1 / size)


def _mask(outline: Outline, window: np.ndarray, variation: Variation, size: int) -> np.ndarray:
    """Return the share of each pixel of a crop that its object covers."""
    own, finer = (size, size), (_SAMPLES * size, _SAMPLES * size)
    outline = outline.moved(Affine.between(window, whole(own))).moved(variation.mirroring(own))
    drawn = outline.moved(Affine.resizing(own, finer)).drawn(finer)
    return np.asarray(Image.fromarray(drawn.astype(np.float32)).reduce(_SAMPLES))


def _mask_targets(
    examples: _Examples, variations: Sequence[Variation], size: int
) -> list[np.ndarray]:
    is_outlined = np.array([outline is not None for outline in examples.outlines], np.float32)
    masks = np.zeros((len(is_outlined), size, size), np.float32)
    for row in np.flatnonzero(is_outlined).tolist():
        masks[row] = _mask(examples.outlines[row], examples.windows[row], variations[row], size)
    return [masks, is_outlined]


def training_crops(
    originals: Sequence[Original],
    found: Sequence[Objects],
    count: int,
    size: int,
    augmentation: Augmentation,
    with_masks: bool = False,
    device: torch.device = _CPU,
) -> tuple[Tensor, CropTargets]:
    """Return `count` crops of each original, and their targets, on the device."""
    each, variations = [], []
    for original, own in zip(originals, found, strict=True):
        each.append(_examples(original, _drawn_boxes(original, own, count)))
        rng = random.Random(original.seed)
        variations += [augmentation.variation(rng, original.objects) for _ in range(count)]
    examples = _Examples(*map(np.concatenate, zip(*each, strict=True)))
    is_fitted = examples.overlaps > _FITTED_IOU
    order = np.argsort(~is_fitted, kind="stable")

    def fitted_first(rows: np.ndarray | Tensor) -> Tensor:
        return to_device(rows[order], device)

    boxes = centred(_shares(examples, variations, size))
    targets = CropTargets(fitted_first(boxes), fitted_first(examples.labels), int(is_fitted.sum()))
    if originals[0].unlabelled is not None:
        unlabelled = np.array([original.unlabelled for original in originals]).repeat(count, axis=0)
        unlabelled[is_fitted] = False  # such a crop shows an object of a known class
        targets = targets._replace(unlabelled=fitted_first(unlabelled))
    if with_masks:
        masks = map(fitted_first, _mask_targets(examples, variations, size))
        targets = targets._replace(masks=MaskTargets(*masks))
    pixels = varied(cut(originals, examples.windows, size, device), variations)
    return pixels.index_select(0, to_device(order, device)), targets
