"""A model's predictions, in the form in which they can be scored again on resampled test sets."""

from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from gal_det.adapters.classification.scoring import labels_in
from gal_det.adapters.detection.adapter import DetectionAdapter
from gal_det.adapters.protocol import Adapter
from gal_det.adapters.regression.adapter import TableDataset
from gal_det.adapters.regression.error_analysis import weighted_r2
from gal_det.data.images.boxes import BoxSet
from gal_det.evaluation import matching
from gal_det.evaluation.results import in_own_pixels
from gal_det.runs.reopening import Predicted
from gal_det.structures.objects import Objects

Scorer = Callable[[np.ndarray], np.ndarray]  # from (B, samples) weights to B scores


class Tally(NamedTuple):
    overall: Scorer
    by_class: dict[str, Scorer]  # of the test's classes that the model knows
    errors: np.ndarray  # how badly it does on each sample
    answers: list[Objects] | list[str]  # what it says of each


def _of_detector(
    adapter: DetectionAdapter, truth: BoxSet, predictions: list, shared: Collection[str]
) -> Tally:
    found = in_own_pixels(truth, predictions)
    truth = truth.without_shapes()
    matched = matching.match_all(truth, found)
    is_shared = np.array([name in shared for name in truth.class_names])
    tested = np.unique(truth.labels[~truth.crowd]).tolist()
    by_class: dict[str, Scorer] = {
        name: partial(matching.weighted_ap, truth.keep_boxes(truth.labels == label), matched)
        for label in tested
        if (name := truth.class_names[label]) in adapter.class_names
    }
    common = truth.keep_boxes(is_shared[truth.labels])
    thresholds = adapter.evaluator.thresholds(truth)
    is_shown = (matched.scores >= thresholds[matched.labels]) & matched.counted[:, 0]
    shown = matched.only(is_shown & is_shared[matched.labels])
    hits = np.bincount(shown.images, shown.hits[:, 0], len(truth))
    false = np.bincount(shown.images, ~shown.hits[:, 0], len(truth))
    errors = false + common.objects_per_image() - hits
    answers = [objects.above(thresholds) for objects in found]
    return Tally(partial(matching.weighted_ap, common, matched), by_class, errors, answers)


def _share_right(is_right: np.ndarray, counts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    totals = weights @ counts
    return 100 * (weights @ (is_right & counts)) / np.where(totals > 0, totals, np.nan)


def _of_classifier(adapter: Adapter, predicted: Predicted, shared: Collection[str]) -> Tally:
    truth = labels_in(predicted.dataset)
    names = np.array(truth.class_names)
    answers = names[[each.labels[0] for each in predicted.predictions]]
    true = names[truth.labels]
    share_right = partial(_share_right, answers == true)
    known = (name for name in adapter.facts["class_names"] if name in true)
    by_class: dict[str, Scorer] = {name: partial(share_right, true == name) for name in known}
    is_shared = np.isin(true, list(shared))
    chances = np.exp([-each.loss for each in predicted.predictions])
    errors = np.where(is_shared, 1 - chances, 0)
    return Tally(partial(share_right, is_shared), by_class, errors, answers.tolist())


def _of_regressor(dataset: TableDataset, predictions: list) -> Tally:
    errors = np.array(predictions) - dataset.targets
    answers = [", ".join(f"{value:.5g}" for value in row) for row in predictions]
    return Tally(
        partial(weighted_r2, dataset.targets, errors), {}, abs(errors).mean(axis=1), answers
    )


def tally_of(adapter: Adapter, predicted: Predicted, shared: Collection[str]) -> Tally:
    """Return the tally. Its overall score and its errors count only the `shared` classes."""
    dataset, predictions = predicted
    if isinstance(adapter, DetectionAdapter):
        return _of_detector(adapter, cast(BoxSet, dataset.data), predictions, shared)
    if isinstance(dataset, TableDataset):
        return _of_regressor(dataset, predictions)
    return _of_classifier(adapter, predicted, shared)
