"""Finding the classes that a mirror would turn into each other, by their looks, places and names.

Every measure is of a pair of classes, so other classes in the set do not dilute it.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from PIL import Image

from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.labelled import LabelledImages
from gal_det.data.images.side_names import named_twins
from gal_det.errors import UserError
from gal_det.structures.geometry import centres, from_xywh, whole

Pairs = frozenset[tuple[str, str]]

_SIDE, _COARSE, _DIRECTIONS = 32, 4, 16  # of a crop; of a coarse pixel; of its edges
_TO_A_CLASS, _MOST_CROPS = 60, 2000
_DECODED_PIXELS = 100e6  # a second or two
_MOST_IMAGES, _MOST_OBJECTS, _PLACE_BINS = 2000, 300, 50  # for the places
# How often a pair is told apart, where 0.5 is chance. It is in doubt if its looks tell it plainly
# and wrongly once mirrored, or if its places tell it.
_REVERSED, _PLACED = 0.65, 0.9
# The doubt is lifted if other looks tell it in spite of the mirror: where its looks are reversed;
# where the mirror puts one class in the other's place; and where it puts it elsewhere.
_CLEARS_REVERSED, _CLEARS_SWAPPED, _CLEARS_PLACED = 0.95, 0.85, 0.65
_FALSE_ALARMS = 0.01  # a bound on the chance of one among all pairs, for each measure


class Twins(NamedTuple):
    """Pairs of class names, by the mirror that confuses them."""

    sideways: Pairs = frozenset()
    upside_down: Pairs = frozenset()
    transposed: Pairs = frozenset()


NO_TWINS = Twins()


class _Crops(NamedTuple):
    """Samples in the order of their labels."""

    pixels: np.ndarray  # (n, side, side, 3)
    shapes: np.ndarray  # (n, 2) logarithms of the width and the height
    labels: np.ndarray


def _turns(labels: np.ndarray) -> np.ndarray:
    """Return rows in a seeded order that takes the classes in turn, up to a limit for each."""
    order = np.random.default_rng(0).permutation(len(labels))
    order = order[np.argsort(labels[order], kind="stable")]
    turns = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
    return order[np.argsort(turns, kind="stable")][: min((turns < _TO_A_CLASS).sum(), _MOST_CROPS)]


def _small(image: Image.Image, box: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    corners = np.clip([*np.floor(box[:2]), *np.ceil(box[2:])], 0, image.size * 2).tolist()
    crop = image.resize((_SIDE, _SIDE), Image.Resampling.BILINEAR, corners).convert("RGB")
    sides = np.subtract(corners[2:], corners[:2]).clip(min=1)
    return np.asarray(crop, np.float32) / 255, np.log(sides / min(image.size))


def _samples(data: BoxSet | LabelledImages) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
    """Give the crops of the chosen rows, as far as there is time to decode their images."""
    rows = _turns(data.labels)
    owners = data.images[rows] if isinstance(data, BoxSet) else rows
    decoded = 0
    for index in dict.fromkeys(owners.tolist()):
        with suppress(UserError):
            own = rows[owners == index]
            if isinstance(data, BoxSet):
                image = data.image(index, data.size(index))
                boxes = from_xywh(data.boxes[own])
            else:
                image = data.image(index)
                boxes = whole(image.size)[None]
            for box, label in zip(boxes, data.labels[own].tolist(), strict=True):
                yield *_small(image, box), label
            decoded += image.width * image.height
        if decoded > _DECODED_PIXELS:
            return


def _features(pixels: np.ndarray, shapes: np.ndarray) -> list[np.ndarray]:
    """Describe each crop by its coarse colours, by its pattern whatever the light, by the
    directions of its edges wherever they lie, and by its size and shape."""
    count = len(pixels)
    cells = _SIDE // _COARSE
    colours = pixels.reshape(count, cells, _COARSE, cells, _COARSE, 3).mean(axis=(2, 4))
    grey = pixels.mean(axis=3)
    pattern = grey.reshape(count, -1) - grey.mean(axis=(1, 2))[:, None]
    pattern /= pattern.std(axis=1, keepdims=True) + 0.01
    down, across = (each.reshape(count, -1) for each in np.gradient(grey, axis=(1, 2)))
    sectors = np.round(np.arctan2(down, across) * _DIRECTIONS / (2 * np.pi)).astype(int)
    bins = sectors % _DIRECTIONS + _DIRECTIONS * np.arange(count)[:, None]
    edges = np.bincount(bins.ravel(), (down**2 + across**2).ravel(), count * _DIRECTIONS)
    edges = edges.reshape(count, -1)
    edges = np.sqrt(edges / edges.sum(axis=1, keepdims=True).clip(min=1e-9))
    return [colours.reshape(count, -1), pattern, edges, shapes]


def _squared_distances(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    return (rows**2).sum(axis=1)[:, None] + (others**2).sum(axis=1) - 2 * rows @ others.T


def _accuracies(asked: np.ndarray, known: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    """Return how often each pair of classes is told apart, by the nearest other sample and by the
    nearest mean. Row by row, `asked` is of the same samples as `known`. Labels have no gaps."""
    _, starts, counts = np.unique(labels, return_index=True, return_counts=True)
    rows = np.arange(len(labels))
    to_samples = _squared_distances(asked, known)
    np.fill_diagonal(to_samples, to_samples.max())
    totals = np.add.reduceat(known, starts)
    to_means = _squared_distances(asked, totals / counts[:, None])
    of_others = (totals[labels] - known) / (counts[labels, None] - 1).clip(min=1)
    to_means[rows, labels] = ((asked - of_others) ** 2).sum(axis=1)
    accuracies = []
    for distances in (np.minimum.reduceat(to_samples, starts, axis=1), to_means):
        leads = (distances - distances[rows, labels, None]).round(4)
        wins = np.add.reduceat(np.sign(leads) + 1, starts) / (2 * counts[:, None])
        accuracies.append((wins + wins.T) / 2)
    return accuracies


def _is_beyond_chance(shares: np.ndarray, trials: np.ndarray, least: float) -> np.ndarray:
    """Tell which pairs' shares reach `least`, and are too far above a half for so many trials."""
    pairs = max(math.comb(len(shares), 2), 1)
    deviations = math.sqrt(2 * math.log(pairs / _FALSE_ALARMS))
    return (shares >= least) & ((shares - 0.5) * 2 * np.sqrt(trials) >= deviations)


