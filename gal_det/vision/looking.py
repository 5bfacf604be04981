"""A second look at an image's detections, which corrects their boxes and their scores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from PIL import Image

from gal_det.vision.batching import ON_CPU, BatchLimits, for_all_boxes
from gal_det.vision.crops import crops, inside, out_of_windows, sizes_of, windows_around
from gal_det.vision.geometry import Size, has_area, ious
from gal_det.vision.objects import Objects
from gal_det.vision.running import channels_first

SCORE_SHARE = 0.4  # the exponent of the look's score, in a geometric mean with the detector's
# Corrected boxes often meet on one object. Between these IoUs with a better box of its class, a
# box's score falls to `DUPLICATE_SCORE` times itself.
DISTINCT_IOU, DUPLICATE_IOU, DUPLICATE_SCORE = 0.5, 0.9, 0.05
_BOXES_AT_ONCE = 32  # that are compared with all others, which bounds the memory

Look = Callable[[np.ndarray], list[np.ndarray]]
"""It takes (n, 3, size, size) crops. It gives (n, 4) corners in shares of them, and (n, classes)
scores."""


def _in_mirror(look: Look) -> Look:
    """Return a look that sees the crops mirrored, and mirrors its boxes back."""

    def mirrored(pixels: np.ndarray) -> list[np.ndarray]:
        shares, scores = look(np.flip(pixels, axis=3).copy(order="K"))
        left, top, right, bottom = shares.T
        return [np.stack([1 - right, top, 1 - left, bottom], axis=1), scores]

    return mirrored


def _without_duplicates(objects: Objects) -> Objects:
    """Lower the scores of boxes that overlap a better one of their class."""
    scores = objects.confidence
    overlaps = np.zeros(len(objects))
    for start in range(0, len(objects), _BOXES_AT_ONCE):
        own = slice(start, start + _BOXES_AT_ONCE)
        is_rival = (objects.labels[own, None] == objects.labels) & (scores[own, None] < scores)
        overlaps[own] = (ious(objects.boxes[own], objects.boxes) * is_rival).max(axis=1)
    factors = np.interp(overlaps, [DISTINCT_IOU, DUPLICATE_IOU], [1, DUPLICATE_SCORE])
    return replace(objects, scores=(scores * factors).astype(np.float32))


class ImageDetections(NamedTuple):
    """An image, and what has been found in it."""

    image: Image.Image
    found: Objects  # in its pixels, best first
    tiles: int = 1  # that the detector saw it in


class Opinions(NamedTuple):
    """What the detector and the second look make of one image."""

    first: Objects  # the detector's, best first
    second: Objects  # the look's boxes and scores, for as many of those as it looked at

    def resized(self, size: Size, new_size: Size) -> "Opinions":
        return Opinions(*(objects.resized(size, new_size) for objects in self))

    def joined(self, weight: float) -> Objects:
        """Return the detections, best first, with this share of the look's corrections."""
        first, second = self
        if not (weight and len(second)):
            return first
        looked_at = first[: len(second)]
        boxes = looked_at.boxes + weight * (second.boxes - looked_at.boxes)
        share = weight * SCORE_SHARE
        scores = looked_at.confidence ** (1 - share) * second.confidence**share
        corrected = _without_duplicates(replace(looked_at, boxes=boxes, scores=scores))
        objects = Objects.joined([corrected, first[len(second) :]])
        return objects[np.argsort(-objects.confidence, kind="stable")]


@dataclass(frozen=True)
class Looking:
    """See `TEST.SECOND_LOOK` in config/keys.py. `size` is a crop's side. A look that `mirrors` has
    learned from mirrored crops too."""

    size: int
    passes: int
    min_score: float
    max_boxes: int
    mirrors: bool = False

    def mirrorings(self) -> list[bool]:
        """Tell for each pass whether it sees its crops mirrored. That makes its errors others."""
        return [self.mirrors and number % 2 == 1 for number in range(self.passes)]

    def _once(
        self, look: Look, images: Sequence[Image.Image], boxes: np.ndarray
    ) -> list[np.ndarray]:
        """Return a corrected box of each image, and their scores for each class."""
        windows = windows_around(boxes)
        shares, scores = look(channels_first(crops(images, windows, self.size)))
        corrected = inside(out_of_windows(shares, windows), sizes_of(images))
        return [np.where(has_area(corrected)[:, None], corrected, boxes), scores]

    def _all_passes(
        self, look: Look, images: Sequence[Image.Image], boxes: np.ndarray
    ) -> list[np.ndarray]:
        """Return the means of the passes' boxes and scores."""
        passes = []
        for is_mirrored in self.mirrorings():
            boxes, scores = self._once(_in_mirror(look) if is_mirrored else look, images, boxes)
            passes.append((boxes, scores))
        return [np.mean(each, axis=0) for each in zip(*passes, strict=True)]

    def _chosen(self, each: ImageDetections) -> Objects:
        """Return the best detections, and always the first."""
        likely = (each.found.confidence >= self.min_score).sum()
        return each.found[: np.clip(likely, 1, self.max_boxes * each.tiles)]

    def opinions(
        self, detections: Sequence[ImageDetections], look: Look, limits: BatchLimits = ON_CPU
    ) -> list[Opinions]:
        """Look at the best of what was found in each image."""
        chosen = list(map(self._chosen, detections))
        # A query may give one box for several classes.
        distinct = [np.unique(each.boxes, axis=0, return_inverse=True) for each in chosen]
        images = [each.image for each in detections]
        columns = [[boxes] for boxes, _ in distinct]
        results = for_all_boxes(partial(self._all_passes, look), images, columns, limits)
        opinions = []
        for each, second, (_, rows), own in zip(detections, chosen, distinct, results, strict=True):
            if len(second):
                boxes, scores = own
                rows = rows.ravel()
                second = replace(second, boxes=boxes[rows], scores=scores[rows, second.labels])
            opinions.append(Opinions(each.found, second))
        return opinions
