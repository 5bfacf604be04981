"""Images that are the same picture, though mirrored, resized or saved again."""

from collections.abc import Iterator, Sequence

import numpy as np

from gal_det.data.images.files import read_image
from gal_det.errors import UserError

_SIDE = 24
_LIKE = 0.995  # correlation of thumbnails
_FLAT = 4.0  # grey levels of deviation, under which a thumbnail tells nothing
_WORST = 16  # grey levels that any one of its pixels may differ by


def thumbnails(files: Sequence[str]) -> np.ndarray:
    def one(file: str) -> np.ndarray:
        try:
            return np.asarray(read_image(file, (_SIDE, _SIDE)), np.float32)
        except UserError:  # the readers tell of that
            return np.zeros((_SIDE, _SIDE, 3), np.float32)

    return np.stack(list(map(one, files)))


def _unit(images: np.ndarray) -> np.ndarray:
    grey = images.mean(axis=3).reshape(len(images), -1)
    spread = grey.std(axis=1, keepdims=True)
    return (grey - grey.mean(axis=1, keepdims=True)) / np.where(
        spread > _FLAT, spread * _SIDE, np.inf
    )


def look_alikes(known: np.ndarray, others: np.ndarray) -> Iterator[tuple[int, int, str]]:
    """Of two sets of thumbnails: the index of another, that of its like, and how it differs."""
    units, seen = _unit(known), set()
    views = {"": others, ", mirrored": others[:, :, ::-1], ", upside down": others[:, ::-1]}
    for how, view in views.items():
        likeness = _unit(view) @ units.T
        for index in np.flatnonzero(likeness.max(axis=1) > _LIKE).tolist():
            like = int(likeness[index].argmax())
            if index not in seen and np.abs(view[index] - known[like]).max() <= _WORST:
                seen.add(index)
                yield index, like, how
