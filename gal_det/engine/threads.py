"""Leaving cores to other programs while they need them.

PyTorch's threads wait for each other many times a step, so one that has lost its core holds up all.
Shorter spinning does not cure that, since oneDNN has barriers of its own; fewer threads do.
"""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import psutil
import torch

from gal_det.engine.cores import threads_are_chosen

log = logging.getLogger(__name__)

_SECONDS = 2.0  # over which the load is averaged


def _cores() -> list[int]:
    process = psutil.Process()
    if hasattr(process, "cpu_affinity"):
        return process.cpu_affinity()
    return list(range(psutil.cpu_count()))


def _others_seconds(cores: list[int]) -> float:
    """Return CPU time on these cores so far, but for this process's and its workers'."""
    each = psutil.cpu_times(percpu=True)
    seconds = sum(each[i].user + each[i].system + getattr(each[i], "nice", 0) for i in cores)
    own = psutil.Process()
    for process in (own, *own.children()):
        with suppress(psutil.Error):
            seconds -= sum(process.cpu_times()[:4])  # with the children that have ended
    return seconds


class _Threads:
    def __init__(self) -> None:
        self._most = torch.get_num_threads()
        self._cores = _cores()
        self._since = time.monotonic()
        self._seconds = _others_seconds(self._cores)
        self._has_told = False

    def adjust(self) -> None:
        now = time.monotonic()
        if now - self._since < _SECONDS:
            return
        seconds = _others_seconds(self._cores)
        taken = round((seconds - self._seconds) / (now - self._since))
        self._since, self._seconds = now, seconds
        threads = min(max(len(self._cores) - taken, 1), self._most)
        if threads != torch.get_num_threads():
            torch.set_num_threads(threads)
        if threads < self._most and not self._has_told:
            self._has_told = True
            log.info(
                "Other programs are busy, so the threads follow the free cores: now %d of %d. That"
                " changes the rounding; for a run that repeats exactly, set OMP_NUM_THREADS.",
                *(threads, self._most),
            )


def _do_nothing() -> None:
    pass


@contextmanager
def giving_way(wanted: bool) -> Iterator[Callable[[], None]]:
    """Give a function to call between steps. On an idle machine it changes nothing."""
    most = torch.get_num_threads()
    adjust: Callable[[], None] = _do_nothing
    if wanted and most > 1 and not threads_are_chosen():
        with suppress(OSError, IndexError, psutil.Error):  # a sandbox may hide the load
            adjust = _Threads().adjust
    try:
        yield adjust
    finally:
        if torch.get_num_threads() != most:
            torch.set_num_threads(most)
