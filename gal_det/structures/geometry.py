"""Moving boxes, converting them, and how much they overlap. Boxes are (n, 4) corners."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gal_det.structures.arrays import Array, namespace

Size = tuple[int, int]  # width, height
Window = tuple[int, int, int, int]  # corners in an image's pixels

UNIT: Size = (1, 1)  # the size in which coordinates are shares of the image


@dataclass(frozen=True, eq=False)
class Affine:
    """Takes a point (x, y) to `matrix @ (x, y) + shift`."""

    matrix: np.ndarray
    shift: np.ndarray

    @classmethod
    def between(cls, source: ArrayLike, target: ArrayLike) -> "Affine":
        """Return the map of one window onto another. A reversed `target` mirrors."""
        source_low, source_high = np.reshape(source, (2, 2))
        target_low, target_high = np.reshape(target, (2, 2))
        scale = (target_high - target_low) / (source_high - source_low)
        return cls(np.diag(scale), target_low - source_low * scale)

    @classmethod
    def resizing(cls, size: ArrayLike, new_size: ArrayLike) -> "Affine":
        return cls(np.diag(np.divide(new_size, size)), np.zeros(2))

    @classmethod
    def shifting(cls, shift: ArrayLike) -> "Affine":
        return cls(np.eye(2), np.asarray(shift, float))

    @classmethod
    def transposing(cls) -> "Affine":
        return cls(np.array([[0.0, 1], [1, 0]]), np.zeros(2))

    @property
    def is_identity(self) -> bool:
        return np.array_equal(self.matrix, np.eye(2)) and not self.shift.any()

    def inverse(self) -> "Affine":
        matrix = np.linalg.inv(self.matrix)
        return Affine(matrix, -matrix @ self.shift)

    def then(self, other: "Affine") -> "Affine":
        return Affine(other.matrix @ self.matrix, other.matrix @ self.shift + other.shift)

    def of_points(self, points: np.ndarray) -> np.ndarray:
        """Move (..., 2) points."""
        return points @ self.matrix.T + self.shift

    def of_boxes(self, boxes: np.ndarray) -> np.ndarray:
        """Return the boxes around the moved boxes."""
        corners = self.of_points(boxes[:, [[0, 1], [2, 1], [0, 3], [2, 3]]])
        return np.hstack([corners.min(axis=1), corners.max(axis=1)])


def whole(size: ArrayLike) -> np.ndarray:
    """Return the window that covers an image of this size."""
    return np.concatenate([[0, 0], np.asarray(size)])


def sides(boxes: Array) -> Array:
    return boxes[..., 2:] - boxes[..., :2]


def centres(boxes: Array) -> Array:
    return (boxes[..., :2] + boxes[..., 2:]) / 2


def from_xywh(boxes: np.ndarray) -> np.ndarray:
    """Convert from COCO's x, y, width and height."""
    return np.hstack([boxes[:, :2], boxes[:, :2] + boxes[:, 2:]])


def to_xywh(boxes: np.ndarray) -> np.ndarray:
    return np.hstack([boxes[:, :2], sides(boxes)])


def clipped(boxes: np.ndarray, window: ArrayLike) -> np.ndarray:
    low, high = np.reshape(window, (2, 2))
    return boxes.clip(np.tile(low, 2), np.tile(high, 2))


def grown(boxes: Array, share: float, least_side: float = 0.0) -> Array:
    """Add this share of each box's size on every side. No side counts for under `least_side`."""
    margins = share * sides(boxes).clip(min=least_side)
    return boxes + namespace(boxes).hstack([-margins, margins])


def areas(corners: Array) -> Array:
    return sides(corners).clip(min=0).prod(axis=-1)


def has_area(boxes: Array) -> Array:
    return (boxes[:, 2] > boxes[:, 0]) & (boxes[:, 3] > boxes[:, 1])


def shared_areas(a: Array, b: Array) -> Array:
    """Return the (n, m) intersections of (n, 4) and (m, 4) boxes."""
    low = namespace(a).maximum(a[:, None, :2], b[:, :2])
    high = namespace(a).minimum(a[:, None, 2:], b[:, 2:])
    return (high - low).clip(min=0).prod(axis=-1)


def ious(a: Array, b: Array) -> Array:
    shared = shared_areas(a, b)
    return shared / (areas(a)[:, None] + areas(b) - shared).clip(min=1e-12)
