"""What follows from tracked records: each track's span, and the number of crossings."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from gal_det.data.records import DetectionRecord

_FORGOTTEN_FRAMES = 2000  # that have been answered, long after the tracker has given a track up


class Moment(NamedTuple):
    frame: int
    time: float | None


@dataclass
class Span:
    key: int
    first: Moment
    last: Moment
    seen_at: int = 0  # the number of answers, when it was last seen
    classes: Counter[str] = field(default_factory=Counter)  # each one's frames

    @property
    def name(self) -> str:
        return self.classes.most_common(1)[0][0]


class Tracks:
    """The tracks of one recording that have not ended yet."""

    def __init__(self, recording: str | None) -> None:
        self.recording = recording
        self.crossings = Counter[tuple[str, str, str]]()  # by line, class and direction
        self._open: dict[int, Span] = {}
        self._answers = 0

    def add(self, moment: Moment, records: Sequence[DetectionRecord]) -> None:
        self._answers += 1
        for record in records:
            if (key := record.get("track_id")) is not None:
                span = self._open.setdefault(key, Span(key, moment, moment))
                span.last = moment
                span.seen_at = self._answers
                span.classes[record["category"]] += 1
                for crossing in record.get("crossings", ()):
                    self.crossings[crossing["line"], span.name, crossing["direction"]] += 1

    def ended(self, *, is_over: bool) -> Iterator[Span]:
        """Give up the tracks that have long been gone, or all once the recording `is_over`."""
        for key, span in list(self._open.items()):
            if is_over or self._answers - span.seen_at > _FORGOTTEN_FRAMES:
                yield self._open.pop(key)