def _trials(counts: np.ndarray) -> np.ndarray:
    """Return for each pair the number of samples that its balanced accuracy is worth."""
    return 4 * np.outer(counts, counts) / np.add.outer(counts, counts).clip(min=1)


def _by_looks(crops: _Crops, mirrored: _Crops, classes: int) -> tuple[np.ndarray, np.ndarray]:
    """Tell for each pair whether the mirror reverses what tells it apart, and how often it is
    told apart in spite of the mirror."""
    is_reversed = np.zeros((classes, classes), bool)
    distinctness = np.zeros((classes, classes))
    shown, labels, counts = np.unique(crops.labels, return_inverse=True, return_counts=True)
    pairs = np.ix_(shown, shown)
    for plain, other in zip(_features(*crops[:2]), _features(*mirrored[:2]), strict=True):
        both = zip(*(_accuracies(x, plain, labels) for x in (plain, other)), strict=True)
        for right, in_mirror in both:
            turned = np.minimum(right, 1 - in_mirror)
            is_reversed[pairs] |= _is_beyond_chance(turned, _trials(counts), _REVERSED)
            distinctness[pairs] = np.maximum(distinctness[pairs], np.minimum(right, in_mirror))
        folded = (plain + other) / 2  # by the means alone, since a near copy would give it away
        distinctness[pairs] = np.maximum(
            distinctness[pairs], _accuracies(folded, folded, labels)[1]
        )
    return is_reversed & (distinctness < _CLEARS_REVERSED), distinctness


