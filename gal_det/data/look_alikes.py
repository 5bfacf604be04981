"""Images that are the same picture, though mirrored, resized or saved again."""

import os
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache

import numpy as np

from gal_det.data.images.files import read_header, read_image
from gal_det.errors import UserError

_SMALL, _LARGE = 24, 96  # sides of the thumbnails that find a pair, and of those that confirm it
_LIKE = 0.995  # correlation of the small ones
_FLAT = 4.0  # grey levels of deviation, under which a thumbnail tells nothing
_WORST = 20  # grey levels that any one pixel of the large ones may differ by
_RIVALS = 3  # of an image's likest others, that are looked at closely
_KEPT = 4000  # thumbnails
_ROWS = 1000  # of the table of likenesses, at a time
_VIEWS = {"": (), ", mirrored": (-1,), ", upside down": (-2,)}


@lru_cache(maxsize=_KEPT)
def _decoded(file: str, side: int, version: tuple[int, int]) -> np.ndarray:
    return np.asarray(read_image(file, (side, side)).convert("L"))


def _thumbnail(file: str, side: int) -> np.ndarray:
    try:
        state = os.stat(file)
        return _decoded(file, side, (state.st_size, state.st_mtime_ns)).astype(np.float32)
    except (UserError, OSError):  # the readers tell of that
        return np.zeros((side, side), np.float32)


def unit_thumbnails(files: Sequence[str]) -> np.ndarray:
    """Return a small picture of each, whose products with one another are correlations."""
    images = np.stack([_thumbnail(file, _SMALL) for file in files])
    mean, spread = (each(images, axis=(1, 2), keepdims=True) for each in (np.mean, np.std))
    return (images - mean) / np.where(spread > _FLAT, spread * _SMALL, np.inf)


def _is_same(file: str, other: str, axes: tuple[int, ...]) -> bool:
    """Confirm a pair. A fixed camera's pictures differ in little but a small object, and must not
    count."""
    side = min(_LARGE, max(min(*read_header(file).size, *read_header(other).size) // 2, 1))
    difference = np.flip(_thumbnail(file, side), axes) - _thumbnail(other, side)
    return np.abs(difference).max() <= _WORST


def _likely(units: np.ndarray, known: np.ndarray, most: int) -> Iterator[tuple[int, int, str]]:
    """Give pairs of rows that may show one picture, and how the first is turned."""
    flat = known.reshape(len(known), -1)
    for how, axes in _VIEWS.items():
        turned = np.flip(units, axes).reshape(len(units), -1)
        for start in range(0, len(units), _ROWS):
            likeness = turned[start : start + _ROWS] @ flat.T
            for row in np.flatnonzero(likeness.max(axis=1) > _LIKE).tolist():
                alike = np.flatnonzero(likeness[row] > _LIKE)
                for other in alike[np.argsort(-likeness[row, alike])][:most].tolist():
                    yield start + row, other, how


def pairs_within(files: Sequence[str]) -> Iterator[tuple[int, int]]:
    """Give the places of files that are the same picture."""
    units = unit_thumbnails(files)
    for one, other, how in _likely(units, units, 1 + _RIVALS):
        if one != other and _is_same(files[one], files[other], _VIEWS[how]):
            yield one, other


class LookAlikes:
    def __init__(self, known: Sequence[str]) -> None:
        self._known = known

    @cached_property
    def _units(self) -> np.ndarray:
        return unit_thumbnails(self._known)

    def among(self, files: Sequence[str]) -> Iterator[tuple[str, str]]:
        """Give each file that is one of the known, and which."""
        seen = set()
        for one, other, how in _likely(unit_thumbnails(files), self._units, 1):
            if one not in seen and _is_same(files[one], self._known[other], _VIEWS[how]):
                seen.add(one)
                yield files[one], self._known[other] + how
