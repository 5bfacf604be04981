"""Images that are the same picture, though mirrored, resized or saved again."""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache

import numpy as np

from gal_det.data.images.files import read_header
from gal_det.data.images.thumbnails import SIDE, grey, thumbnails

_LARGE = 96  # the side of the thumbnails that confirm a pair
_LIKE = 0.995  # correlation of the small ones
_FLAT = 4.0  # grey levels of deviation, under which a thumbnail tells nothing
_WORST = 20  # grey levels that any one pixel of the large ones may differ by
_RIVALS = 3  # of an image's likest others, that are looked at closely
_AXES, _CANDIDATES = 20, 16  # of the tree that finds an image's neighbours, and those that it gives
_ROWS = 1000  # thumbnails at a time
_KEPT = 4000  # large thumbnails
_VIEWS = {"": (), ", mirrored": (-1,), ", upside down": (-2,)}


def units(pixels: np.ndarray) -> np.ndarray:
    """Return thumbnails as rows whose products with one another are correlations."""
    rows = pixels.reshape(*pixels.shape[:-2], SIDE**2).astype(np.float32)
    mean, spread = (each(rows, axis=-1, keepdims=True) for each in (np.mean, np.std))
    return (rows - mean) / np.where(spread > _FLAT, spread * SIDE, np.inf)


def _in_chunks(pixels: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    for start in range(0, len(pixels), _ROWS):
        yield start, units(pixels[start : start + _ROWS])


class LookAlikes:
    """Finds the copies of some known images, in a time that grows little faster than their number.

    A k-d tree holds the thumbnails' main axes. No distance grows in that projection, so the tree
    need only be searched within the distance of a copy.
    """

    def __init__(self, known: Sequence[str], pixels: np.ndarray | None = None) -> None:
        """Take the images, and their thumbnails if those are at hand."""
        self._known = known
        self._pixels = thumbnails(known).pixels if pixels is None else pixels
        self._large = lru_cache(_KEPT)(grey)
        self._size = lru_cache(_KEPT)(lambda file: read_header(file).size)

    @cached_property
    def _axes(self) -> np.ndarray:
        if len(self._pixels) <= SIDE**2:  # then this is the quicker way to the same axes
            return np.linalg.svd(units(self._pixels), full_matrices=False)[2][:_AXES].T
        moments = np.sum([rows.T @ rows for _, rows in _in_chunks(self._pixels)], axis=0)
        return np.linalg.eigh(moments)[1][:, -_AXES:]

    def _likely(self, pixels: np.ndarray, most: int) -> Iterator[tuple[int, int, str]]:
        """Give pairs of one of these and a known image, and how the first is turned."""
        from scipy.spatial import KDTree

        tree = KDTree(np.vstack([rows @ self._axes for _, rows in _in_chunks(self._pixels)]))
        reach = np.sqrt(2 * (1 - _LIKE))
        for how, axes in _VIEWS.items():
            for start, rows in _in_chunks(np.flip(pixels, axes)):
                telling = np.flatnonzero(rows.any(axis=1))
                points = rows[telling] @ self._axes
                _, nearest = tree.query(points, _CANDIDATES, distance_upper_bound=reach)
                for row, others in zip(telling.tolist(), nearest, strict=True):
                    if others[0] == tree.n:
                        continue
                    others = others[others < tree.n]
                    likeness = units(self._pixels[others]) @ rows[row]
                    order = np.argsort(-likeness)[:most]
                    for other in others[order[likeness[order] > _LIKE]].tolist():
                        yield start + row, other, how

    def _is_same(self, file: str, other: str, how: str) -> bool:
        """Confirm a pair. A fixed camera's pictures differ in little but a small object, and must
        not count."""
        side = min(_LARGE, max(min(*self._size(file), *self._size(other)) // 2, 1))
        ours = self._large(file, side)
        theirs = self._large(other, side)
        if ours is None or theirs is None:
            return False
        return np.abs(np.flip(ours, _VIEWS[how]).astype(int) - theirs).max() <= _WORST

    def pairs(self) -> Iterator[tuple[int, int]]:
        """Give the places of known images that are the same picture."""
        for one, other, how in self._likely(self._pixels, 1 + _RIVALS):
            if one != other and self._is_same(self._known[one], self._known[other], how):
                yield one, other

    def among(self, files: Sequence[str]) -> Iterator[tuple[str, str]]:
        """Give each file that is one of the known, and which."""
        seen = set()
        for one, other, how in self._likely(thumbnails(files).pixels, 1):
            if one not in seen and self._is_same(files[one], self._known[other], how):
                seen.add(one)
                yield files[one], self._known[other] + how
