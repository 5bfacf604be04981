"""Following boxes from frame to frame, in the manner of ByteTrack (Zhang and others, 2022).

It assumes no frame rate. Speeds are measured, and how long it waits is counted in frames as well
as in seconds. Where objects move too far between frames to be followed, it says so.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gal_det.structures.geometry import centres, ious, sides
from gal_det.structures.objects import Objects

_MEMORY_SECONDS, _MEMORY_FRAMES = 1.0, 3  # a hidden object keeps its track for the longer of these
_NEW_MEMORY_FRAMES = 1  # the same for one that has no id yet
_LEAST_IOU, _LEAST_WEAK_IOU = 0.2, 0.5  # of a detection with the box that a track expects
_FARTHEST_JUMP, _MOST_GROWTH = 3.0, 2.5  # in a new object's own sides; and as a factor of those
_SURE_JUMP = 1.2  # beyond it, a row of objects may seem to stand still
_LEAST_PLACE_GAIN, _LEAST_SPEED_GAIN, _SIZE_GAIN = 0.5, 0.1, 0.5  # of a surprise, that is believed
_SLOW_SECONDS = 0.2  # between frames, from which an object may well be seen only once
_BRIEF, _MOST_BRIEF = 3, 0.15  # sightings of a brief track; and the share that may be in such
_FEW_JUMPS = 0.1  # of the tracks; with more, the frames are too far apart to excuse any loss


@dataclass(eq=False)
class Track:
    """An object's motion, by a filter that starts as a straight line through its sightings."""

    label: int
    centre: np.ndarray
    size: np.ndarray
    time: float  # at which it was last seen
    speed: np.ndarray = field(default_factory=lambda: np.zeros(2))
    sightings: int = 1
    missed: int = 0  # frames since it was last seen
    shown: int = 0  # of its sightings
    whole: int = 0  # of those, the ones that no edge of the frame cuts
    has_jumped: bool = False  # its first two boxes did not overlap, so a third must bear them out
    is_guessed: bool = False  # its first move could have been another's
    key: int | None = None

    def box_at(self, time: float) -> np.ndarray:
        centre = self.centre + self.speed * (time - self.time)
        return np.concatenate([centre - self.size / 2, centre + self.size / 2])

    def update(self, box: np.ndarray, time: float) -> None:
        expected = centres(self.box_at(time))
        surprise = centres(box) - expected
        self.sightings += 1
        pairs = self.sightings * (self.sightings + 1)
        self.centre = expected + max((4 * self.sightings - 2) / pairs, _LEAST_PLACE_GAIN) * surprise
        if time > self.time:
            self.speed += max(6 / pairs, _LEAST_SPEED_GAIN) * surprise / (time - self.time)
        self.size += _SIZE_GAIN * (sides(box) - self.size)
        self.time = time
        self.missed = 0


def _brief_sightings(track: Track) -> int:
    return track.whole if track.shown <= _BRIEF else 0


def _is_cut(found: Objects) -> np.ndarray:
    """Tell which boxes touch an edge of the frame, where objects come and go."""
    size = np.array(found.image_size or (np.inf, np.inf))
    near = np.minimum(found.boxes[:, :2], size - found.boxes[:, 2:])
    return near.min(axis=1, initial=np.inf) < 1


def _best_pairs(fits: np.ndarray) -> list[tuple[int, int]]:
    """Pair rows with columns, so that the fits add up to most. Only those above 0 count."""
    from scipy.optimize import linear_sum_assignment

    rows, columns = linear_sum_assignment(fits, maximize=True)
    return [pair for pair in zip(rows.tolist(), columns.tolist(), strict=True) if fits[pair] > 0]


def _jump_fits(tracks: Sequence[Track], found: Objects) -> np.ndarray:
    """Tell how well each detection suits each new track that it does not overlap, from 0 to 1."""
    sizes = np.reshape([track.size for track in tracks], (-1, 1, 2)).clip(min=1)
    starts = np.reshape([track.centre for track in tracks], (-1, 1, 2))
    jumps = np.linalg.norm(
        (centres(found.boxes) - starts) / np.maximum(sizes, sides(found.boxes)), axis=2
    )
    growth = np.abs(np.log(sides(found.boxes).clip(min=1) / sizes)).min(axis=2)  # an edge cuts one
    is_alike = np.reshape([track.label for track in tracks], (-1, 1)) == found.labels
    return (1 - jumps / _FARTHEST_JUMP).clip(min=0) * is_alike * (growth < np.log(_MOST_GROWTH))


