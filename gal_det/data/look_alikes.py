"""Images that are the same picture, though mirrored, resized or saved again."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from gal_det.data.images.files import read_header, read_image
from gal_det.errors import UserError

_SMALL, _LARGE = 24, 96  # sides of the thumbnails that find a pair, and of those that confirm it
_LIKE = 0.995  # correlation of the small ones
_FLAT = 4.0  # grey levels of deviation, under which a thumbnail tells nothing
_WORST = 20  # grey levels that any one pixel of the large ones may differ by
_VIEWS = {"": (), ", mirrored": (-1,), ", upside down": (-2,)}


def _thumbnail(file: str, side: int) -> np.ndarray:
    try:
        return np.asarray(read_image(file, (side, side)).convert("L"), np.float32)
    except UserError:  # the readers tell of that
        return np.zeros((side, side), np.float32)


def _units(files: Sequence[str]) -> np.ndarray:
    images = np.stack([_thumbnail(file, _SMALL) for file in files])
    mean, spread = (each(images, axis=(1, 2), keepdims=True) for each in (np.mean, np.std))
    return (images - mean) / np.where(spread > _FLAT, spread * _SMALL, np.inf)


class LookAlikes:
    def __init__(self, known: Sequence[str]) -> None:
        self._known = known

    @cached_property
    def _units(self) -> np.ndarray:
        return _units(self._known).reshape(len(self._known), -1)

    def among(self, files: Sequence[str]) -> Iterator[tuple[str, str]]:
        """Give each file that is one of the known, and which. A fixed camera's pictures differ in
        little but a small object, and must not count."""
        units = _units(files)
        seen = set()
        for how, axes in _VIEWS.items():
            likeness = np.flip(units, axes).reshape(len(files), -1) @ self._units.T
            for index in np.flatnonzero(likeness.max(axis=1) > _LIKE).tolist():
                file = files[index]
                like = self._known[likeness[index].argmax()]
                side = min(
                    _LARGE, max(min(*read_header(file).size, *read_header(like).size) // 2, 1)
                )
                difference = np.flip(_thumbnail(file, side), axes) - _thumbnail(like, side)
                if file not in seen and np.abs(difference).max() <= _WORST:
                    seen.add(file)
                    yield file, like + how
