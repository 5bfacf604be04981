"""Joining the detections of overlapping tiles into those of the whole image.

Two tiles' boxes are views of one object if they agree where the tiles overlap. That holds for an
object seen whole by both, for one cut by an edge, and for the pieces of one larger than a tile.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from gal_det.structures.geometry import Affine, Size, areas, centres, clipped, ious, sides, whole
from gal_det.structures.objects import Objects

_AGREEMENT = 0.5  # the least IoU of two views, inside their tiles' overlap
_TRUSTED = 0.4  # a view counts if it scores at least this share of its object's best one
_LEAST_SCORE = 0.005
_TILE_MARGIN, _BOX_MARGIN = 0.005, 0.05  # within these shares of their sides, a box is at an edge


def _views(
    found: Sequence[Objects], tile: Size, windows: np.ndarray, image: Size
) -> tuple[Objects, np.ndarray]:
    """Return all tiles' detections in the image's pixels, tile by tile, and each one's tile."""
    placed = [
        objects.moved(Affine.between(whole(tile), window))
        for objects, window in zip(found, windows, strict=True)
    ]
    views = Objects.joined(placed).clipped(whole(image))
    tiles = np.repeat(np.arange(len(found)), [len(objects) for objects in found])
    least = min(_LEAST_SCORE, views.confidence.max(initial=0))
    keep = (views.confidence >= least) & (areas(views.boxes) > 0)
    return views[keep], tiles[keep]


def _overlapping(grid: np.ndarray) -> Iterator[tuple[int, int]]:
    """Give the flat indices of each pair of a (rows, columns, 4) grid's tiles that overlap."""

    def near(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return np.argwhere((starts[:, None] < ends) & (starts < ends[:, None]))

    columns = grid.shape[1]
    rows_near = near(grid[:, 0, 1], grid[:, 0, 3]).tolist()
    columns_near = near(grid[0, :, 0], grid[0, :, 2]).tolist()
    for (row_a, row_b), (column_a, column_b) in product(rows_near, columns_near):
        if (row_a, column_a) < (row_b, column_b):
            yield row_a * columns + column_a, row_b * columns + column_b


def _links(views: Objects, tiles: np.ndarray, grid: np.ndarray) -> list[tuple[float, int, int]]:
    """Return the pairs of views that agree, each after its strength, and the strongest first."""
    windows = grid.reshape(-1, 4)
    starts = np.searchsorted(tiles, np.arange(len(windows) + 1))
    scores = views.confidence
    links: list[tuple[float, int, int]] = []
    for pair in _overlapping(grid):
        shared = [*windows[pair, :2].max(axis=0), *windows[pair, 2:].min(axis=0)]
        a, b = (np.arange(starts[tile], starts[tile + 1]) for tile in pair)
        agreement = ious(clipped(views.boxes[a], shared), clipped(views.boxes[b], shared))
        agreement *= views.labels[a, None] == views.labels[b]
        i, j = np.nonzero(agreement > _AGREEMENT)
        strength = agreement[i, j] * np.minimum(scores[a[i]], scores[b[j]])
        links += zip(strength.tolist(), a[i].tolist(), b[j].tolist(), strict=True)
    return sorted(links, reverse=True)


def _owners(views: Objects, tiles: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Return each view's object, numbered from 0. No object has two views in one tile."""
    owner = list(range(len(views)))
    tile_of = tiles.tolist()
    members = {view: [view] for view in owner}
    for _, a, b in _links(views, tiles, grid):
        ours, theirs = members[owner[a]], members[owner[b]]
        if {tile_of[view] for view in ours}.isdisjoint(tile_of[view] for view in theirs):
            for view in members.pop(owner[b]):
                owner[view] = owner[a]
                ours.append(view)
    return np.unique(np.array(owner, dtype=int), return_inverse=True)[1]


def _is_cut(views: Objects, edges: np.ndarray, image: Size) -> np.ndarray:
    """Tell whether each view touches one of its tile's `edges` that is not the image's."""
    margin = _TILE_MARGIN * sides(edges) + _BOX_MARGIN * sides(views.boxes)
    inner = np.hstack([edges[:, :2] > 0, edges[:, 2:] < image])
    return (inner & (np.abs(views.boxes - edges) < np.tile(margin, 2))).any(axis=1)


def _nearest_tiles(views: Objects, grid: np.ndarray) -> np.ndarray:
    """Return the tile whose centre is nearest to each view's."""
    xs = centres(grid[0])[:, 0]
    ys = centres(grid[:, 0])[:, 1]
    column = np.searchsorted((xs[1:] + xs[:-1]) / 2, centres(views.boxes)[:, 0])
    row = np.searchsorted((ys[1:] + ys[:-1]) / 2, centres(views.boxes)[:, 1])
    return row * len(xs) + column


def stitched(found: Sequence[Objects], tile: Size, grid: np.ndarray, image: Size) -> Objects:
    """Join what was `found` in tiles of one size, which show the (rows, columns, 4) `grid`.

    An object's box is the mean of its whole views; if there is none, it spans the pieces. What
    only one tile saw is left out, unless that tile had the best view of the place.
    """
    windows = grid.reshape(-1, 4)
    views, tiles = _views(found, tile, windows, image)
    owners = _owners(views, tiles, grid)
    count = owners.max(initial=-1) + 1

    def highest(values: np.ndarray) -> np.ndarray:
        result = np.full((count, *values.shape[1:]), -np.inf)
        np.maximum.at(result, owners, values)
        return result

    def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        totals = np.zeros((count, values.shape[1]))
        np.add.at(totals, owners, values * weights[:, None])
        return totals / np.bincount(owners, weights, count).clip(min=1e-30)[:, None]

    best = highest(views.confidence)
    is_trusted = views.confidence >= _TRUSTED * best[owners]
    is_whole = is_trusted & ~_is_cut(views, windows[tiles], image)
    outwards = np.array([-1, -1, 1, 1])
    span = highest(np.where(is_trusted[:, None], views.boxes * outwards, -np.inf)) * outwards
    seen_whole = highest(is_whole) > 0
    boxes = np.where(seen_whole[:, None], mean(views.boxes, views.confidence * is_whole), span)
    scores = np.where(seen_whole, mean(views.confidence[:, None], is_whole * 1.0)[:, 0], best)

    is_central = _nearest_tiles(views, grid) == tiles
    kept = np.flatnonzero((np.bincount(owners) > 1) | (highest(is_central) > 0))
    kept = kept[np.argsort(-scores[kept], kind="stable")]
    first_views = views[np.unique(owners, return_index=True)[1]]
    objects = replace(first_views, boxes=boxes, scores=scores.astype(np.float32))
    return objects[kept].clipped(whole(image))
