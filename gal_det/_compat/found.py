"""An image's objects in the forms that they had before `Objects`, and the functions on those."""

import random
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from torch import Tensor

from gal_det.adapters.detection import explaining, illustrating, matching, threshold
from gal_det.adapters.detection.augment import Scene, spliced
from gal_det.adapters.detection.detected import in_own_pixels
from gal_det.adapters.own_augmentation import Augment, with_objects
from gal_det.adapters.pixels import as_tensor
from gal_det.adapters.protocol import Scores
from gal_det.data.images.boxes import BoxSet
from gal_det.inference.prelabels import Doubt, doubt_about
from gal_det.reporting.findings import Findings
from gal_det.reporting.pictures import draw_objects
from gal_det.vision.geometry import UNIT, Size, Window, to_xywh
from gal_det.vision.objects import Objects, detections
from gal_det.vision.resizing import Resizing
from gal_det.vision.stitching import stitched

Sample = tuple[Tensor, np.ndarray, np.ndarray]  # an image, its labels, and centred shares of it


class Found(NamedTuple):
    scores: np.ndarray
    labels: np.ndarray
    corners: np.ndarray  # in shares of the image
    loss: float = 0.0

    @property
    def objects(self) -> Objects:
        """With this it also serves as a `Detected`."""
        return Objects(self.corners, self.labels, self.scores)

    @property
    def opinions(self) -> None:
        return None

    def above(self, threshold: float) -> "Found":
        return found_of(self.objects.above(threshold))

    def best(self, count: int) -> "Found":
        return found_of(self.objects[:count])

    def pixels(self, size: Size) -> np.ndarray:
        return to_xywh(in_pixels(self, size).boxes)


Detect = Callable[[Tensor], list[Found]]


def found_of(objects: Objects, size: Size = UNIT) -> Found:
    return Found(objects.confidence, objects.labels, objects.resized(size, UNIT).boxes)


def in_pixels(found: Found, size: Size, names: Sequence[str] = ()) -> Objects:
    return Objects(found.corners, found.labels, found.scores, names).resized(UNIT, size)


def _own(truth: BoxSet, predictions: Sequence[Found]) -> list[Objects]:
    return in_own_pixels(truth, predictions)  # type: ignore[arg-type]


def as_found(best: Iterable[Tensor], class_names: Sequence[str]) -> list[Found]:
    outputs = [x.detach().cpu().numpy() for x in best]
    return [found_of(objects) for objects in detections(outputs, UNIT, class_names)]


def match(truth: BoxSet, predictions: Sequence[Found]) -> matching.Matched:
    return matching.match_all(truth, _own(truth, predictions))


def best_threshold(truth: BoxSet, predictions: Sequence[Found]) -> float | None:
    return threshold.best_thresholds(truth, _own(truth, predictions)).get("threshold")


def explain(
    truth: BoxSet, predictions: Sequence[Found], results: Scores, threshold: float
) -> Findings:
    return explaining.findings_for(truth, _own(truth, predictions), results, threshold)


def write_test_files(
    data: BoxSet, predictions: Sequence[Found], threshold: float, folder: Path
) -> None:
    illustrating.write_detections(data, _own(data, predictions), threshold, folder)


def drawn(image: Image.Image, found: Found, names: Sequence[str]) -> Image.Image:
    return draw_objects(image, in_pixels(found, UNIT, names), UNIT)


def doubt_of(found: Found, threshold: float) -> Doubt:
    return doubt_about(found.objects, threshold)


def stitch(found: Sequence[Found], grid: np.ndarray, image: Size) -> Found:
    objects = stitched([each.objects for each in found], UNIT, grid, image)
    return found_of(objects, image)._replace(loss=np.nan)


def crop_of(image: Tensor, window: Window) -> Tensor:
    left, top, right, bottom = window
    return image[:, top:bottom, left:right]


def read_resized(
    read: Callable[[Size | None], Image.Image], size: Size, resizing: Resizing | None
) -> Tensor:
    if resizing:
        return resizing(as_tensor(read(None)), size)  # type: ignore[operator]
    return as_tensor(read(size))


def centred(points: np.ndarray) -> np.ndarray:
    return np.hstack([points.mean(axis=1), (points[:, 1] - points[:, 0]).clip(min=1e-6)])


def scene_of(image: Tensor, labels: np.ndarray, shares: np.ndarray) -> Scene:
    return Scene(image, Objects(shares, labels).resized(UNIT, (image.shape[2], image.shape[1])))


def sample_of(scene: Scene) -> Sample:
    shares = scene.objects.resized(scene.size, UNIT).boxes
    return scene.image, scene.objects.labels, centred(shares.reshape(-1, 2, 2))


def splice(first: Sample, second: Sample, rng: random.Random) -> Sample:
    def scene(image: Tensor, labels: np.ndarray, boxes: np.ndarray) -> Scene:
        centres, half = boxes[:, :2], boxes[:, 2:] / 2
        return scene_of(image, labels, np.hstack([centres - half, centres + half]))

    return sample_of(spliced(scene(*first), scene(*second), rng))


def with_boxes(
    augment: Augment, image: Tensor, labels: np.ndarray, shares: np.ndarray, seed: int
) -> Sample:
    scene = Scene(*with_objects(augment, *scene_of(image, labels, shares), seed))
    return scene.image, scene.objects.labels, scene.objects.resized(scene.size, UNIT).boxes
