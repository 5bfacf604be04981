"""What the user sees: log lines and a progress bar."""

import logging
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from logging.handlers import MemoryHandler
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from gal_det.engine.eta import Eta, Filling
from gal_det.errors import printable
from gal_det.ownership import claim_growing

if TYPE_CHECKING:
    from rich.progress import Progress

log = logging.getLogger("gal_det")

T = TypeVar("T")

_LINE_SECONDS = 10
_LONGEST_SILENCE_SECONDS = 30  # then a line is written without waiting for the next status


class _Printer(logging.Handler):
    """Looks the stream up each time, since the progress bar swaps it."""

    def emit(self, record: logging.LogRecord) -> None:
        if not (getattr(record, "replaced_by_bar", False) and sys.stdout.isatty()):
            prefix = "Warning: " if record.levelno >= logging.WARNING else ""
            print(prefix + printable(record.getMessage()), flush=True)


class _Escaping(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record))


def log_to_terminal(enabled: bool = True) -> None:
    log.handlers = [_Printer() if enabled else logging.NullHandler()]
    log.setLevel(logging.INFO)
    log.propagate = False


@contextmanager
def deferred_log_file() -> Iterator[Callable[[Path], None]]:
    """Give a function that starts a log file, which then also gets the lines from before."""
    held = MemoryHandler(capacity=1)
    log.addHandler(held)

    def start(path: Path) -> None:
        file = logging.FileHandler(claim_growing(path), encoding="utf-8", errors="backslashreplace")
        file.setFormatter(_Escaping("%(asctime)s %(levelname)s %(message)s", "%F %T"))
        held.setTarget(file)
        held.flush()

    try:
        yield start
    finally:
        log.removeHandler(held)
        if held.target is not None:
            held.target.close()


class Meter:
    """Shows how far a run is. On a terminal it moves a bar; elsewhere, and in the log file, it
    writes a line every few seconds."""

    def __init__(self, first: int, total: int, bar: "Progress", filling: Filling | None) -> None:
        self._total, self._bar = total, bar
        self._task = bar.add_task("", total=total, completed=first, eta="-:--:--")
        self._told_at = time.monotonic()
        self._eta = Eta(first, total, self._told_at, filling)
        self._has_told_status = False

    def __call__(self, done: int, status: str | None) -> None:
        """Take the steps that are done, and now and then a status."""
        now = time.monotonic()
        eta = self._eta.after(done, now)
        self._bar.update(self._task, completed=done, description=status, eta=str(eta))
        silence = now - self._told_at
        is_due = silence >= _LINE_SECONDS or not self._has_told_status or done == self._total
        if (status and is_due) or silence >= _LONGEST_SILENCE_SECONDS:
            self._told_at = now
            self._has_told_status |= bool(status)
            self._eta.mark(done, now)
            parts = f"step {done}/{self._total}", status, f"ETA {eta}"
            log.info("%s", "  ".join(filter(None, parts)), extra={"replaced_by_bar": True})

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Keep the time inside out of the ETA."""
        started = time.monotonic()
        yield
        self._eta.skip(time.monotonic() - started)


@contextmanager
def progress(
    first: int, total: int, shown: bool, filling: Filling | None = None
) -> Iterator[Meter]:
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

    bar = Progress(
        BarColumn(),
        MofNCompleteColumn(),
        TextColumn("ETA {task.fields[eta]}"),
        TextColumn("{task.description}", markup=False),
        refresh_per_second=2,
        transient=True,
        disable=not (shown and sys.stdout.isatty()),
    )
    with nullcontext() if bar.disable else bar:
        yield Meter(first, total, bar, filling)


def telling(
    work: str, items: Iterable[T], total: int, filling: Filling | None = None
) -> Iterator[T]:
    """Give the items, and log every few seconds how far the `work` on them is."""
    told_at = time.monotonic()
    eta = Eta(0, total, told_at, filling)
    for done, item in enumerate(items, 1):
        yield item
        now = time.monotonic()
        if now - told_at >= _LINE_SECONDS and done < total:
            log.info("%s: %d%%, ETA %s", work, 100 * done // total, eta.after(done, now))
            told_at = now
            eta.mark(done, now)