def _orders(data: BoxSet, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Return for each pair how often an object of the first class lies before the nearest one of
    the second, and in how many images both are."""
    classes = len(data.class_names)
    before, together = np.zeros((2, classes, classes))
    for index in range(len(data)):
        objects = data[index][:_MOST_OBJECTS]
        shown, labels, counts = np.unique(objects.labels, return_inverse=True, return_counts=True)
        if len(shown) < 2:
            continue
        points = centres(objects.boxes)
        distances = _squared_distances(points, points)
        for own, label in enumerate(shown):
            others = np.flatnonzero(labels == own)
            nearest = others[distances[:, others].argmin(axis=1)]
            is_before = (np.sign(points[nearest, axis] - points[:, axis]) + 1) / 2
            before[shown, label] += np.bincount(labels, is_before) / counts
        together[np.ix_(shown, shown)] += 1
    return (before + together - before.T) / (2 * together.clip(min=1)), together


def _by_places(data: BoxSet, axis: int, distinctness: np.ndarray) -> np.ndarray:
    """Tell for each pair whether its classes look alike, and one lies before the other along this
    axis: in the images that show both, or in the frame."""
    classes = len(data.class_names)
    data = data.subset(np.unique(np.linspace(0, len(data) - 1, _MOST_IMAGES).astype(int)))
    shares = centres(from_xywh(data.boxes))[:, axis] / data.sizes[data.images, axis]
    ranges = [(0, classes), (0, 1)]
    spread = np.histogram2d(data.labels, shares.clip(0, 1), (classes, _PLACE_BINS), ranges)[0]
    spread /= spread.sum(axis=1, keepdims=True).clip(min=1)
    in_frame, in_mirror = ((x.cumsum(axis=1) - x / 2) @ spread.T for x in (spread, spread[:, ::-1]))
    showing = np.unique(np.column_stack([data.labels, data.images]), axis=0)[:, 0]
    trials = _trials(np.bincount(showing, minlength=classes))
    is_placed = _is_beyond_chance(in_frame, trials, _PLACED)
    is_placed |= _is_beyond_chance(*_orders(data, axis), _PLACED)
    is_swapped = np.maximum(in_mirror, 1 - in_mirror) < _PLACED
    is_alike = distinctness < np.where(is_swapped, _CLEARS_SWAPPED, _CLEARS_PLACED)
    return (is_placed | is_placed.T) & is_alike


class _Mirror(NamedTuple):
    name: str
    of_crops: Callable[[_Crops], _Crops]
    axis: int | None  # along which it reverses places


_MIRRORS = (
    _Mirror("sideways", lambda x: x._replace(pixels=x.pixels[:, :, ::-1]), 0),
    _Mirror("upside down", lambda x: x._replace(pixels=x.pixels[:, ::-1]), 1),
    _Mirror(
        "transposed", lambda x: _Crops(x.pixels.swapaxes(1, 2), x.shapes[:, ::-1], x.labels), None
    ),
)


def find_twins(data: BoxSet | LabelledImages) -> Twins:
    if isinstance(data, BoxSet):
        data = data.without_shapes().keep_boxes(~data.crowd)
    names = data.class_names
    has_pairs = len(np.unique(data.labels)) > 1
    samples = sorted(_samples(data), key=lambda sample: sample[2]) if has_pairs else []
    crops = _Crops(*map(np.array, zip(*samples, strict=True))) if samples else None
    found = []
    for mirror in _MIRRORS:
        pairs = named_twins(names, mirror.name)
        if crops is not None:
            is_twin, distinctness = _by_looks(crops, mirror.of_crops(crops), len(names))
            if isinstance(data, BoxSet) and mirror.axis is not None:
                is_twin |= _by_places(data, mirror.axis, distinctness)
            pairs |= {(a, b) for a, b in np.argwhere(np.triu(is_twin, 1)).tolist()}
        found.append(frozenset((names[a], names[b]) for a, b in pairs))
    return Twins(*found)


def classes_in(pairs: Pairs) -> tuple[str, ...]:
    return tuple(sorted({name for pair in pairs for name in pair}))
