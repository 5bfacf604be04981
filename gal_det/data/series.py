"""What images' file names say of their origin: one photograph's copies, or a video's frames."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from gal_det.data.look_alikes import unit_thumbnails
from gal_det.data.scan import sample_of

_ROBOFLOW = re.compile(r"(.+)\.rf\.[0-9a-zA-Z]{8,}\.\w+")
_INNER_SUFFIX = re.compile(r"[_.](jpe?g|png|bmp|webp|tiff?)$", re.IGNORECASE)
_COMMON_NAME = re.compile(
    r"(?i)(images?|img|download|unnamed|untitled|photo|picture|frame|capture|maxresdefault)"
    r"(-\d{1,2}-)?"
)
_MOST_COPIES = 50  # that Roboflow makes of a photograph
_TIMES_USUAL = 4  # as many files as most photographs have: their name is one that many share
_NUMBERED = re.compile(r"(.*?)(\d{1,12})")
_FEWEST_FRAMES = 4
_PAIRS = 12  # of neighbours in a series, that are looked at
_MOST_SERIES = 500  # the longest are looked at
_STRANGERS = 60  # images of the whole set, which show how far apart any two are
_NEAR = 0.3  # one less the correlation of neighbouring frames, at most
_NEARER = 0.5  # of the distance between any two images, at most
_NEAR_SHARE = 0.7  # of a recording's neighbours
_MOST_CUT = 20_000  # frames of one series, for finding its cuts


def _source_of(file: str) -> str | None:
    found = _ROBOFLOW.fullmatch(os.path.basename(file)) if ".rf." in file else None
    return found and found[1]


def photographs(files: Sequence[str]) -> list[str | None]:
    """Return for each of Roboflow's files the name of the photograph that it was made from."""
    sources = list(map(_source_of, files))
    counts = Counter(filter(None, sources))
    if len(counts) < 2:
        return [None] * len(files)
    most = min(_TIMES_USUAL * np.percentile([*counts.values()], 75, method="lower"), _MOST_COPIES)
    telling = {
        name
        for name, count in counts.items()
        if count <= most and not _COMMON_NAME.fullmatch(_INNER_SUFFIX.sub("", name))
    }
    return [name if name in telling else None for name in sources]


def _series(files: Sequence[str], places: Sequence[str]) -> dict[str, dict[int, list[int]]]:
    """Return by name each series of numbered files, as the files that have each number."""
    series = defaultdict[str, dict[int, list[int]]](dict)
    for index, file in enumerate(files):
        stem = _INNER_SUFFIX.sub("", _source_of(file) or file.rpartition(os.sep)[2])
        if found := _NUMBERED.fullmatch(stem):
            series[f"{places[index]}/{found[1]}"].setdefault(int(found[2]), []).append(index)
    long = (name for name in series if len(series[name]) >= _FEWEST_FRAMES)
    longest = sorted(long, key=lambda name: -len(series[name]))[:_MOST_SERIES]
    return {name: dict(sorted(series[name].items())) for name in longest}


def _distances(files: Sequence[str], pairs: Sequence[tuple[int, int]]) -> np.ndarray:
    """Return one less the correlation of each pair of files."""
    used, places = np.unique(pairs, return_inverse=True)
    units = unit_thumbnails([files[index] for index in used])[places.reshape(-1, 2)]
    return 1 - (units[:, 0] * units[:, 1]).sum(axis=(1, 2))


def _usual_distance(files: Sequence[str]) -> float:
    drawn = np.random.default_rng(0).permutation(len(files))[:_STRANGERS].tolist()
    return float(np.median(_distances(files, list(pairwise(drawn)))))


def recordings(files: Sequence[str], places: Sequence[str]) -> Iterator[tuple[str, list[int]]]:
    """Give the name and the files of each series whose neighbours look far more alike than any two
    images do. A series is in one of the `places`. One that is most of the set is parted where its
    picture jumps, since it may be many videos in a row."""
    series = _series(files, places)
    near = min(_NEAR, _NEARER * _usual_distance(files)) if series else 0
    for name, frames in series.items():
        neighbours = list(pairwise(own[0] for own in frames.values()))
        if np.mean(_distances(files, sample_of(neighbours, _PAIRS)) < near) < _NEAR_SHARE:
            continue
        is_cut = np.zeros(len(neighbours), bool)
        if len(files) / 2 < sum(map(len, frames.values())) and len(frames) <= _MOST_CUT:
            is_cut = _distances(files, neighbours) >= _NEAR
        shots = np.split(np.array([*frames]), np.flatnonzero(is_cut) + 1)
        for number, shot in enumerate(shots):
            title = f"{name}{shot[0]}" if number else name
            yield title, [index for frame in shot.tolist() for index in frames[frame]]
