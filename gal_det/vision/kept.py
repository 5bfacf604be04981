"""How the classes that `--add-classes` kept are predicted: as the model that brought them did.

A model's classes fall into parts. There is one for each earlier model, and a last for the newest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class KeptPart(NamedTuple):
    """The settings of one earlier model."""

    classes: int  # that it had, which include those of the parts before it
    queries: int
    limit: int  # of its detections in an image
    max_boxes: int  # that its second look sees
    mirrors: bool
    look_weight: float
    boxes_from_masks: bool


KeptParts = tuple[KeptPart, ...]


def part_of(kept: KeptParts, labels: np.ndarray) -> np.ndarray:
    return np.searchsorted([part.classes for part in kept], labels, side="right")


def setting_for(kept: KeptParts, name: str, newest: float, labels: np.ndarray) -> np.ndarray:
    """Return each label's value of one setting. `newest` is that of the classes added last."""
    return np.array([*(getattr(part, name) for part in kept), newest])[part_of(kept, labels)]


def ranks_in_part(kept: KeptParts, labels: np.ndarray) -> np.ndarray:
    """Return how many earlier labels are of the same part as each."""
    parts = part_of(kept, labels)
    counts = np.cumsum(parts[:, None] == np.arange(len(kept) + 1), axis=0)
    return counts[np.arange(len(parts)), parts] - 1


def read_parts(stored: Sequence[dict]) -> KeptParts:
    return tuple(KeptPart(**part) for part in stored)
