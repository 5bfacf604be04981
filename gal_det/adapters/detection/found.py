"""One image's detections."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from detr.published import UNUSED_CLASS
from gal_det.data.images.files import Size


class Found(NamedTuple):
    """One image's detections, best first."""

    scores: np.ndarray
    labels: np.ndarray
    corners: np.ndarray  # in shares of the image, and inside it
    loss: float = 0.0

    def _rows(self, keep: np.ndarray | slice) -> "Found":
        return Found(self.scores[keep], self.labels[keep], self.corners[keep])

    def above(self, threshold: float) -> "Found":
        return self._rows(self.scores >= threshold)

    def best(self, count: int) -> "Found":
        return self._rows(slice(count))

    def pixels(self, size: Size) -> np.ndarray:
        """x, y, width, height."""
        low, high = np.hsplit(self.corners.astype(float) * (size * 2), 2)
        return np.hstack([low, high - low])


Detect = Callable[[Tensor], list[Found]]  # takes a batch of pixels


def as_found(best: Iterable[Tensor], class_names: Sequence[str]) -> list[Found]:
    """From a batch's scores, labels and corners in shares of the image."""
    real = np.array(class_names) != UNUSED_CLASS
    each = []
    for scores, labels, corners in zip(*(x.detach().cpu().numpy() for x in best), strict=True):
        corners = corners.clip(0, 1)
        keep = real[labels] & (corners[:, 2:] > corners[:, :2]).all(axis=1) & (scores >= 0)
        each.append(Found(scores[keep], labels[keep], corners[keep]))
    return each
