"""Worker processes that load ahead.

PyTorch's `DataLoader` does not suit a run that must survive them. It reports a killed worker by
raising from a signal handler, in the middle of a step; and it ends workers by SIGTERM, which they
must ignore, since a scheduler sends it to every process before the checkpoint is saved.
"""

import gc
import multiprocessing
import signal
import sys
import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from itertools import cycle
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from multiprocessing.util import Finalize, get_temp_dir
from typing import Any, Generic, TypeVar

import torch

from gal_det.engine.cores import core_count
from gal_det.engine.signals import STOP_SIGNALS, end_with_parent
from gal_det.engine.world import World
from gal_det.errors import RankError, UserError
from gal_det.memory import free_bytes, naming_lack_of_memory

A = TypeVar("A")
B = TypeVar("B")

_AHEAD = 2  # items per worker
_MOST_FOR_GPU, _MOST_FOR_CPU = 8, 2  # workers; on a CPU, the model needs the cores
_WORKER_BYTES = 2 << 30  # for its caches of images, at their usual sizes, and its batches
_FORKS = sys.platform == "linux"
WAKING_SECONDS = (5, 30, 120)  # that each attempt at a fork gets

Failure = UserError | RankError
"""What loading can raise. Both hold only text, so they can be sent to the other ranks."""


def worker_count(asked: int, world: World) -> int:
    """Return the workers that `DATALOADER.NUM_WORKERS` means. With -1, a rank keeps one of its
    cores for itself, and has a worker on each other one for which there is memory."""
    if asked >= 0:
        return asked
    spare_cores = core_count() // world.local_size - 1
    room = free_bytes() // world.local_size // _WORKER_BYTES
    most = _MOST_FOR_CPU if world.device.type == "cpu" else _MOST_FOR_GPU
    return max(min(spare_cores, room, most), 1)


def _attempt(function: Callable[[A], B], item: A) -> B | Failure:
    try:
        with naming_lack_of_memory():
            return function(item)
    except UserError as error:
        return error
    except Exception:
        return RankError(f"Loading a batch failed:\n{traceback.format_exc()}")


def _serve(function: Callable[[A], B], pipe: Connection) -> None:
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    end_with_parent()
    torch.set_num_threads(1)
    pipe.send("awake")
    while True:
        outcome = _attempt(function, pipe.recv())
        if failure := _attempt(pipe.send, outcome):  # say, /dev/shm is full
            pipe.send(failure)


def _started(function: Callable[[A], B]) -> tuple[BaseProcess, Connection]:
    # A spawned rank would spawn its workers too, and so copy the data into each.
    context: Any = multiprocessing.get_context("fork" if _FORKS else None)
    get_temp_dir()  # The worker inherits this folder. It would leave one of its own behind.
    pipe, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(function, theirs), daemon=True)
    gc.freeze()  # else the child may collect an object that waits for our threads
    try:
        process.start()
    finally:
        gc.unfreeze()
    theirs.close()
    return process, pipe


def _forked(function: Callable[[A], B]) -> tuple[BaseProcess, Connection]:
    """Fork until a worker answers. One that inherits another thread's lock waits for it forever,
    as can happen inside Python itself (gh-112275)."""
    for seconds in WAKING_SECONDS:
        process, pipe = _started(function)
        with ExitStack() as undoing:  # also on an interrupt, or Python's exit would wait for it
            undoing.callback(pipe.close)
            undoing.callback(process.join)
            undoing.callback(process.kill)
            if pipe.poll(seconds):
                undoing.pop_all()
                return process, pipe
    raise RankError("No loader worker would start. DATALOADER.NUM_WORKERS 0 loads without any.")


class _Worker(Generic[A, B]):
    """A process, and a thread here that talks to it."""

    def __init__(self, function: Callable[[A], B], on_arrival: Callable[[B], B]) -> None:
        self._process, self._pipe = _forked(function) if _FORKS else _started(function)
        self._kill = Finalize(self, self._process.kill, exitpriority=0)  # also if Python exits
        self._on_arrival = on_arrival
        self._thread = ThreadPoolExecutor(1)
        self._thread.submit(self._pipe.recv)  # its greeting

    def submit(self, item: A) -> Future[B | Failure]:
        return self._thread.submit(self._exchange, item)

    def _exchange(self, item: A) -> B | Failure:
        try:
            self._pipe.send(item)
            outcome = self._pipe.recv()
        except (EOFError, OSError) as error:
            self._process.join(5)
            return self.death() or RankError(f"Lost touch with a loader worker: {error}")
        return outcome if isinstance(outcome, Failure) else _attempt(self._on_arrival, outcome)

    def death(self) -> RankError | None:
        status = self._process.exitcode
        if status is None:
            return None
        how = (
            f"was killed by {signal.Signals(-status).name}" if status < 0 else f"exited ({status})"
        )
        return RankError(
            f"A loader worker {how}. If memory ran out, lower DATALOADER.NUM_WORKERS or CACHE_MB."
        )

    def close(self) -> None:
        self._kill()
        self._thread.shutdown(cancel_futures=True)
        self._process.join()
        self._pipe.close()


def _unchanged(item: B) -> B:
    return item


def _raised(outcome: B | Failure) -> B:
    if isinstance(outcome, Failure):
        raise outcome
    return outcome


def in_workers(
    function: Callable[[A], B],
    items: Iterable[A],
    count: int,
    on_arrival: Callable[[B], B] = _unchanged,
) -> Generator[B, None, None]:
    """Map the function in `count` processes or else in this one. It raises nothing but a `Failure`.
    Close it to end the workers. `on_arrival` runs here, in the background, on what a worker
    sent."""
    if not count:
        yield from (_raised(_attempt(function, item)) for item in items)
        return
    workers: list[_Worker[A, B]] = []
    pending: deque[Future[B | Failure]] = deque()
    try:
        for _ in range(count):
            workers.append(_Worker(function, on_arrival))
        for worker, item in zip(cycle(workers), items, strict=False):
            _raised(worker.death())
            pending.append(worker.submit(item))
            if len(pending) > _AHEAD * count:
                yield _raised(pending.popleft().result())
        while pending:
            yield _raised(pending.popleft().result())
    finally:
        for worker in workers:
            worker.close()
