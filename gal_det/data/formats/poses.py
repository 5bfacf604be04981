"""What the formats with keypoints share."""

from collections.abc import Sequence

import numpy as np

from gal_det.data.formats.figures import NO_BOX, Box
from gal_det.data.images.box_checks import float_column
from gal_det.data.reading.text import clean_name
from gal_det.errors import UserError
from gal_det.structures.keypoints import HIDDEN, UNLABELLED, VISIBLE, Keypoints, Skeleton

_MARGIN = 0.15  # of the points' longer extent, that a box around them adds on each side
_LEAST_MARGIN = 8.0  # pixels
BAD_KEYPOINTS = (
    "Keypoints that are not x, y and a visibility for each of the class's points; mend them"
)


def skeleton_of(names: object, edges: object, mirror: object, where: object) -> Skeleton:
    """Return the skeleton that a file states. Its `edges` count the points from 1, as in COCO, or
    else from 0 if one of them says 0."""
    listed = tuple(map(clean_name, names)) if isinstance(names, list | tuple) else ()
    if len(set(listed)) < len(listed) or not all(listed):
        raise UserError(f"{where}: each keypoint needs a name of its own. Rename them.")
    pairs = float_column(edges, 2) if isinstance(edges, list) else np.zeros((0, 2))
    pairs -= (pairs > 0).all()
    pairs = pairs[((pairs >= 0) & (pairs < len(listed))).all(axis=1)].astype(int)
    swaps = float_column(mirror) if isinstance(mirror, list) else np.zeros(0)
    is_whole = len(swaps) == len(listed) > 0 and np.isin(swaps, range(len(listed))).all()
    order = tuple(swaps.astype(int).tolist()) if is_whole else None
    return Skeleton(listed, tuple((int(a), int(b)) for a, b in pairs), order)


def keypoints_in(numbers: Sequence[object], skeleton: Skeleton, width: int = 3) -> Keypoints | None:
    """Read `width` numbers for each point, or return None if they do not fit the skeleton. Without
    a visibility, a point at 0, 0 or outside is unlabelled. A third number between 0 and 1 is a
    model's score."""
    if len(numbers) != width * len(skeleton.names):
        return None
    rows = float_column(numbers).reshape(-1, width)
    points = rows[:, :2]
    if width == 2:
        visibility = np.where((points >= 0).all(axis=1) & points.any(axis=1), VISIBLE, UNLABELLED)
    elif np.isin(rows[:, 2], (UNLABELLED, HIDDEN, VISIBLE)).all():
        visibility = rows[:, 2].astype(int)
    elif ((rows[:, 2] >= 0) & (rows[:, 2] <= 1)).all():
        visibility = Keypoints.predicted(skeleton, rows).visibility
    else:
        return None
    if not (np.abs(points[visibility > UNLABELLED]) < 1e15).all():
        return None
    return Keypoints(skeleton, np.where(visibility[:, None], points, 0.0), visibility)


def box_of(keypoints: Keypoints, size: tuple[float, float] = (0, 0)) -> Box:
    """Return a box for an object that has only points, within its image if that `size` is known."""
    points = keypoints.points[keypoints.is_labelled]
    if not len(points):
        return NO_BOX
    margin = max(_MARGIN * np.ptp(points, axis=0).max(), _LEAST_MARGIN)
    x, y = (points.min(axis=0) - margin).clip(min=0).tolist()
    right, bottom = np.minimum(
        points.max(axis=0) + margin, size if min(size) > 0 else np.inf
    ).tolist()
    return x, y, right - x, bottom - y
