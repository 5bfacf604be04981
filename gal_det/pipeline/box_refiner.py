"""The box refiner, or second look: it corrects each detection's box and score from a crop."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from gal_det.pipeline.crops import CropSource, out_of_windows, replaced, windows_around
from gal_det.pipeline.ensemble import KeptParts, part_of, ranks_in_part, setting_for
from gal_det.pipeline.networks import Network
from gal_det.pipeline.nms import in_blocks, soft_nms
from gal_det.structures.arrays import Array, namespace
from gal_det.structures.geometry import Size
from gal_det.structures.objects import Objects, Threshold

_SCORE_SHARE = 0.4  # the exponent of the refiner's score, in a geometric mean with the detector's


class ScoredBoxes(NamedTuple):
    boxes: Array
    scores: Array


def blended(
    first: ScoredBoxes,
    refined: ScoredBoxes,
    labels: Array,
    weights: Array,
    blocks: Sequence[slice],
) -> ScoredBoxes:
    """Move each of the detector's boxes and scores its weight of the way to the refiner's. Refined
    boxes often meet on one object, so soft NMS follows in these `blocks`, if there are any."""
    boxes = first.boxes + weights[:, None] * (refined.boxes - first.boxes)
    shares = weights * _SCORE_SHARE
    scores = first.scores ** (1 - shares) * refined.scores**shares
    scores = soft_nms(boxes, scores, labels, blocks) if blocks else scores
    return ScoredBoxes(boxes, namespace(boxes).where(weights > 0, scores, first.scores))


class RefinerOutput(NamedTuple):
    """What the detector and the refiner each make of one image."""

    first: Objects  # the detector's, beginning with those that the refiner saw
    second: Objects  # the refiner's boxes and scores for those
    suppresses: bool = True

    def resized(self, size: Size, new_size: Size) -> "RefinerOutput":
        first, second = (objects.resized(size, new_size) for objects in self[:2])
        return self._replace(first=first, second=second)

    def corrected(self, weight: float, kept: KeptParts = ()) -> Objects:
        """Return the detections in their order, with this share of the refiner's corrections."""
        first, second, _ = self
        weights = setting_for(kept, "look_weight", weight, second.labels)
        if not weights.any():
            return first
        seen = first[: len(second)]
        boxes, scores = blended(
            ScoredBoxes(seen.boxes, seen.confidence),
            ScoredBoxes(second.boxes, second.confidence),
            seen.labels,
            weights,
            in_blocks(len(seen)) if self.suppresses else (),
        )
        seen = replace(seen, boxes=boxes, scores=scores.astype(np.float32))
        return Objects.joined([seen, first[len(second) :]])


@dataclass(frozen=True)
class BoxRefiner:
    """See `TEST.SECOND_LOOK` in config/keys.py. `size` is a crop's side. A refiner that `mirrors`
    has learned from mirrored crops too.

    Its network takes (n, 3, size, size) crops. It gives corners in shares of them, with four
    columns for each part of the classes, and (n, classes) scores.
    """

    name: ClassVar = "second_look"  # of its network, and of its stored settings

    size: int
    passes: int
    min_score: float
    max_boxes: int
    mirrors: bool = False
    kept: KeptParts = ()

    def is_chosen(self, scores: Array, labels: Array, tiles: int = 1) -> Array:
        """Tell which detections it refines: each part's best, and always its first."""
        ranks = ranks_in_part(self.kept, labels)
        most = setting_for(self.kept, "max_boxes", self.max_boxes, labels) * tiles
        return (ranks == 0) | ((scores >= self.min_score) & (ranks < most))

    def may_reach(self, found: Objects, threshold: Threshold, weight: float) -> np.ndarray:
        """Tell which detections would reach the threshold, if the refiner were sure of them."""
        weights = setting_for(self.kept, "look_weight", weight, found.labels)
        best = found.confidence ** (1 - weights * _SCORE_SHARE)
        return replace(found, scores=best).reach(threshold)

    def _asked(self, network: Network, crops: Array, labels: Array) -> ScoredBoxes:
        """Return each crop's box from the refiner of its own part."""
        shares, scores = network(crops)
        parts = part_of(self.kept, labels)[:, None]
        own = (shares[:, 4 * k : 4 * k + 4] * (parts == k) for k in range(len(self.kept) + 1))
        return ScoredBoxes(sum(own), scores)

    def _asked_in_mirror(self, network: Network, crops: Array, labels: Array) -> ScoredBoxes:
        xp = namespace(crops)
        is_mirrored = setting_for(self.kept, "mirrors", self.mirrors, labels)[:, None]
        crops = xp.where(is_mirrored[:, :, None, None], xp.flip(crops, (3,)), crops)
        shares, scores = self._asked(network, crops, labels)
        left, top, right, bottom = (shares[:, column] for column in range(4))
        mirrored = xp.stack([1 - right, top, 1 - left, bottom], axis=1)
        return ScoredBoxes(xp.where(is_mirrored, mirrored, shares), scores)

    def predict(
        self, network: Network, source: CropSource, boxes: Array, labels: Array
    ) -> ScoredBoxes:
        """Return refined boxes, with their scores for each class: the means of the passes. Every
        other pass sees its crops mirrored, so that its errors differ."""
        passes = []
        for number in range(self.passes):
            windows = windows_around(boxes)
            ask = self._asked_in_mirror if number % 2 else self._asked
            shares, scores = ask(network, source.crops(windows, self.size), labels)
            boxes = replaced(boxes, out_of_windows(shares, windows), source.sizes)
            passes.append((boxes, scores))
        return ScoredBoxes(*(sum(each) / self.passes for each in zip(*passes, strict=True)))
