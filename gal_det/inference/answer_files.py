"""The files of records that `predict` writes. They are written as the answers come, so memory does
not grow with a video's length."""

import json
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from textwrap import indent
from typing import IO, cast

from gal_det.data.records import ClassRecord, DetectionRecord
from gal_det.errors import UserError
from gal_det.files import csv_text, growing, replacing, write_text
from gal_det.inference.query import Prediction
from gal_det.inference.tracks import Line, Moment, Track, Tracks

_PLACE = ("file_name", "frame", "time")
_TRACK_COLUMNS = (
    *("file_name", "track_id", "class", "first_time", "last_time", "first_frame", "last_frame"),
    "frames_seen",
)
_LIST_END = b"\n]\n"


class AnswerFiles(ExitStack):
    """Writes `predictions.json`. For a live source, the files are whole after every frame. Else
    they take the earlier ones' places at the end."""

    def __init__(self, folder: Path, is_live: bool = False) -> None:
        super().__init__()
        self.folder = folder
        self.answers = 0
        self.records = 0
        self._open = growing if is_live else replacing
        self._files: dict[str, IO[bytes]] = {}

    def _file(self, name: str, start: str) -> IO[bytes]:
        if name not in self._files:
            self._files[name] = self.enter_context(self._open(self.folder / name))
            self._files[name].write(start.encode(errors="backslashreplace"))
        return self._files[name]

    def _add_rows(self, name: str, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
        text = csv_text(rows)
        self._file(name, csv_text([header])).write(text.encode(errors="backslashreplace"))

    def _add_json(self, prediction: Prediction) -> None:
        file = self._file("predictions.json", "[" + _LIST_END.decode())
        items = (json.dumps(each, indent=2, ensure_ascii=False) for each in prediction.records)
        if text := ",\n".join(indent(item, "  ") for item in items):
            before = ",\n" if self.records else "\n"
            file.seek(-len(_LIST_END), os.SEEK_END)
            file.write((before + text).encode(errors="backslashreplace") + _LIST_END)

    def _add_tables(self, prediction: Prediction) -> None:
        """Add the answer to the tables, if the task has any."""

    def add(self, prediction: Prediction) -> None:
        try:
            self._add_json(prediction)
            self._add_tables(prediction)
            for file in self._files.values():
                file.flush()
        except OSError as error:
            raise UserError(f"Cannot write in {self.folder}: {error.strerror}.") from error
        self.answers += 1
        self.records += len(prediction.records)


class ClassFiles(AnswerFiles):
    def _add_tables(self, prediction: Prediction) -> None:
        records = cast(list[ClassRecord], prediction.records)
        rows = ([*prediction[:3], each["category"], round(each["score"], 4)] for each in records)
        self._add_rows("predictions.csv", [*_PLACE, "class", "score"], rows)


class DetectionFiles(AnswerFiles):
    """Also writes a row for each object, one for each image, and what tracking gives."""

    def __init__(
        self,
        folder: Path,
        is_live: bool,
        class_names: Sequence[str],
        *,
        has_masks: bool = False,
        is_tracked: bool = False,
        line: Line | None = None,
    ) -> None:
        super().__init__(folder, is_live)
        self._names, self._line, self._is_tracked = class_names, line, is_tracked
        self._extras = ["area"] * has_masks + ["track_id"] * is_tracked
        self._videos: list[tuple[str | None, Tracks]] = []
        self._is_in_video = False

    def _add_tables(self, prediction: Prediction) -> None:
        records = cast(list[DetectionRecord], prediction.records)
        header = [*_PLACE, "class", "score", "x", "y", "width", "height", *self._extras]
        self._add_rows("predictions.csv", header, (self._row(prediction, x) for x in records))
        counts = Counter(record["category"] for record in records)
        row = [*prediction[:3], *(counts[name] for name in self._names)]
        self._add_rows("counts.csv", [*_PLACE, *self._names], [row])
        if self._is_tracked:
            self._follow(prediction, records)

    def _row(self, prediction: Prediction, record: DetectionRecord) -> list[object]:
        box = (round(value, 2) for value in record["bbox"])
        extras = map(record.get, self._extras)
        return [*prediction[:3], record["category"], round(record["score"], 4), *box, *extras]

    def _follow(self, prediction: Prediction, records: Sequence[DetectionRecord]) -> None:
        is_in_video = prediction.frame is not None
        is_new = prediction.frame == 0 or is_in_video != self._is_in_video or not self._videos
        if is_new:
            self._add_tracks(None)
            name = prediction.file_name
            folder = name and os.path.dirname(name)
            self._videos.append((name if is_in_video else folder, Tracks(self._line)))
        self._is_in_video = is_in_video
        tracks = self._videos[-1][1]
        crossed = tracks.crossings.total()
        moment = Moment(
            self.answers if prediction.frame is None else prediction.frame, prediction.time
        )
        tracks.add(moment, records)
        self._add_tracks(moment)
        if self._line and (is_new or tracks.crossings.total() > crossed):
            self._write_crossings(self._line)

    def _add_tracks(self, now: Moment | None) -> None:
        def row(track: Track) -> list[object]:
            first, last = track.first, track.last
            span = first.time, last.time, first.frame, last.frame
            return [name, track.key, track.name, *span, track.classes.total()]

        if self._videos:
            name, tracks = self._videos[-1]
            self._add_rows("tracks.csv", _TRACK_COLUMNS, map(row, tracks.ended(now)))

    def _write_crossings(self, line: Line) -> None:
        rows: list[Sequence[object]] = [("file_name", "class", "direction", "count")]
        for video, tracks in self._videos:
            for name in self._names:
                rows += [(video, name, way, tracks.crossings[name, way]) for way in line.directions]
        write_text(self.folder / "crossings.csv", csv_text(rows))

    def close(self) -> None:
        try:
            self._add_tracks(None)
        finally:
            super().close()
