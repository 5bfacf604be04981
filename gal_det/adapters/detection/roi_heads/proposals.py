"""The crops that the box refiner and the heads learn from.

Most show a box that the detector has just predicted, so the refiner learns the detector's real
errors and its false boxes. The others show a true box with its edges moved, since those teach
from the first step on. A head that has crops of its own gets only such boxes.
"""

import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gal_det.adapters.detection.augment import Augmentation, Variation
from gal_det.adapters.detection.targets import Original
from gal_det.pipeline.crops import windows_around
from gal_det.structures.geometry import Affine, clipped, has_area, ious, sides, whole
from gal_det.structures.objects import Objects

_DETECTED_SHARE = 0.6
# Deviations of an edge, as shares of the box's side.
_DETECTED_JITTER = 0.04
_LEAST_JITTER, _MOST_JITTER = 0.03, 0.15
_ABOUT_IOU = 0.25  # from here on, a crop is about its nearest object
_BACKGROUND = -1
_LEAST_CHANCE = 1e-12


class CropShape(NamedTuple):
    size: int  # of a side
    per_sample: int


@dataclass(frozen=True)
class CropProposals:
    """A step's crops, and the one object that each is about. Boxes are in the originals' pixels."""

    size: int
    windows: np.ndarray
    boxes: np.ndarray
    labels: np.ndarray
    overlaps: np.ndarray  # the IoU of the crop's own box with the object's
    rows: np.ndarray  # of the object, among those of its original
    objects: list[Objects]  # all those of each crop's original
    variations: list[Variation]

    def box_shares(self) -> np.ndarray:
        """Return the objects' corners in shares of their crops, once those have been mirrored."""
        scales = self.size / sides(self.windows)
        points = self.boxes.reshape(-1, 2, 2) * scales[:, None]  # (n, corners, x and y)
        points -= (self.windows[:, :2] * scales)[:, None]
        is_flipped = np.array([(each.flips_x, each.flips_y) for each in self.variations])
        points = np.where(is_flipped[:, None], self.size - points[:, ::-1], points)
        is_transposed = np.array([each.transposes for each in self.variations])
        points = np.where(is_transposed[:, None, None], points[..., ::-1], points)
        return points.reshape(-1, 4) * (1 / self.size)

    def placed_objects(self, least_iou: float) -> Iterator[tuple[int, Objects, Affine]]:
        """Give each crop that overlaps its object by more than this, with that one object and the
        map from its original to the crop."""
        size = self.size, self.size
        for crop in np.flatnonzero(self.overlaps > least_iou).tolist():
            cutting = Affine.between(self.windows[crop], whole(size))
            placing = cutting.then(self.variations[crop].mirroring(size))
            yield crop, self.objects[crop][self.rows[crop]], placing

    def shown_objects(self, least_iou: float) -> Iterator[tuple[int, Objects]]:
        """Give the same, with the object as it lies in the crop."""
        for crop, shown, placing in self.placed_objects(least_iou):
            yield crop, shown.moved(placing)


def _jittered(boxes: np.ndarray, deviations: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return boxes + rng.normal(size=boxes.shape) * deviations[:, None] * np.tile(sides(boxes), 2)


def _drawn_boxes(original: Original, found: Objects | None, count: int) -> np.ndarray:
    """Draw boxes in the original's pixels. `found` is in shares of the detector's input."""
    rng = np.random.default_rng(original.seed)
    everything = whole(original.size)
    boxes = np.tile(everything, (count, 1)).astype(float)
    deviations = np.full(count, _DETECTED_JITTER)
    if found:
        chances = np.square(found.confidence, dtype=float) + _LEAST_CHANCE
        boxes = original.origin.of_boxes(rng.choice(found.boxes, count, p=chances / chances.sum()))
    if len(original.objects):
        is_true = rng.random(count) >= (0 if found is None else _DETECTED_SHARE)
        boxes[is_true] = rng.choice(original.objects.boxes, is_true.sum())
        deviations[is_true] = rng.uniform(_LEAST_JITTER, _MOST_JITTER, is_true.sum())
    boxes = clipped(_jittered(boxes, deviations, rng), everything)
    return np.where(has_area(boxes)[:, None], boxes, everything)


def _matched(objects: Objects, boxes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Find the object that each box is about. A box of the background is about itself."""
    overlaps = ious(boxes, objects.boxes)
    best = overlaps.max(axis=1, initial=0)
    rows = overlaps.argmax(axis=1) if len(objects) else np.zeros(len(boxes), int)
    is_about = best > _ABOUT_IOU
    about = boxes.copy()
    about[is_about] = objects.boxes[rows[is_about]]
    labels = np.full(len(boxes), _BACKGROUND)
    labels[is_about] = objects.labels[rows[is_about]]
    return windows_around(boxes), about, labels, best, rows


def draw_proposals(
    originals: Sequence[Original],
    found: Sequence[Objects | None],
    shape: CropShape,
    augmentation: Augmentation,
) -> CropProposals:
    """Draw crops of each original: around its objects, and around what was `found` in it."""
    size, count = shape
    each, objects, variations = [], [], []
    for original, own in zip(originals, found, strict=True):
        each.append(_matched(original.objects, _drawn_boxes(original, own, count)))
        objects += [original.objects] * count
        rng = random.Random(original.seed)
        variations += [augmentation.variation(rng, original.objects) for _ in range(count)]
    windows, boxes, labels, overlaps, rows = map(np.concatenate, zip(*each, strict=True))
    return CropProposals(size, windows, boxes, labels, overlaps, rows, objects, variations)
