"""Choosing for a model, on samples that it has not learned and that are not the test split.

Those are the validation split, or else the folds, or else training samples that are set aside.
"""

from typing import NamedTuple, TypedDict

from gal_det.adapters.protocol import Adapter, Dataset, Settings, Tuner


class Predictions(NamedTuple):
    """What a model makes of a dataset's samples, before its settings are chosen."""

    trained: list
    at_start: list | None = None  # with its starting weights, if the run may fall back to those


class Verdict(TypedDict):
    """What was chosen. It is stored in checkpoints."""

    settings: Settings
    evidence: str  # names the samples, such as "the 40 validation images"
    falls_back: bool
    scores: list[float]  # at the start and after training, if those were compared


def verdict_on(
    adapter: Adapter, tuner: Tuner, dataset: Dataset, predictions: Predictions, evidence: str
) -> Verdict:
    settings = tuner.best_settings(dataset, predictions.trained)
    verdict = Verdict(settings=settings, evidence=evidence, falls_back=False, scores=[])
    if predictions.at_start is None:
        return verdict
    start_settings = tuner.best_settings(dataset, predictions.at_start)
    at_start = tuner.settled(predictions.at_start, start_settings)
    trained = tuner.settled(predictions.trained, settings)
    scores = [adapter.score(dataset, x).results[adapter.metric] or 0.0 for x in (at_start, trained)]
    if scores[0] > scores[1] and tuner.is_clearly_better(dataset, at_start, trained):
        return Verdict(settings=start_settings, evidence=evidence, falls_back=True, scores=scores)
    verdict["scores"] = scores
    return verdict
