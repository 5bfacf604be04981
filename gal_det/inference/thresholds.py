"""The least score at which a detection of each class is shown, and the classes asked for."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real

import numpy as np

from gal_det.data.facts import DEFAULT_THRESHOLD, Facts
from gal_det.errors import UserError, some, suggest
from gal_det.structures.objects import UNUSED_CLASS, Objects, Threshold

Asked = float | Mapping[str, float] | None

AT_THRESHOLD = 0.5  # the relative score of a detection that is only just shown
_LEAST_SPAN = 1e-6


def relative_scores(found: Objects, threshold: Threshold, best: Threshold = 1.0) -> np.ndarray:
    """Put all classes' scores on one scale: a half at the threshold, and 1 at the `best` score."""
    least, most = (x[found.labels] if isinstance(x, np.ndarray) else x for x in (threshold, best))
    below = found.confidence / np.maximum(least, _LEAST_SPAN)
    above = 1 + (found.confidence - least) / np.maximum(most - least, _LEAST_SPAN)
    return AT_THRESHOLD * np.where(found.reach(threshold), above, below)


def labels_of(wanted: Iterable[str], names: Sequence[str]) -> list[int]:
    real = [name for name in names if name != UNUSED_CLASS]
    for name in wanted:
        if name not in real:
            hint = suggest(str(name), real) or f" It has {some(real, 20)}."
            raise UserError(f"The model has no class '{name}'.{hint}")
    return [label for label, name in enumerate(names) if name in wanted]


def _checked(value: object) -> float:
    if not (isinstance(value, Real) and 0 <= float(value) <= 1):
        raise UserError(f"The threshold must be from 0 to 1, not {value}.")
    return float(value)


def threshold_for(facts: Facts, asked: Asked = None) -> Threshold:
    """Return the model's own thresholds. A number takes the place of all of them, and a dict of
    those of the classes that it names."""
    if asked is not None and not isinstance(asked, Mapping):
        return _checked(asked)
    shared = facts.get("threshold", DEFAULT_THRESHOLD)
    names = facts.get("class_names", [])
    labels_of([*(asked or ())], names)
    own = {**facts.get("class_thresholds", {}), **(asked or {})}
    return np.array([_checked(own.get(name, shared)) for name in names]) if own else shared
