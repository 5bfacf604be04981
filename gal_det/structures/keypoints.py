"""An object's named points, such as a body's joints."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from gal_det.structures.geometry import Affine

KEYPOINTS = "keypoints"  # their field among the `extras` of `Objects`
UNLABELLED, HIDDEN, VISIBLE = 0, 1, 2  # as in COCO
_SURE = 0.3  # the score from which a predicted point is drawn, or offered as a label


class Skeleton(NamedTuple):
    """The points of one class."""

    names: tuple[str, ...]
    edges: tuple[tuple[int, int], ...] = ()
    mirror: tuple[int, ...] | None = None  # the point that each becomes in a mirror, if known

    @classmethod
    def numbered(cls, count: int) -> "Skeleton":
        return cls(tuple(str(number) for number in range(count)))

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> "Skeleton":
        mirror = stored["mirror"] and tuple(stored["mirror"])
        return cls(tuple(stored["names"]), tuple((a, b) for a, b in stored["edges"]), mirror)

    @property
    def stored(self) -> dict[str, Any]:
        edges = [list(edge) for edge in self.edges]
        return {"names": list(self.names), "edges": edges, "mirror": self.mirror and [*self.mirror]}


@dataclass(frozen=True, eq=False)
class Keypoints:
    skeleton: Skeleton
    points: np.ndarray  # (k, 2)
    visibility: np.ndarray  # (k,)
    scores: np.ndarray | None = None  # (k,) of predicted ones

    @classmethod
    def predicted(cls, skeleton: Skeleton, rows: np.ndarray) -> "Keypoints":
        """Take (k, 3) rows of x, y and a score. Any beyond the skeleton's points are left out."""
        rows = rows[: len(skeleton.names)].astype(float)
        return cls(
            skeleton, rows[:, :2], np.where(rows[:, 2] < _SURE, UNLABELLED, VISIBLE), rows[:, 2]
        )

    @property
    def names(self) -> Sequence[str]:
        return self.skeleton.names

    @property
    def is_labelled(self) -> np.ndarray:
        return self.visibility > UNLABELLED

    def _at(self, rows: Sequence[int]) -> Self:
        scores = None if self.scores is None else self.scores[[*rows]]
        return replace(
            self, points=self.points[[*rows]], visibility=self.visibility[[*rows]], scores=scores
        )

    def moved(self, affine: Affine) -> Self:
        """In a mirror, left and right swap. If the pairs are not known, no point is labelled."""
        moved = replace(self, points=affine.of_points(self.points))
        if np.linalg.det(affine.matrix) > 0:
            return moved
        if self.skeleton.mirror is None:
            return replace(moved, visibility=np.zeros_like(self.visibility))
        return moved._at(self.skeleton.mirror)

    def under(self, skeleton: Skeleton) -> Self:
        """Return them by name as the points of another skeleton. Those it adds are unlabelled."""
        if skeleton.names == self.names:
            return replace(self, skeleton=skeleton)
        place = {name: row for row, name in enumerate(self.names)}
        own = self._at([place.get(name, 0) for name in skeleton.names])
        is_known = [name in place for name in skeleton.names]
        return replace(own, skeleton=skeleton, visibility=own.visibility * is_known)

    @property
    def as_labels(self) -> list[float]:
        """Return x, y and the visibility of each in turn, as COCO's labels have them."""
        points = (self.points * self.is_labelled[:, None]).round(3).tolist()
        return [
            n
            for point, v in zip(points, self.visibility.tolist(), strict=True)
            for n in (*point, v)
        ]

    def record(self) -> dict[str, object]:
        third = self.visibility if self.scores is None else self.scores
        return {KEYPOINTS: np.column_stack([self.points, third]).round(3).ravel().tolist()}

    def strokes(self) -> list[np.ndarray]:
        edges = (edge for edge in self.skeleton.edges if self.is_labelled[[*edge]].all())
        lines = [self.points[[*edge]] for edge in edges]
        dots = zip(self.points[:, None], self.is_labelled, strict=True)
        return [*(dot if is_shown else dot[:0] for dot, is_shown in dots), *lines]
