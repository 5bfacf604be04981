"""What the user sees: log lines and a progress bar."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from logging.handlers import MemoryHandler
from pathlib import Path

from gal_det.errors import printable
from gal_det.ownership import claim_growing

log = logging.getLogger("gal_det")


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
    """Gives a function that starts a log file, which then also gets the lines from before."""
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


@contextmanager
def progress(first: int, total: int, shown: bool) -> Iterator[Callable[[int, str | None], None]]:
    """Gives a function of the steps done and, now and then, a status. On a terminal it moves a
    bar; elsewhere, and in the log file, a status becomes a line every few seconds."""
    from rich.progress import (
        BarColumn,
        MofNCompleteColumn,
        Progress,
        TextColumn,
        TimeRemainingColumn,
    )

    columns = BarColumn(), MofNCompleteColumn(), TextColumn("ETA"), TimeRemainingColumn()
    bar = Progress(
        *columns,
        TextColumn("{task.description}", markup=False),
        refresh_per_second=2,
        transient=True,
        disable=not (shown and sys.stdout.isatty()),
    )
    task = bar.add_task("", total=total, completed=first)
    since, before = time.monotonic(), first  # the last line's time and step

    def advance(done: int, status: str | None) -> None:
        nonlocal since, before
        bar.update(task, completed=done, description=status)
        now = time.monotonic()
        if status and (now - since >= 10 or before == first or done == total):
            eta = timedelta(seconds=round((now - since) / (done - before) * (total - done)))
            since, before = now, done
            log.info(
                "step %d/%d  %s  ETA %s", done, total, status, eta, extra={"replaced_by_bar": True}
            )

    if bar.disable:
        yield advance
    else:
        with bar:
            yield advance
