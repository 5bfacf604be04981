"""Each class's keypoints in a set, and which of them swap in a mirror."""

import logging
import re
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from gal_det.data.images.boxes import BoxSet
from gal_det.structures.keypoints import KEYPOINTS, Keypoints, Skeleton

log = logging.getLogger(__name__)

_SIDES = {"left": "right", "right": "left", "l": "r", "r": "l"}
_SIDE = re.compile(r"left|right|(?<![a-z])[lr](?![a-z])")
_MOST_OBJECTS, _MOST_TRIANGLES = 500, 1000
_FLAT = 0.02  # a triangle with less than this share of its object's squared size has no sense
_LEAST_HANDEDNESS = 0.05  # with less, the labels look the same in a mirror
_LEAST_AGREEMENT = 0.5


def _mirror_by_names(names: Sequence[str]) -> tuple[int, ...] | None:
    """Pair names such as left_eye and right_eye, if some have a side and each has its twin."""
    folded = [re.sub(r"^([LR])(?=[A-Z][a-z])", r"\1_", name).casefold() for name in names]
    twins = [_SIDE.sub(lambda side: _SIDES[side[0]], name) for name in folded]
    if twins == folded or not set(twins) <= set(folded):
        return None
    return tuple(map(folded.index, twins))


def _senses(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Return for each triangle of (n, k, 2) points how often it runs clockwise, from -1 to 1."""
    a, b, c = (points[:, corner] for corner in triangles.T)
    x, y = np.moveaxis(b - a, 2, 0)
    u, v = np.moveaxis(c - a, 2, 0)
    sizes = np.square(np.nanmax(points, axis=1) - np.nanmin(points, axis=1)).sum(axis=1)
    areas = np.nan_to_num((x * v - y * u) / (sizes[:, None] + 1e-12))
    return (np.sign(areas) * (abs(areas) > _FLAT)).mean(axis=0)


def fits_mirror(labelled: Sequence[Keypoints], mirror: Sequence[int]) -> bool:
    """Tell whether objects that are mirrored, with these points swapped, look like labelled ones.
    A mirror reverses the sense of every three points, and the swap has to undo that."""
    order = np.array(mirror)
    if sorted(mirror) != [*range(len(mirror))] or (order[order] != np.arange(len(order))).any():
        return False
    chosen = [x for x in labelled[:: len(labelled) // _MOST_OBJECTS + 1] if x.is_labelled.any()]
    if len(order) < 3 or not chosen:
        return True
    points = np.array([np.where(x.is_labelled[:, None], x.points, np.nan) for x in chosen])
    if len(order) > 30:
        triangles = np.random.default_rng(0).integers(len(order), size=(_MOST_TRIANGLES, 3))
    else:
        triangles = np.array([*combinations(range(len(order)), 3)])
    senses = _senses(points, triangles)
    swapped = _senses(points, order[triangles])
    handedness = np.square(senses).mean()
    agreement = -(senses * swapped).mean()
    return bool(handedness < _LEAST_HANDEDNESS or agreement > _LEAST_AGREEMENT * handedness)


def _as_stated(labelled: Sequence[Keypoints]) -> Skeleton:
    """Return the skeleton that has the points of all these objects."""
    each = [*dict.fromkeys(own.skeleton for own in labelled)]
    if len(each) == 1:
        return each[0]
    names = tuple(dict.fromkeys(name for skeleton in each for name in skeleton.names))
    edges = (
        (names.index(skeleton.names[a]), names.index(skeleton.names[b]))
        for skeleton in each
        for a, b in skeleton.edges
    )
    return Skeleton(names, tuple(dict.fromkeys(edges)))


def _by_class(data: BoxSet) -> dict[str, list[Keypoints]]:
    column = data.shapes(KEYPOINTS)
    return {
        name: [*filter(None, column[data.labels == label])]
        for label, name in enumerate(data.class_names)
    }


def stated_skeletons(data: BoxSet) -> dict[str, Skeleton]:
    """Return each class's skeleton, as the labels give it. A class without points has no names."""
    return {name: _as_stated(own) for name, own in _by_class(data).items()}


def checked_skeletons(data: BoxSet) -> dict[str, Skeleton]:
    """Return the same, each with the pairs that its file or its names give, if the labels agree."""
    skeletons = {}
    for name, labelled in _by_class(data).items():
        skeleton = _as_stated(labelled)
        labelled = [each.under(skeleton) for each in labelled]
        offered = [*filter(None, (skeleton.mirror, _mirror_by_names(skeleton.names)))]
        mirror = next((each for each in offered if fits_mirror(labelled, each)), None)
        if offered and not mirror:
            log.warning(
                "The left and right keypoints of %s, by its flip_idx or its names, do not fit its"
                " labels. Mirrored images teach it no point.",
                name,
            )
        skeletons[name] = skeleton._replace(mirror=mirror)
    return skeletons


def posed_boxes(data: BoxSet) -> np.ndarray:
    """Tell which boxes have a labelled point."""
    return np.array([bool(x and x.is_labelled.any()) for x in data.shapes(KEYPOINTS)], bool)