class Tracker:
    """Follows the objects of one recording, and numbers them from 1."""

    def __init__(self) -> None:
        self._tracks: list[Track] = []
        self._times: deque[float] = deque(maxlen=10)  # of the last frames
        self._numbered = 0
        self._jumped = 0  # of the numbered tracks
        self._guessed = 0  # likewise
        self._shown = 0  # detections
        self._brief = 0  # of those, in tracks that have ended soon
        self._frames = 0

    @property
    def _step(self) -> float:
        """Return the usual time between frames."""
        return float(np.median(np.diff(self._times))) if len(self._times) > 1 else 0.0

    def _forget(self, time: float) -> None:
        step = self._step
        memory = max(_MEMORY_SECONDS, (_MEMORY_FRAMES + 1.5) * step)
        kept = []
        for track in self._tracks:
            if time - track.time <= memory and (track.key or track.missed <= _NEW_MEMORY_FRAMES):
                kept.append(track)
            else:
                self._brief += _brief_sightings(track)
        self._tracks = kept

    def _matched(self, found: Objects, is_shown: np.ndarray, time: float) -> list[Track | None]:
        """Give each detection its track. Surer detections and older tracks have the first turns."""
        owners: list[Track | None] = [None] * len(found)

        def free(tracks: Sequence[Track], is_wanted: np.ndarray) -> tuple[list[Track], np.ndarray]:
            taken = set(owners)
            rows = np.flatnonzero(is_wanted & np.array([x is None for x in owners], bool))
            return [track for track in tracks if track not in taken], rows

        turns = (
            ([track for track in self._tracks if track.key], is_shown, _LEAST_IOU),
            ([track for track in self._tracks if not track.key], is_shown, _LEAST_IOU),
            ([track for track in self._tracks if not track.missed], ~is_shown, _LEAST_WEAK_IOU),
        )
        for candidates, is_wanted, least in turns:
            tracks, rows = free(candidates, is_wanted)
            expected = np.reshape([track.box_at(time) for track in tracks], (-1, 4))
            overlaps = ious(expected, found.boxes[rows])
            for track, row in _best_pairs(overlaps * (overlaps >= least)):
                owners[rows[row]] = tracks[track]

        tracks, rows = free(
            [x for x in self._tracks if x.sightings == 1 and not x.missed], is_shown
        )
        fits = _jump_fits(tracks, found[rows])
        for track, row in _best_pairs(fits):
            owners[rows[row]] = tracks[track]
            tracks[track].has_jumped = True
            is_far = fits[track, row] < 1 - _SURE_JUMP / _FARTHEST_JUMP
            rivals = is_shown.sum() if is_far else np.count_nonzero(fits[track])
            tracks[track].is_guessed = bool(rivals > 1)
        return owners

    def update(self, found: Objects, is_shown: np.ndarray, time: float) -> list[Track | None]:
        """Return each detection's track. One that is not shown can only carry a track on."""
        self._times.append(time)
        self._frames += 1
        self._forget(time)
        owners = self._matched(found, is_shown, time)
        is_cut = _is_cut(found)
        for track in self._tracks:
            track.missed += 1
        for row, owner in enumerate(owners):
            box = found.boxes[row].astype(float)
            if owner:
                owner.update(box, time)
            elif is_shown[row]:
                owners[row] = owner = Track(int(found.labels[row]), centres(box), sides(box), time)
                self._tracks.append(owner)
            if owner and is_shown[row]:
                owner.shown += 1
                owner.whole += not is_cut[row]
                self._number(owner)
        self._shown += int(is_shown.sum())
        return owners

    def _number(self, track: Track) -> None:
        if track.shown >= 2 + track.has_jumped and not track.key:
            self._numbered += 1
            self._jumped += track.has_jumped
            self._guessed += track.is_guessed
            track.key = self._numbered

    def doubt(self) -> str | None:
        """Say why the tracks so far cannot be counted on, if so."""
        is_slow = self._step >= _SLOW_SECONDS
        # What is still in view may be about to get a long track, unless frames were very few.
        gone = (x for x in self._tracks if x.missed or (is_slow and self._frames <= 2 * _BRIEF))
        brief = self._brief + sum(map(_brief_sightings, gone))
        has_jumps = self._jumped > _FEW_JUMPS * self._numbered
        # A few flickers in a quick recording are false boxes, and no sign of missed objects.
        are_objects = self._shown >= self._frames / 4 or is_slow
        if are_objects and brief > (0 if has_jumps else max(_MOST_BRIEF * self._shown, 1)):
            return f"{brief:,} of its {self._shown:,} detections were soon lost"
        if has_jumps and self._guessed:
            return "its objects move so far between frames that one can be taken for another"
        return None
