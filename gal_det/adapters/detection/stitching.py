"""Joining the detections of overlapping tiles into those of the whole image.

Two tiles' boxes are views of one object if they agree where the tiles overlap. That holds for an
object seen whole by both, for one cut by an edge, and for the pieces of one larger than a tile.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from gal_det.adapters.detection.found import Found
from gal_det.data.images.files import Size
from gal_det.data.images.overlap import areas, ious

_AGREEMENT = 0.5  # the least IoU of two views, inside their tiles' overlap
_TRUSTED = 0.4  # a view counts if it scores at least this share of its object's best one
_LEAST_SCORE = 0.005


class _Views(NamedTuple):
    """All tiles' detections, tile by tile."""

    tiles: np.ndarray
    scores: np.ndarray
    labels: np.ndarray
    corners: np.ndarray  # in the image's pixels


def _views(found: Sequence[Found], windows: np.ndarray, image: Size) -> _Views:
    tiles = np.repeat(np.arange(len(found)), [len(each.scores) for each in found])
    scores, labels, shares = (np.concatenate([each[i] for each in found]) for i in range(3))
    start, side = np.tile(windows[tiles, :2], 2), windows[0, 2] - windows[0, 0]
    corners = (start + shares * side).clip(0, image * 2)
    keep = (scores >= min(_LEAST_SCORE, scores.max(initial=0))) & (areas(corners) > 0)
    return _Views(tiles[keep], scores[keep], labels[keep], corners[keep])


def _overlapping(grid: np.ndarray) -> Iterator[tuple[int, int]]:
    """Pairs of a (rows, columns, 4) grid's tiles that share pixels, by their flat indices."""

    def near(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return np.argwhere((starts[:, None] < ends) & (starts < ends[:, None]))

    columns = grid.shape[1]
    rows_near, columns_near = near(grid[:, 0, 1], grid[:, 0, 3]), near(grid[0, :, 0], grid[0, :, 2])
    for (row_a, row_b), (column_a, column_b) in product(rows_near.tolist(), columns_near.tolist()):
        if (row_a, column_a) < (row_b, column_b):
            yield row_a * columns + column_a, row_b * columns + column_b


def _links(views: _Views, grid: np.ndarray) -> list[tuple[float, int, int]]:
    """Pairs of views that agree, each after the strength of the link; the strongest first."""
    windows = grid.reshape(-1, 4)
    starts = np.searchsorted(views.tiles, np.arange(len(windows) + 1))
    links: list[tuple[float, int, int]] = []
    for pair in _overlapping(grid):
        low, high = windows[pair, :2].max(axis=0), windows[pair, 2:].min(axis=0)
        a, b = (np.arange(starts[tile], starts[tile + 1]) for tile in pair)
        inside = (views.corners[rows].clip(np.tile(low, 2), np.tile(high, 2)) for rows in (a, b))
        agreement = ious(*inside) * (views.labels[a, None] == views.labels[b])
        i, j = np.nonzero(agreement > _AGREEMENT)
        strength = agreement[i, j] * np.minimum(views.scores[a[i]], views.scores[b[j]])
        links += zip(strength.tolist(), a[i].tolist(), b[j].tolist(), strict=True)
    return sorted(links, reverse=True)


def _objects(views: _Views, grid: np.ndarray) -> np.ndarray:
    """Each view's object, numbered from 0. No object has two views in one tile."""
    owner, tiles = list(range(len(views.tiles))), views.tiles.tolist()
    members = {view: [view] for view in owner}
    for _, a, b in _links(views, grid):
        ours, theirs = members[owner[a]], members[owner[b]]
        if {tiles[view] for view in ours}.isdisjoint(tiles[view] for view in theirs):
            for view in members.pop(owner[b]):
                owner[view] = owner[a]
                ours.append(view)
    return np.unique(np.array(owner, dtype=int), return_inverse=True)[1]


def _is_cut(views: _Views, windows: np.ndarray, image: Size) -> np.ndarray:
    """Whether each view touches an edge of its tile that is not the image's."""
    edges = windows[views.tiles]
    margin = 0.005 * (edges[:, 2:] - edges[:, :2]) + 0.05 * (
        views.corners[:, 2:] - views.corners[:, :2]
    )
    inner = np.hstack([edges[:, :2] > 0, edges[:, 2:] < image])
    return (inner & (np.abs(views.corners - edges) < np.tile(margin, 2))).any(axis=1)


def _is_central(views: _Views, grid: np.ndarray) -> np.ndarray:
    """Whether no other tile's centre is nearer to each view's than its own tile's."""
    centres = (views.corners[:, :2] + views.corners[:, 2:]) / 2
    xs, ys = grid[0, :, ::2].mean(axis=1), grid[:, 0, 1::2].mean(axis=1)
    column = np.searchsorted((xs[1:] + xs[:-1]) / 2, centres[:, 0])
    row = np.searchsorted((ys[1:] + ys[:-1]) / 2, centres[:, 1])
    return row * len(xs) + column == views.tiles


def stitch(found: Sequence[Found], grid: np.ndarray, image: Size) -> Found:
    """`found` is for each of the (rows, columns, 4) windows in `grid`, row by row.

    An object's box is the mean of its whole views; if there is none, it spans the pieces. What
    only one tile saw is left out, unless that tile had the best view of the place.
    """
    windows = grid.reshape(-1, 4)
    views = _views(found, windows, image)
    objects = _objects(views, grid)
    count = objects.max(initial=-1) + 1

    def highest(values: np.ndarray) -> np.ndarray:
        result = np.full((count, *values.shape[1:]), -np.inf)
        np.maximum.at(result, objects, values)
        return result

    def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        totals = np.zeros((count, values.shape[1]))
        np.add.at(totals, objects, values * weights[:, None])
        return totals / np.bincount(objects, weights, count).clip(min=1e-30)[:, None]

    best = highest(views.scores)
    trusted = views.scores >= _TRUSTED * best[objects]
    whole = trusted & ~_is_cut(views, windows, image)
    outwards = np.array([-1, -1, 1, 1])
    span = highest(np.where(trusted[:, None], views.corners * outwards, -np.inf)) * outwards
    seen_whole = highest(whole) > 0
    corners = np.where(seen_whole[:, None], mean(views.corners, views.scores * whole), span)
    scores = np.where(seen_whole, mean(views.scores[:, None], whole * 1.0)[:, 0], best)

    kept = np.flatnonzero((np.bincount(objects) > 1) | (highest(_is_central(views, grid)) > 0))
    kept = kept[np.argsort(-scores[kept], kind="stable")]
    shares = (corners[kept] / (image * 2)).clip(0, 1)
    labels = highest(views.labels)[kept].astype(np.int64)
    return Found(scores[kept].astype(np.float32), labels, shares, np.nan)
