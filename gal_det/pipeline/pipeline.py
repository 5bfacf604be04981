"""The one way from an image to its objects, which scoring and every kind of prediction take.

detector, or an ensemble of them → tiles → box refiner → per-object heads
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from gal_det.pipeline.batching import ON_CPU, BatchLimits, for_all_boxes
from gal_det.pipeline.box_refiner import BoxRefiner, RefinerOutput
from gal_det.pipeline.crops import CropSource, replaced
from gal_det.pipeline.detected import Detected
from gal_det.pipeline.ensemble import part_of
from gal_det.pipeline.heads.head import BOXES, ObjectHead
from gal_det.pipeline.networks import MAIN, Networks, channels_first
from gal_det.pipeline.nms import in_blocks
from gal_det.pipeline.preprocessing import Preprocessing
from gal_det.pipeline.resizing import Resize, resize_with_pillow, size_of
from gal_det.structures.objects import Objects, Threshold, detections


class ImageDetections(NamedTuple):
    """An image at its `look_size`, and what the detector has found in it."""

    image: Image.Image
    found: Objects  # in its pixels, best first
    tiles: int = 1  # that the detector saw it in


class Pipeline:
    """A detector, as its stored `facts` describe it. A backend gives the rest."""

    def __init__(
        self,
        facts: Mapping[str, Any],
        networks: Networks,
        resize: Resize = resize_with_pillow,
        limits: BatchLimits = ON_CPU,
    ) -> None:
        self.how = Preprocessing.of(facts["preprocessing"])
        self.class_names: list[str] = facts["class_names"]
        self.look_weight: float = facts.get("second_look_weight", 0.0)
        self.refiner = self.how.refiner if self.how.uses_refiner(self.look_weight) else None
        self.networks, self.resize, self.limits = networks, resize, limits

    @property
    def needs_crops(self) -> bool:
        return bool(self.refiner or self.how.heads)

    def detect(self, pixels: np.ndarray) -> list[Objects]:
        """Return the detector's objects in (B, H, W, 3) pixels of its input size."""
        outputs = self.networks[MAIN](channels_first(pixels))
        return detections(outputs, size_of(pixels[0]), self.class_names)

    def detect_in_tiles(self, image: Image.Image) -> Objects:
        """Return the detector's objects in a whole image. Their number has no limit, since a large
        image may hold thousands."""
        assert self.how.tiling
        return self.how.tiling.objects_in(image, self.detect, self.how.mean, self.resize)

    def finish(
        self, found: Sequence[ImageDetections], threshold: Threshold = 0.0, least: Threshold = 0.0
    ) -> list[Detected]:
        """Run the stages after the detector. The heads skip objects under the `threshold`, and the
        refiner those that it could not lift to the `least` score that matters."""
        stages = [RefinerOutput(each.found, each.found[:0]) for each in found]
        if self.refiner:
            stages = self._refined(self.refiner, found, least)
        results = [Detected(each.first, stages=each) for each in stages]
        images = [each.image for each in found]
        for head in self.how.heads:
            results = self._with_head(head, images, results, threshold)
        how = self.how
        return [each.under(self.look_weight, how.boxes_from_masks, how.kept) for each in results]

    def _refined(
        self, refiner: BoxRefiner, found: Sequence[ImageDetections], least: Threshold
    ) -> list[RefinerOutput]:
        stages, columns, places = [], [], []
        for _, objects, tiles in found:
            is_chosen = refiner.is_chosen(objects.confidence, objects.labels, tiles)
            is_chosen[1:] &= refiner.may_reach(objects, least, self.look_weight)[1:]
            chosen = objects[is_chosen]
            stages.append(RefinerOutput(objects[np.argsort(~is_chosen, kind="stable")], chosen))
            # A query may give one box for several classes, which then needs only one crop.
            asked = np.column_stack([chosen.boxes, part_of(refiner.kept, chosen.labels)])
            _, distinct, rows = np.unique(asked, axis=0, return_index=True, return_inverse=True)
            columns.append([chosen.boxes[distinct], chosen.labels[distinct]])
            places.append(rows.ravel())
        predict = partial(refiner.predict, self.networks[refiner.name])
        results = for_all_boxes(predict, [each.image for each in found], columns, self.limits)
        refined = []
        for (first, second, _), rows, own in zip(stages, places, results, strict=True):
            if len(second):
                boxes, scores = own
                second = replace(second, boxes=boxes[rows], scores=scores[rows, second.labels])
            refined.append(RefinerOutput(first, second, self.how.suppresses_boxes))
        return refined

    def _with_head(
        self,
        head: ObjectHead,
        images: Sequence[Image.Image],
        found: Sequence[Detected],
        threshold: Threshold,
    ) -> list[Detected]:
        names: list[str] = []

        def predict(source: CropSource, boxes: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
            arrays = head.predict(self.networks[head.name], source, boxes, labels)
            if BOXES in arrays:
                arrays[BOXES] = replaced(boxes, arrays[BOXES], source.sizes)
            names[:] = arrays
            return [*arrays.values()]

        stages = [each.stages for each in found if each.stages]
        corrected = [each.corrected(self.look_weight, self.how.kept) for each in stages]
        wanted = [each.above(threshold) for each in corrected]
        results = for_all_boxes(predict, images, [(x.boxes, x.labels) for x in wanted], self.limits)
        return [
            _with_field(head, detected, objects, threshold, dict(zip(names, own, strict=True)))
            for detected, objects, own in zip(found, corrected, results, strict=True)
        ]


def _with_field(
    head: ObjectHead,
    detected: Detected,
    objects: Objects,
    threshold: Threshold,
    arrays: Mapping[str, np.ndarray],
) -> Detected:
    """Add what the head made of those of the `objects` that reach the threshold."""
    stages = detected.stages
    assert stages
    is_wanted = objects.reach(threshold)
    wanted = objects[is_wanted]
    shapes = np.full(len(objects), None)
    if len(wanted):
        shapes[is_wanted] = np.fromiter(head.shapes(arrays, wanted.labels), object)
    if BOXES in arrays:
        boxes = objects.boxes.astype(float)
        boxes[is_wanted] = arrays[BOXES]
        detected = detected._replace(head_boxes=boxes)
    if head.suppresses and len(wanted):
        scores = head.rescored(arrays, wanted.confidence, wanted.labels, in_blocks(len(wanted)))
        shares = np.ones(len(objects), np.float32)
        shares[is_wanted] = scores / wanted.confidence.clip(min=1e-30)
        detected = detected._replace(head_shares=shares)
    first = stages.first.with_shapes(head.field, shapes)
    return detected._replace(stages=stages._replace(first=first))
