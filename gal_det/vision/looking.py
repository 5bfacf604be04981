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
from gal_det.vision.kept import KeptParts, part_of, ranks_in_part, setting_for
from gal_det.vision.objects import Objects
from gal_det.vision.running import channels_first

SCORE_SHARE = 0.4  # the exponent of the look's score, in a geometric mean with the detector's
# Corrected boxes often meet on one object. Between these IoUs with a better box of its class, a
# box's score falls to `DUPLICATE_SCORE` times itself.
DISTINCT_IOU, DUPLICATE_IOU, DUPLICATE_SCORE = 0.5, 0.9, 0.05
_BOXES_AT_ONCE = 32  # that are compared with all others, which bounds the memory

Look = Callable[[np.ndarray], list[np.ndarray]]
"""It takes (n, 3, size, size) crops. It gives corners in shares of them, and (n, classes) scores.
The corners are (n, 4), with four more columns for each kept part of the classes."""


def _asked(
    look: Look, pixels: np.ndarray, parts: np.ndarray, is_mirrored: np.ndarray
) -> list[np.ndarray]:
    """Return each crop's box from the look of its part, and its scores. A crop that `is_mirrored`
    is shown so, and its box is mirrored back."""
    pixels[is_mirrored] = np.flip(pixels[is_mirrored], axis=3)
    shares, scores = look(pixels)
    shares = shares.reshape(len(parts), -1, 4)[np.arange(len(parts)), parts]
    left, top, right, bottom = shares[is_mirrored].T
    shares[is_mirrored] = np.stack([1 - right, top, 1 - left, bottom], axis=1)
    return [shares, scores]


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

    first: Objects  # the detector's, beginning with those that the look saw
    second: Objects  # the look's boxes and scores, for as many of those as it looked at

    def resized(self, size: Size, new_size: Size) -> "Opinions":
        return Opinions(*(objects.resized(size, new_size) for objects in self))

    def corrected(self, weight: float, kept: KeptParts = ()) -> Objects:
        """Return the detections in their order, with this share of the look's corrections."""
        first, second = self
        weights = setting_for(kept, "look_weight", weight, second.labels)
        if not weights.any():
            return first
        looked_at = first[: len(second)]
        boxes = looked_at.boxes + weights[:, None] * (second.boxes - looked_at.boxes)
        shares = weights * SCORE_SHARE
        scores = looked_at.confidence ** (1 - shares) * second.confidence**shares
        corrected = _without_duplicates(replace(looked_at, boxes=boxes, scores=scores))
        scores = np.where(weights > 0, corrected.confidence, looked_at.confidence)
        return Objects.joined([replace(corrected, scores=scores), first[len(second) :]])

    def joined(self, weight: float, kept: KeptParts = ()) -> Objects:
        """Return the same, best first."""
        return self.corrected(weight, kept).best_first()


@dataclass(frozen=True)
class Looking:
    """See `TEST.SECOND_LOOK` in config/keys.py. `size` is a crop's side. A look that `mirrors` has
    learned from mirrored crops too."""

    size: int
    passes: int
    min_score: float
    max_boxes: int
    mirrors: bool = False
    kept: KeptParts = ()

    def _all_passes(
        self, look: Look, images: Sequence[Image.Image], boxes: np.ndarray, parts: np.ndarray
    ) -> list[np.ndarray]:
        """Return a corrected box of each image, and its scores for each class: the means of the
        passes. Every other pass sees its crops mirrored, which makes its errors others."""
        mirrors = np.array([*(part.mirrors for part in self.kept), self.mirrors])[parts]
        passes = []
        for number in range(self.passes):
            windows = windows_around(boxes)
            pixels = channels_first(crops(images, windows, self.size))
            shares, scores = _asked(look, pixels, parts, mirrors & (number % 2 == 1))
            corrected = inside(out_of_windows(shares, windows), sizes_of(images))
            boxes = np.where(has_area(corrected)[:, None], corrected, boxes)
            passes.append((boxes, scores))
        return [np.mean(each, axis=0) for each in zip(*passes, strict=True)]

    def _chosen(self, each: ImageDetections) -> Opinions:
        """Choose each part's best detections, and always its first."""
        found = each.found
        ranks = ranks_in_part(self.kept, found.labels)
        most = setting_for(self.kept, "max_boxes", self.max_boxes, found.labels) * each.tiles
        is_chosen = (ranks == 0) | (found.reach(self.min_score) & (ranks < most))
        return Opinions(found[np.argsort(~is_chosen, kind="stable")], found[is_chosen])

    def opinions(
        self, detections: Sequence[ImageDetections], look: Look, limits: BatchLimits = ON_CPU
    ) -> list[Opinions]:
        """Look at the best of what was found in each image."""
        chosen = list(map(self._chosen, detections))
        # A query may give one box for several classes.
        asked = (np.column_stack([x.boxes, part_of(self.kept, x.labels)]) for _, x in chosen)
        distinct = [
            np.unique(each, axis=0, return_index=True, return_inverse=True) for each in asked
        ]
        columns = [
            [second.boxes[firsts], part_of(self.kept, second.labels[firsts])]
            for (_, second), (_, firsts, _) in zip(chosen, distinct, strict=True)
        ]
        images = [each.image for each in detections]
        results = for_all_boxes(partial(self._all_passes, look), images, columns, limits)
        opinions = []
        for (first, second), (_, _, rows), own in zip(chosen, distinct, results, strict=True):
            if len(second):
                boxes, scores = own
                rows = rows.ravel()
                second = replace(second, boxes=boxes[rows], scores=scores[rows, second.labels])
            opinions.append(Opinions(first, second))
        return opinions
