"""One image's detections."""

from typing import NamedTuple

import numpy as np

from gal_det.data.images import Size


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


def areas(corners: np.ndarray) -> np.ndarray:
    return (corners[..., 2:] - corners[..., :2]).clip(min=0).prod(axis=-1)


def shared_areas(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(n, m) intersections of (n, 4) and (m, 4) corners."""
    low, high = np.maximum(a[:, None, :2], b[:, :2]), np.minimum(a[:, None, 2:], b[:, 2:])
    return (high - low).clip(min=0).prod(axis=-1)


def ious(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    shared = shared_areas(a, b)
    return shared / (areas(a)[:, None] + areas(b) - shared).clip(min=1e-12)
