"""The settings of an ensemble, which `--add-classes` makes of a trained detector and a new one.

Its classes fall into parts. There is one for each earlier model, and a last for the newest. Each
part is predicted as the model that brought it was.
"""

from collections.abc import Sequence
from typing import NamedTuple

from gal_det.structures.arrays import Array, namespace


class KeptPart(NamedTuple):
    """The settings of one earlier model."""

    classes: int  # that it had, which include those of the parts before it
    queries: int
    limit: int  # of its detections in an image
    max_boxes: int  # that its box refiner sees
    mirrors: bool
    look_weight: float
    boxes_from_masks: bool


KeptParts = tuple[KeptPart, ...]


def part_of(kept: KeptParts, labels: Array) -> Array:
    return sum((labels >= part.classes for part in kept), start=0 * labels)


def setting_for(kept: KeptParts, name: str, newest: float, labels: Array) -> Array:
    """Return each label's value of one setting. `newest` is that of the classes added last."""
    values = namespace(labels).asarray([*(getattr(part, name) for part in kept), newest])
    return values[part_of(kept, labels)]


def ranks_in_part(kept: KeptParts, labels: Array) -> Array:
    """Return how many earlier labels are of the same part as each."""
    is_in_part = (part_of(kept, labels)[:, None] == namespace(labels).arange(len(kept) + 1)) * 1
    return (is_in_part.cumsum(0) * is_in_part).sum(1) - 1


def read_parts(stored: Sequence[dict]) -> KeptParts:
    return tuple(KeptPart(**part) for part in stored)
