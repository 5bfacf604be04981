"""What follows from tracked records: each track's span, and its crossings of a line."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gal_det.data.images.video import USUAL_RATE
from gal_det.data.records import DetectionRecord
from gal_det.errors import UserError

_CLEARANCE = 0.1  # of its box, by which a centre must be past the line; jitter is no crossing
_FORGOTTEN_SECONDS = 60  # long after the tracker has given a track up


class Line(NamedTuple):
    start: np.ndarray
    end: np.ndarray

    @classmethod
    def parsed(cls, text: str) -> "Line":
        try:
            ends = np.array(text.split(","), float).reshape(2, 2)
            if np.isfinite(ends).all() and np.ptp(ends, axis=0).any():
                return cls(*ends)
        except ValueError:
            pass
        raise UserError(f"--line needs two different points in pixels, as x1,y1,x2,y2, not {text}.")

    @property
    def _normal(self) -> np.ndarray:
        """Return the unit vector across the line that points more right, or more down."""
        across, down = self.end - self.start
        normal = np.array([down, -across]) / np.hypot(across, down)
        return normal * np.sign(normal[np.abs(normal).argmax()])

    @property
    def directions(self) -> tuple[str, str]:
        """Name the way along the normal, and the other."""
        return ("right", "left") if np.abs(self._normal).argmax() == 0 else ("down", "up")

    def distance(self, point: np.ndarray) -> float:
        return float((point - self.start) @ self._normal)

    def is_clear_of(self, centre: np.ndarray, sides: np.ndarray) -> bool:
        return abs(self.distance(centre)) > _CLEARANCE * (sides @ np.abs(self._normal))

    def crossing(self, before: np.ndarray, after: np.ndarray) -> str | None:
        """Return the direction of a move, if it passes between the line's ends."""
        first, last = self.distance(before), self.distance(after)
        if first * last >= 0:
            return None
        point = before + (after - before) * first / (first - last)
        along = self.end - self.start
        is_between = 0 <= (point - self.start) @ along <= along @ along
        return self.directions[last < 0] if is_between else None


class Moment(NamedTuple):
    frame: int
    time: float | None

    @property
    def seconds(self) -> float:
        return self.frame / USUAL_RATE if self.time is None else self.time


@dataclass
class Track:
    key: int
    first: Moment
    last: Moment
    classes: Counter[str] = field(default_factory=Counter)  # each one's frames
    centre: np.ndarray | None = None  # where it was last clear of the line

    @property
    def name(self) -> str:
        return self.classes.most_common(1)[0][0]


class Tracks:
    """The tracks of one video that have not ended yet."""

    def __init__(self, line: Line | None) -> None:
        self._line = line
        self._open: dict[int, Track] = {}
        self.crossings = Counter[tuple[str, str]]()  # by class and direction

    def add(self, moment: Moment, records: Sequence[DetectionRecord]) -> None:
        for record in records:
            if (key := record.get("track_id")) is not None:
                track = self._open.setdefault(key, Track(key, moment, moment))
                track.last = moment
                track.classes[record["category"]] += 1
                self._move(track, *np.reshape(record["bbox"], (2, 2)))

    def _move(self, track: Track, corner: np.ndarray, sides: np.ndarray) -> None:
        centre = corner + sides / 2
        if self._line and self._line.is_clear_of(centre, sides):
            if track.centre is not None and (way := self._line.crossing(track.centre, centre)):
                self.crossings[track.name, way] += 1
            track.centre = centre

    def ended(self, now: Moment | None = None) -> Iterator[Track]:
        """Give up the tracks that have long been gone, or without a `now` all."""
        for key, track in list(self._open.items()):
            if now is None or now.seconds - track.last.seconds > _FORGOTTEN_SECONDS:
                yield self._open.pop(key)
