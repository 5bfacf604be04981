"""How much boxes overlap. They are given by their corners."""

import numpy as np


def areas(corners: np.ndarray) -> np.ndarray:
    return (corners[..., 2:] - corners[..., :2]).clip(min=0).prod(axis=-1)


def shared_areas(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(n, m) intersections of (n, 4) and (m, 4) corners."""
    low, high = np.maximum(a[:, None, :2], b[:, :2]), np.minimum(a[:, None, 2:], b[:, 2:])
    return (high - low).clip(min=0).prod(axis=-1)


def ious(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    shared = shared_areas(a, b)
    return shared / (areas(a)[:, None] + areas(b) - shared).clip(min=1e-12)
