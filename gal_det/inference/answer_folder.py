"""The tables in `predict`'s output folder, which are always those of one run, and whole."""

import os
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO

from gal_det import ownership
from gal_det.errors import UserError
from gal_det.files import cut_back, growing, replacing

TABLES = (
    *("predictions.json", "predictions.csv", "counts.csv"),
    *("tracks.csv", "crossings.csv", "gaps.csv"),
)


class AnswerFolder:
    """For a live source, the files are in their places from the first answer on, and whole after
    every `settle`. Else they all take the earlier ones' places at the end, or none does."""

    def __init__(self, path: Path, is_live: bool) -> None:
        self.path, self.is_live = path, is_live
        self._open_files = ExitStack()
        self._files: dict[str, IO[bytes]] = {}
        self._sizes: dict[str, int] = {}  # at which they were last whole
        self._ends: dict[str, bytes] = {}  # that close a file, and are written anew each time
        self._has_failed = False

    def _remove_earlier(self, spared: set[str]) -> None:
        for name in sorted(set(TABLES) - spared):
            if name in ownership.written_in(self.path):
                ownership.discard(self.path / name)

    def _file(self, name: str, start: bytes) -> IO[bytes]:
        if not self._files:
            ownership.give_up_growing(self.path / each for each in TABLES)
            if self.is_live:
                self._remove_earlier(set())
        if name not in self._files:
            opened = (growing if self.is_live else replacing)(self.path / name)
            self._files[name] = self._open_files.enter_context(opened)
            self._files[name].write(start + self._ends[name])
        return self._files[name]

    def append(self, name: str, text: str, start: str = "", end: str = "") -> None:
        """Add text to a file, which begins with `start` and always closes with `end`."""
        self._ends[name] = end.encode()
        file = self._file(name, start.encode(errors="backslashreplace"))
        if end:
            file.seek(-len(self._ends[name]), os.SEEK_END)
        file.write(text.encode(errors="backslashreplace") + self._ends[name])

    def settle(self) -> None:
        for file in self._files.values():
            file.flush()
        self._sizes = {name: file.tell() for name, file in self._files.items()}

    def abandon(self, error: OSError) -> UserError:
        """Undo what a failed write has left, and return the error to raise."""
        self._has_failed = True
        with suppress(OSError, UserError):
            self._open_files.__exit__(type(error), error, None)
        for name in self._files if self.is_live else ():
            with suppress(OSError):
                cut_back(self.path / name, self._sizes.get(name, 0), self._ends[name])
        kept = "The answers so far are kept" if self.is_live else "Earlier tables are intact"
        return UserError(f"Cannot write in {self.path}: {error.strerror}. {kept}.")

    @property
    def is_written(self) -> bool:
        return bool(self._files) and not self._has_failed

    def finish(self, others: set[str]) -> None:
        """Put the files in their places. `others` are tables of this run that it does not hold."""
        self.settle()
        for file in self._files.values():
            os.fsync(file.fileno())
        self._open_files.close()
        self._remove_earlier({*self._files, *others})
