"""Following the objects of each recording, and noting where they cross lines."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np

from gal_det.data.images.video import USUAL_RATE
from gal_det.data.records import Crossing
from gal_det.errors import UserError
from gal_det.inference.lines import Line
from gal_det.inference.query import Query
from gal_det.inference.source import Source
from gal_det.inference.thresholds import relative_scores
from gal_det.inference.tracker import Track, Tracker
from gal_det.structures.geometry import centres, sides
from gal_det.structures.objects import NO_TRACK, Objects

log = logging.getLogger(__name__)

_LEAST = 0.25  # of the `relative_scores`, with which a detection can carry a track on
_REVIEWED_AFTER = 500  # frames, so that a live source's counts are doubted before it ends


class Recordings:
    """Tells where one recording ends. A recording is a video, or the images of one folder."""

    def __init__(self) -> None:
        self.name: str | None = None
        self.frames = 0  # of the current one

    def starts_with(self, file_name: str | None, frame: int | None) -> bool:
        """Take the next image or frame, and tell whether it is a recording's first."""
        name = file_name if frame is not None else file_name and (os.path.dirname(file_name) or ".")
        is_first = not self.frames or frame == 0 or name != self.name
        self.name = name
        self.frames = 1 if is_first else self.frames + 1
        return is_first


@dataclass
class Passage:
    """One object's way among the lines."""

    centres: dict[str, np.ndarray] = field(default_factory=dict)  # where it was last clear of each
    untold: list[Crossing] = field(default_factory=list)

    def add(self, box: np.ndarray, lines: Sequence[Line]) -> None:
        centre = centres(box)
        for line in lines:
            if line.is_clear_of(centre, sides(box)):
                before = self.centres.get(line.name)
                if before is not None and (way := line.crossing(before, centre)):
                    self.untold.append(Crossing(line=line.name, direction=way))
                self.centres[line.name] = centre

    def told(self) -> list[Crossing]:
        crossings, self.untold = self.untold, []
        return crossings


class Tracking:
    """Call `followed` for each image or frame in turn, inside its `with` block."""

    def __init__(self, query: Query) -> None:
        if not find_spec("scipy"):
            raise UserError("Tracking needs SciPy. Run: pip install scipy")
        self._query = query
        self._recordings = Recordings()
        self._tracker = Tracker()
        self._name = ""  # of the tracker's recording
        self._has_warned = False  # of that recording
        self._passages = WeakKeyDictionary[Track, Passage]()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind:  # as a live source always ends
            self._warn()
        else:
            self._end_recording()

    def _doubt(self) -> str | None:
        cause = self._tracker.doubt()
        return cause and (
            f"The {'crossings' if self._query.lines else 'tracks'} in {self._name} cannot be"
            f" trusted: {cause}. Use a smaller stride, more frames a second or a quicker model, and"
            " give the frames in their order."
        )

    def _warn(self) -> None:
        if not self._has_warned and (doubt := self._doubt()):
            log.warning("%s", doubt)
            self._has_warned = True

    def _end_recording(self) -> None:
        """Refuse the recording's counts, if its objects could not be followed."""
        if not self._query.lines:
            self._warn()
        elif doubt := self._doubt():
            self._has_warned = True
            with self._query.about(self._name):
                raise UserError(doubt)

    def _start_recording(self, source: Source) -> None:
        self._end_recording()
        self._tracker = Tracker()
        self._has_warned = False
        self._name = self._recordings.name or "the frames"
        for line in self._query.lines:
            line.check_inside(source.size, self._name)

    def followed(self, source: Source, found: Objects) -> tuple[Objects, list[list[Crossing]]]:
        """Return the objects with their ids, and the crossings of each one that is shown. Those of
        an object that has no id yet are told once it has one."""
        origin, threshold = source.origin, self._query.threshold
        if self._recordings.starts_with(origin["file_name"], origin.get("frame")):
            self._start_recording(source)
        if self._recordings.frames % _REVIEWED_AFTER == 0:
            self._warn()
        time = origin.get("time", origin.get("frame", self._recordings.frames) / USUAL_RATE)
        is_shown = found.reach(threshold)
        rows = np.flatnonzero(relative_scores(found, threshold) >= _LEAST)
        ids = np.full(len(found), NO_TRACK)
        crossings: list[list[Crossing]] = [[] for _ in range(len(found))]
        for row, track in zip(
            rows, self._tracker.update(found[rows], is_shown[rows], time), strict=True
        ):
            if track:
                passage = self._passages.setdefault(track, Passage())
                passage.add(found.boxes[row], self._query.lines)
                if track.key and is_shown[row]:
                    ids[row] = track.key
                    crossings[row] = passage.told()
        return replace(found, track_ids=ids), [crossings[row] for row in np.flatnonzero(is_shown)]
