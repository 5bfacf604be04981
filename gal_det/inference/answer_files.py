"""The files of records that `predict` writes. They are written as the answers come, so memory does
not grow with a video's length."""

import json
from collections import ChainMap, Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import cast

from gal_det.data.images.live import Gap
from gal_det.data.records import ClassRecord, DetectionRecord
from gal_det.files import csv_text, write_text
from gal_det.inference.answer_folder import AnswerFolder
from gal_det.inference.lines import Line
from gal_det.inference.query import Prediction
from gal_det.inference.tracking import Recordings
from gal_det.inference.tracks import Moment, Span, Tracks
from gal_det.pipeline.heads.head import ObjectHead

_PLACE = ("file_name", "frame", "time")
_TRACK_COLUMNS = (
    *("file_name", "track_id", "class", "first_time", "last_time", "first_frame", "last_frame"),
    "frames_seen",
)
_CROSSINGS = "crossings.csv"
_CROSSING_COLUMNS = ("file_name", "class", "direction", "count", "line")


class AnswerFiles:
    """Writes `predictions.json`, and `gaps.csv` if a live source was lost for a while."""

    def __init__(self, folder: Path, is_live: bool = False) -> None:
        self.folder = AnswerFolder(folder, is_live)
        self.answers = 0
        self.records = 0

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self.folder.abandon(error) from error

    def _add_rows(self, name: str, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
        self.folder.append(name, csv_text(rows), csv_text([header]))

    def _add_json(self, prediction: Prediction) -> None:
        items = (json.dumps(each, indent=2, ensure_ascii=False) for each in prediction.records)
        text = ",".join(f"\n{item}".replace("\n", "\n  ") for item in items)
        comma = "," if text and self.records else ""
        self.folder.append("predictions.json", comma + text, "[", "\n]\n")

    def _add_tables(self, prediction: Prediction) -> None:
        """Add the answer to the tables, if the task has any."""

    def _end_tables(self) -> set[str]:
        """Complete the tables, and name those that were written in another way."""
        return {"predictions.csv"}  # a table's model writes its own

    def add(self, prediction: Prediction) -> None:
        with self._writing():
            self._add_json(prediction)
            self._add_tables(prediction)
            self.folder.settle()
        self.answers += 1
        self.records += len(prediction.records)

    def add_gap(self, gap: Gap) -> None:
        with self._writing():
            self._add_rows("gaps.csv", ("file_name", "first_time", "last_time", "cause"), [gap])

    def close(self) -> None:
        if self.folder.is_written:
            with self._writing():
                self.folder.finish(self._end_tables())


class ClassFiles(AnswerFiles):
    def _add_tables(self, prediction: Prediction) -> None:
        records = cast(list[ClassRecord], prediction.records)
        rows = ([*prediction[:3], each["category"], round(each["score"], 4)] for each in records)
        self._add_rows("predictions.csv", [*_PLACE, "class", "score"], rows)


def _count_columns(names: Sequence[str]) -> list[str]:
    """Return the header of the counts. A class is renamed if another column has its name."""
    header = list(_PLACE)
    for name in names:
        title = name
        while title in header or (title != name and title in names):
            title += " (class)"
        header.append(title)
    return header


class DetectionFiles(AnswerFiles):
    """Also writes a row for each object, one for each image, and what tracking gives."""

    def __init__(
        self,
        folder: Path,
        is_live: bool,
        class_names: Sequence[str],
        *,
        heads: Sequence[ObjectHead] = (),
        is_tracked: bool = False,
        lines: Sequence[Line] = (),
    ) -> None:
        super().__init__(folder, is_live)
        self._names, self._lines, self._is_tracked = class_names, lines, is_tracked
        self._count_columns = _count_columns(class_names)
        self._extras = [name for head in heads for name in head.columns] + ["track_id"] * is_tracked
        self._heads = heads
        self._recordings = Recordings()
        self._tracks: list[Tracks] = []  # of each recording

    def _add_tables(self, prediction: Prediction) -> None:
        records = cast(list[DetectionRecord], prediction.records)
        header = [*_PLACE, "class", "score", "x", "y", "width", "height", *self._extras]
        self._add_rows("predictions.csv", header, (self._row(prediction, x) for x in records))
        counts = Counter(record["category"] for record in records)
        row = [*prediction[:3], *(counts[name] for name in self._names)]
        self._add_rows("counts.csv", self._count_columns, [row])
        if self._is_tracked:
            self._follow(prediction, records)

    def _row(self, prediction: Prediction, record: DetectionRecord) -> list[object]:
        box = (round(value, 2) for value in record["bbox"])
        cells = ChainMap(*(dict(x.cells(record)) for x in self._heads), dict(record))
        extras = map(cells.get, self._extras)
        return [*prediction[:3], record["category"], round(record["score"], 4), *box, *extras]

    def _follow(self, prediction: Prediction, records: Sequence[DetectionRecord]) -> None:
        recordings = self._recordings
        if is_first := recordings.starts_with(prediction.file_name, prediction.frame):
            self._add_tracks(is_over=True)
            self._tracks.append(Tracks(recordings.name))
        frame = recordings.frames - 1 if prediction.frame is None else prediction.frame
        self._tracks[-1].add(Moment(frame, prediction.time), records)
        self._add_tracks(is_over=False)
        has_news = is_first or any("crossings" in record for record in records)
        if self._lines and self.folder.is_live and has_news:
            write_text(
                self.folder.path / _CROSSINGS, csv_text([_CROSSING_COLUMNS, *self._counts()])
            )

    def _add_tracks(self, *, is_over: bool) -> None:
        def row(span: Span) -> list[object]:
            moments = span.first.time, span.last.time, span.first.frame, span.last.frame
            return [tracks.recording, span.key, span.name, *moments, span.classes.total()]

        for tracks in self._tracks[-1:]:
            self._add_rows("tracks.csv", _TRACK_COLUMNS, map(row, tracks.ended(is_over=is_over)))

    def _counts(self) -> Iterator[Sequence[object]]:
        for tracks in self._tracks:
            for line in self._lines:
                for name in self._names:
                    for way in line.directions:
                        count = tracks.crossings[line.name, name, way]
                        yield tracks.recording, name, way, count, line.name

    def _end_tables(self) -> set[str]:
        self._add_tracks(is_over=True)
        if self._lines and self.folder.is_live:
            return {_CROSSINGS}
        if self._lines:
            self._add_rows(_CROSSINGS, _CROSSING_COLUMNS, self._counts())
        return set()
