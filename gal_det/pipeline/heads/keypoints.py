"""Keypoints."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gal_det.pipeline.heads.head import ObjectHead
from gal_det.structures.arrays import Array, namespace
from gal_det.structures.geometry import sides
from gal_det.structures.keypoints import KEYPOINTS, Keypoints, Skeleton

Skeletons = Mapping[str, Skeleton]  # by class, in the model's order; some may have no points
_PARTS = ("x", "y", "score")


def skeletons_in(facts: Mapping[str, Any]) -> Skeletons:
    return {name: Skeleton.of(stored) for name, stored in facts["skeletons"].items()}


@dataclass(frozen=True)
class KeypointPredictor(ObjectHead):
    """Its network gives (n, points, 3) rows of x and y in shares of the crop, and a score. A class
    that has fewer points than another uses the first rows."""

    name = "keypoint"
    field = KEYPOINTS
    classes = Keypoints, Skeleton

    skeletons: Skeletons

    @classmethod
    def of(cls, size: int, facts: Mapping[str, Any]) -> Self:
        return cls(size, skeletons_in(facts))

    @property
    def facts(self) -> dict[str, Any]:
        stored = {name: skeleton.stored for name, skeleton in self.skeletons.items()}
        return super().facts | {"skeletons": stored}

    def decode(self, output: Array, windows: Array) -> dict[str, Array]:
        points = windows[:, None, :2] + output[..., :2] * sides(windows)[:, None]
        return {KEYPOINTS: namespace(output).concatenate([points, output[..., 2:]], axis=2)}

    def rescaled(self, arrays: Mapping[str, Array], scale: Array) -> dict[str, Array]:
        xp = namespace(scale)
        return {KEYPOINTS: arrays[KEYPOINTS] * xp.hstack([scale, xp.ones_like(scale[:1])])}

    def shapes(
        self, arrays: Mapping[str, np.ndarray], labels: np.ndarray
    ) -> list[Keypoints | None]:
        skeletons = [*self.skeletons.values()]
        pairs = zip((skeletons[label] for label in labels), arrays[KEYPOINTS], strict=True)
        return [Keypoints.predicted(own, rows) if own.names else None for own, rows in pairs]

    @property
    def columns(self) -> list[str]:
        names = dict.fromkeys(name for each in self.skeletons.values() for name in each.names)
        return [f"{name}_{part}" for name in names for part in _PARTS]

    def cells(self, record: Mapping[str, Any]) -> Mapping[str, object]:
        names = self.skeletons[record["category"]].names
        columns = (f"{name}_{part}" for name in names for part in _PARTS)
        return dict(zip(columns, record.get(KEYPOINTS, ()), strict=False))
