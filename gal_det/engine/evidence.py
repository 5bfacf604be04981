"""Choosing for a model, on samples that it has not learned and that are not the test split.

Those are the validation split, or else the folds, or else training samples that are set aside.
"""

from typing import NamedTuple, TypedDict

import numpy as np

from gal_det.adapters.protocol import Feed, Settings, Tunable

_SET_ASIDE_FOR = 0.7  # of a run's steps


class Predictions(NamedTuple):
    """What a model makes of a feed's samples, before its settings are chosen."""

    trained: list
    at_start: list | None = None  # with its starting weights, if the run may fall back to those


class Verdict(TypedDict):
    """What was chosen. It is stored in checkpoints."""

    settings: Settings
    evidence: str  # names the samples, such as "the 40 validation images"
    falls_back: bool
    scores: list[float]  # at the start and after training, if those were compared


def check_step(steps: int) -> int:
    """Return the step after which the samples that were set aside are scored, and then learned."""
    return max(int(_SET_ASIDE_FOR * steps), 1)


def with_set_aside(turns: np.ndarray | None, is_aside: np.ndarray, is_checked: bool) -> np.ndarray:
    """Return each sample's weight in the draw. Those that were set aside make up for lost time."""
    catching_up = 1 / (1 - _SET_ASIDE_FOR) if is_checked else 0.0
    return np.where(is_aside, catching_up, 1.0) * (1.0 if turns is None else turns)


def verdict_on(adapter: Tunable, feed: Feed, predictions: Predictions, evidence: str) -> Verdict:
    settings = adapter.best_settings(feed, predictions.trained)
    verdict = Verdict(settings=settings, evidence=evidence, falls_back=False, scores=[])
    if predictions.at_start is None:
        return verdict
    start_settings = adapter.best_settings(feed, predictions.at_start)
    at_start = adapter.settled(predictions.at_start, start_settings)
    trained = adapter.settled(predictions.trained, settings)
    scores = [adapter.score(feed, x).results[adapter.metric] or 0.0 for x in (at_start, trained)]
    if scores[0] > scores[1] and adapter.is_clearly_better(feed, at_start, trained):
        return Verdict(settings=start_settings, evidence=evidence, falls_back=True, scores=scores)
    verdict["scores"] = scores
    return verdict
