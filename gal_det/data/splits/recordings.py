"""Which series of numbered images are the frames of one recording, or the tiles of one scene."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from gal_det.data.discovery.scan import sample_of
from gal_det.data.images.thumbnails import SIDE
from gal_det.data.splits.near_duplicates import units
from gal_det.data.splits.series import Series

FEWEST_FRAMES = 4  # of a series that is judged by itself
_PAIRS, _POOLED_PAIRS = 12, 60  # of neighbours, that are looked at
_FEWEST_PAIRS = 6  # that can show an overlap
_STRANGERS = 60  # images of the whole set, which show how far apart any two are
_NEAR = 0.3  # one less the correlation of neighbouring frames, at most
_NEARER = 0.5  # of the distance between any two images, at most
_NEAR_SHARE = 0.7  # of a recording's neighbours
_MOST_CUT = 20_000  # frames of one series, for finding its cuts
_MOST_MISFIT = 0.2  # where tiles overlap, as a share of what any two images have there
_LEAST_OFFSET = 16  # between tiles whose numbers are pixels
_TILE_WORD = re.compile(r"(?i)(tile|patch|row|col)[_ -]?$")
_TILE_LETTERS = re.compile(r"(?i)(?<![a-z])(r\d*[_-]?c|x\d*[_-]?y|y\d*[_-]?x)(?![a-z])")

_Pairs = Sequence[tuple[int, int]]
Named = tuple[str, list[int]]  # a group's name, and its files


def _misfits(pixels: np.ndarray, pairs: _Pairs) -> np.ndarray:
    """Return the pairs' median squared difference where they overlap, for each shift of one of them
    along a side."""
    first, second = pixels[np.array(pairs)].astype(np.float32).swapaxes(0, 1)
    errors = []
    for a, b in ((first, second), (second, first), (first.mT, second.mT), (second.mT, first.mT)):
        errors += [np.square(a[:, x:] - b[:, : SIDE - x]).mean((1, 2)) for x in range(1, SIDE)]
    return np.median(errors, axis=1)


class Neighbours:
    """Judges series by the thumbnails of their neighbouring files. `order` is one of all files,
    from which unrelated pairs are drawn."""

    def __init__(self, pixels: np.ndarray, order: np.ndarray) -> None:
        self._pixels = pixels
        drawn = order[np.random.default_rng(0).permutation(len(order))[:_STRANGERS]]
        strangers = list(pairwise(drawn.tolist()))
        self._near = min(_NEAR, _NEARER * float(np.median(self._distances(strangers))))
        self._usual_misfits = _misfits(pixels, strangers)

    def _distances(self, pairs: _Pairs) -> np.ndarray:
        """Return one less the correlation of each pair."""
        rows = units(self._pixels[np.array(pairs)])
        return 1 - (rows[:, 0] * rows[:, 1]).sum(axis=1)

    def _are_frames(self, pairs: _Pairs) -> bool:
        return bool(np.mean(self._distances(pairs) < self._near) >= _NEAR_SHARE)

    def _overlap(self, pairs: _Pairs) -> bool:
        if len(pairs) < _FEWEST_PAIRS:
            return False
        return bool((_misfits(self._pixels, pairs) < _MOST_MISFIT * self._usual_misfits).any())

    def is_recording(self, series: Series) -> bool:
        """Tell whether its neighbours look far more alike than any two images do."""
        is_long = len(series.files) >= FEWEST_FRAMES
        return is_long and self._are_frames(sample_of(series.neighbours(), _PAIRS))

    def shots(self, series: Series) -> Iterator[Named]:
        """Give a recording's files. One that is most of the set is parted where its picture jumps,
        since it may be many videos in a row."""
        is_cut = np.zeros(len(series.files) - 1, bool)
        if len(series.members()) > len(self._pixels) / 2 and len(series.files) <= _MOST_CUT:
            is_cut = self._distances(series.neighbours()) >= _NEAR
        shots = np.split(np.array([*series.files]), np.flatnonzero(is_cut) + 1)
        for number, shot in enumerate(shots):
            title = f"{series.name}{shot[0]}" if number else series.name
            yield title, [index for frame in shot.tolist() for index in series.files[frame]]

    def recordings_and_scenes(self, every: Sequence[Series]) -> tuple[list[Named], list[Named]]:
        """Return the recordings, and the rows and columns of scenes. Series that are too short to
        show much are judged together with all whose names end alike."""
        recordings: list[Named] = []
        scenes: list[Named] = []
        pools: defaultdict[tuple[str, str], list[Series]] = defaultdict(list)
        for series in every:
            if self.is_recording(series):
                recordings += self.shots(series)
            is_long = len(series.files) > _PAIRS
            pools[series.ending, series.name if is_long else ""].append(series)
        for pool in pools.values():
            pairs = sample_of([x for series in pool for x in series.neighbours()], _POOLED_PAIRS)
            named = [(series.name, series.members()) for series in pool]
            if len(pairs) >= _FEWEST_PAIRS and self._are_frames(pairs):
                recordings += named if len(pool) > 1 else []
            elif self._overlap(pairs) or _is_named_as_tiles(pool):
                scenes += named
        return recordings, scenes


def _is_named_as_tiles(pool: Sequence[Series]) -> bool:
    """Tell whether several series count rows, columns or pixels, as tiles do that do not
    overlap."""

    def counts_tiles(series: Series) -> bool:
        numbers = [*series.files]
        is_in_pixels = numbers[0] == 0 and numbers[1] >= _LEAST_OFFSET
        is_lettered = _TILE_LETTERS.search(series.name) and series.before[-1:].lower() in "rcxy"
        return bool(is_in_pixels or is_lettered or _TILE_WORD.search(series.before))

    return len(pool) > 1 and bool(np.mean(list(map(counts_tiles, pool))) >= _NEAR_SHARE)
