"""Labels that may be wrong, and how likely that is."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gal_det.adapters.classification.scoring import Labels, Ranked
from gal_det.data.images.boxes import BoxSet
from gal_det.evaluation.matching import area_in_crowds
from gal_det.inference.thresholds import AT_THRESHOLD, relative_scores
from gal_det.pipeline.nms import nms
from gal_det.structures.geometry import areas, ious
from gal_det.structures.objects import Objects

KINDS = MISSING, WRONG_CLASS, LOOSE, SPURIOUS = "missing", "wrong class", "loose", "spurious"
_NEAR, _SAME, _TIGHT = 0.2, 0.5, 0.6  # IoUs
_LEAST_SCORE = 0.3  # of a suspect that is listed
_SPURIOUS_WEIGHT = 0.7  # finding nothing is weaker evidence than finding something else


class Suspect(NamedTuple):
    score: float  # from 0 to 1; it ranks suspects, and is no probability
    sample: int
    kind: str
    label: str
    suggested: str
    box: np.ndarray | None = None  # the label's corners
    suggested_box: np.ndarray | None = None


def of_classes(truth: Labels, predictions: Sequence[Ranked]) -> list[Suspect]:
    """Score each sample by the probability that the model gives to other classes than its own."""
    suspects = []
    for sample, (label, ranked) in enumerate(zip(truth.labels.tolist(), predictions, strict=True)):
        score = 1 - float(np.exp(-ranked.loss))
        if score >= _LEAST_SCORE:
            other = next(each for each in ranked.labels if each != label)
            names = truth.class_names[label], truth.class_names[other]
            suspects.append(Suspect(score, sample, WRONG_CLASS, *names))
    return suspects


def _with_sureness(found: Sequence[Objects], thresholds: np.ndarray) -> list[Objects]:
    """Give the detections relative scores, which are 1 for each class's best."""
    best = thresholds.copy()
    for objects in found:
        np.maximum.at(best, objects.labels, objects.confidence)
    return [replace(each, scores=relative_scores(each, thresholds, best)) for each in found]


class _Image:
    """One image's labels against its detections. Arrays are (labels, detections)."""

    def __init__(self, truth: BoxSet, sample: int, found: Objects) -> None:
        self.sample, self.found = sample, found
        self.true = truth[sample].without_crowds()
        self._crowds = truth[sample].crowds()
        self._unlabelled = truth.unlabelled(sample)
        self.fit = ious(self.true.boxes, found.boxes)
        self.is_same_class = self.true.labels[:, None] == found.labels
        agrees = (self.fit >= _SAME) & self.is_same_class
        self.is_explained = agrees.any(axis=0)
        self.support = self._surest(agrees)

    def _surest(self, counts: np.ndarray) -> np.ndarray:
        return (counts * self.found.confidence).max(axis=1, initial=0)

    def _suspect(self, kind: str, row: int, scores: np.ndarray) -> Suspect:
        """Suspect a label by the detection that has the highest of these scores."""
        if not len(scores):
            return Suspect(0.0, self.sample, kind, "", "")
        true = self.true[row]
        found = self.found[int(scores.argmax())]
        names = true.names[0], found.names[0]
        return Suspect(float(scores.max()), self.sample, kind, *names, *true.boxes, *found.boxes)

    def doubted(self, recalls: np.ndarray) -> Iterator[Suspect]:
        """Give the likeliest mistake in each label. `recalls` are the model's, for each class."""
        sureness = self.found.confidence
        anything = self._surest(self.fit >= _NEAR)
        tight = self._surest((self.fit >= _TIGHT) & self.is_same_class)
        best_fit = self.fit.max(axis=0, initial=0)
        for row, (fit, is_same) in enumerate(zip(self.fit, self.is_same_class, strict=True)):
            is_other = (fit >= _SAME) & ~is_same & ~self.is_explained
            is_nearest = fit == best_fit
            is_off = is_same & is_nearest & (fit >= _NEAR) & (fit < _TIGHT)
            unseen = _SPURIOUS_WEIGHT * recalls[self.true.labels[row]] * (1 - anything[row])
            name, box = self.true[row].names[0], self.true.boxes[row]
            each = (
                self._suspect(WRONG_CLASS, row, is_other * sureness * (1 - self.support[row] / 2)),
                self._suspect(LOOSE, row, is_off * sureness * (1 - fit) * (1 - tight[row])),
                Suspect(float(unseen), self.sample, SPURIOUS, name, "", box),
            )
            yield max(each, key=lambda suspect: suspect.score)

    def unlabelled(self) -> Iterator[Suspect]:
        """Give the detections that no label accounts for."""
        found = self.found
        is_near = self.fit >= np.where(self.is_same_class, _NEAR, _SAME)
        is_in_crowd = area_in_crowds(found, self._crowds) >= _SAME * areas(found.boxes)
        is_free = ~(is_near.any(axis=0) | is_in_crowd | self._unlabelled[found.labels])
        free = nms(found[is_free].above(_LEAST_SCORE), _SAME)
        for score, name, box in zip(free.confidence.tolist(), free.names, free.boxes, strict=True):
            yield Suspect(score, self.sample, MISSING, "", name, None, box)


def of_boxes(truth: BoxSet, found: Sequence[Objects], thresholds: np.ndarray) -> list[Suspect]:
    """Compare each image's labels with what was `found` in it."""
    truth = truth.without_shapes()
    found = _with_sureness(found, thresholds)

    def images() -> Iterator[_Image]:
        return (_Image(truth, sample, objects) for sample, objects in enumerate(found))

    labels = truth.labels[~truth.crowd]
    is_found = np.concatenate([image.support >= AT_THRESHOLD for image in images()])
    classes = len(truth.class_names)
    recalls = np.bincount(labels, is_found, classes) / np.bincount(labels, None, classes).clip(1)
    suspects = (
        each for image in images() for each in (*image.doubted(recalls), *image.unlabelled())
    )
    return [suspect for suspect in suspects if suspect.score >= _LEAST_SCORE]
