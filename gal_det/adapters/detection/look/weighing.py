"""Finding how much of the second look's corrections serves a split best."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from gal_det.adapters.detection.detected import Detected
from gal_det.adapters.protocol import Scores

WITHOUT_LOOK = "AP_without_look"  # a key of the results
_WEIGHTS = (1.0, 0.75, 0.5, 0.0)  # of equally good ones, the first is taken


class Weighed(NamedTuple):
    weight: float
    predictions: list[Detected]  # under that weight
    scores: Scores  # of those
    without_look: float | None  # the AP under a weight of 0


def _under(weight: float, detected: Detected) -> Detected:
    assert detected.opinions
    return detected._replace(objects=detected.opinions.joined(weight))


def weighed(
    predictions: Sequence[Detected], score: Callable[[Sequence[Detected]], Scores]
) -> Weighed:
    """Return the weight that gives these predictions the highest AP."""
    joined = {weight: [_under(weight, each) for each in predictions] for weight in _WEIGHTS}
    scores = {weight: score(joined[weight]) for weight in _WEIGHTS}
    best = max(_WEIGHTS, key=lambda weight: scores[weight]["AP"] or 0.0)
    return Weighed(best, joined[best], scores[best], scores[0.0]["AP"])
