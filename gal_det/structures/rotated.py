"""Rotated boxes. They are kept as (..., 4, 2) corners in turn, and not by an angle."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from gal_det.structures.arrays import Array, namespace
from gal_det.structures.geometry import Affine

ROTATED = "rotated_boxes"  # their field among the `extras` of `Objects`
_SAMPLES, _STRIDE = 233, 144  # a Fibonacci lattice of points, which sample one box in another


def corners_of_boxes(boxes: np.ndarray) -> np.ndarray:
    return boxes[:, [[0, 1], [2, 1], [2, 3], [0, 3]]]


def as_numbers(corners: np.ndarray) -> list[float]:
    """Return a rectangle's centre, its longer and its shorter side, and the degrees by which the
    longer one is turned clockwise from level, from -90 to 90."""
    longer, shorter = sorted(np.diff(corners[:3], axis=0), key=lambda side: -math.hypot(*side))
    degrees = (math.degrees(math.atan2(longer[1], longer[0])) + 90) % 180 - 90
    numbers = *corners.mean(axis=0).tolist(), math.hypot(*longer), math.hypot(*shorter), degrees
    return [round(number, 3) for number in numbers]


def _frames(corners: Array) -> tuple[Array, Array, Array]:
    """Return each box's first corner, and the two sides that leave it."""
    return corners[:, 0], corners[:, 1] - corners[:, 0], corners[:, 3] - corners[:, 0]


def _cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def sampled_ious(a: Array, b: Array) -> Array:
    """Return (n, m) IoUs to within a few hundredths, in arithmetic that an ONNX graph can hold."""
    xp = namespace(a)
    counted = xp.arange(_SAMPLES)[:, None]
    start, along, across = (x[:, None] for x in _frames(a))
    points = (
        start + ((counted + 0.5) * along + (counted * _STRIDE % _SAMPLES + 0.5) * across) / _SAMPLES
    )
    own_areas = abs(_cross(along, across))
    start, along, across = (x[:, None] for x in _frames(b))
    offsets = points[:, None] - start
    signed = _cross(along, across) + 1e-12
    first = _cross(offsets, across) / signed
    second = _cross(along, offsets) / signed
    is_inside = (abs(first - 0.5) <= 0.5) & (abs(second - 0.5) <= 0.5)
    areas = abs(signed)[:, 0]
    shared = xp.minimum((is_inside * 1.0).mean(axis=2) * own_areas, areas)
    return shared / (own_areas + areas - shared).clip(min=1e-12)


@dataclass(frozen=True, eq=False)
class RotatedBox:
    corners: np.ndarray  # (4, 2)

    @classmethod
    def of_numbers(cls, numbers: np.ndarray) -> "RotatedBox":
        """Undo `as_numbers`."""
        cos = math.cos(math.radians(numbers[4]))
        sin = math.sin(math.radians(numbers[4]))
        upright = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * numbers[2:4] / 2
        return cls(upright @ [[cos, sin], [-sin, cos]] + numbers[:2])

    def moved(self, affine: Affine) -> Self:
        return type(self)(affine.of_points(self.corners))

    def record(self) -> dict[str, object]:
        return {"rotated_box": as_numbers(self.corners), "corners": self.corners.round(3).tolist()}

    def strokes(self) -> list[np.ndarray]:
        return [self.corners[[0, 1, 2, 3, 0]]]
