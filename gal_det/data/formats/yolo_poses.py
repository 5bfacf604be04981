"""YOLO's poses: a line's box is followed by x, y and perhaps a visibility of each point."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gal_det.data.formats.poses import keypoints_in, skeleton_of
from gal_det.data.images.box_checks import float_column
from gal_det.errors import UserError
from gal_det.structures.keypoints import Keypoints, Skeleton

_BOX_TOLERANCE = 0.01  # of the image
_MOST_POINTS = 10_000


class Poses(NamedTuple):
    """How a set's lines hold their points. A class may use only the first of them."""

    usual: Skeleton
    width: int  # the numbers of a point
    by_class: Mapping[int, Skeleton] = {}

    @classmethod
    def stated(cls, document: Mapping[str, Any], path: Path) -> "Poses | None":
        if not document.get("kpt_shape"):
            return None
        count, width = float_column([document["kpt_shape"]], 2)[0].tolist()
        if width not in (2, 3) or count not in range(1, _MOST_POINTS):
            raise UserError(f"{path}: kpt_shape must be [points, 2] or [points, 3]. Correct it.")
        mirror = document.get("flip_idx")
        edges = document.get("skeleton")
        names = document.get("kpt_names")
        shared = names if isinstance(names, list) else Skeleton.numbered(int(count)).names
        listed = names.items() if isinstance(names, dict) else ()
        by_class = {int(k): skeleton_of(x, edges, mirror, path) for k, x in listed if k.isdecimal()}
        return cls(skeleton_of(shared, edges, mirror, path), int(width), by_class)

    @classmethod
    def guessed(cls, lines: Sequence[Sequence[float]]) -> "Poses | None":
        """Tell whether all lines are a box and equally many points: each with a visibility, or else
        inside the box."""
        if len({len(values) for values in lines}) != 1 or len(lines[0]) < 6:
            return None
        values = np.nan_to_num(lines)
        centres, sizes, rest = values[:, None, :2], values[:, None, 2:4], values[:, 4:]
        count = rest.shape[1]
        if count % 3 == 0 and np.isin(rest[:, 2::3], (0, 1, 2)).all():
            return cls(Skeleton.numbered(count // 3), 3)
        width = 3 if count % 2 else 2  # with 3, each point has a score
        if count % width or (np.abs(centres - 0.5) + sizes / 2 > 0.5 + _BOX_TOLERANCE).any():
            return None
        if count == 4 and np.allclose(
            centres + rest[:, None, :2], sizes + rest[:, None, 2:], atol=_BOX_TOLERANCE
        ):
            return None  # the four corners of a turned box
        points = rest.reshape(len(lines), -1, width)[..., :2]
        is_inside = np.abs(points - centres) <= sizes / 2 + _BOX_TOLERANCE
        are_points = (is_inside | (points == 0)).all()
        return cls(Skeleton.numbered(count // width), width) if are_points else None

    def read(self, key: int, numbers: Sequence[float]) -> Keypoints | None:
        """Return the points that follow a box, or None if they do not fit. A score may end them."""
        if len(numbers) - self.width * len(self.usual.names) not in (0, 1):
            return None
        skeleton = self.by_class.get(key, self.usual)
        return keypoints_in(numbers[: self.width * len(skeleton.names)], skeleton, self.width)
