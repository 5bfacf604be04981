"""Running a comparison's runs, in parallel, and only those that are not done."""

import logging
import multiprocessing
import signal
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from functools import partial
from itertools import islice
from multiprocessing.process import BaseProcess
from multiprocessing.queues import SimpleQueue
from pathlib import Path
from typing import NamedTuple

import torch
from fvcore.common.config import CfgNode

from gal_det.adapters.own_model import BuildModel, building_with
from gal_det.checkpoint.needs import open_keys
from gal_det.config.layers import flatten
from gal_det.config.written import load_config
from gal_det.engine import cores, hardware
from gal_det.engine.folder import FINAL
from gal_det.engine.launch import Cluster, launch, portable
from gal_det.engine.signals import end_with_parent, on_stop_signal
from gal_det.engine.world import World
from gal_det.errors import DivergedError, RankError, StoppedError, UserError
from gal_det.files import write_text
from gal_det.runs.setup import RunOptions
from gal_det.runs.train import train
from gal_det.study.reuse import Reuse

log = logging.getLogger(__name__)

DIVERGED = "diverged.txt"
_NO_MODEL = "model_not_kept.txt"
_FOUND_OUT = ("MODEL.PIXELS_GIVEN", "MODEL.REVISION", "DATASETS.SPLIT_BY")
_FREE = ("OUTPUT_DIR", "MODEL.DEVICE", "COMPARE.", "PLAN.", *_FOUND_OUT)
# These two belong to one worker process.
_device = "auto"
_reuse = Reuse()


class Job(NamedTuple):
    label: str
    cfg: CfgNode
    keeps_model: bool = True
    draws: bool = True
    model: BuildModel | None = None  # the user's own

    @property
    def outcome(self) -> str:
        return "diverged" if Path(self.cfg.OUTPUT_DIR, DIVERGED).exists() else "done"


def is_done(cfg: CfgNode) -> bool:
    """Tell whether the run is done. It raises if the folder holds a run of other settings, since
    one table must not mix them."""
    folder = Path(cfg.OUTPUT_DIR)
    if (folder / "config.yaml").exists():
        then = flatten(load_config(folder / "config.yaml"))
        now = flatten(cfg)
        for key in then:
            if then[key] != now[key] and not key.startswith((*_FREE, *open_keys(cfg))):
                raise UserError(
                    f"{folder} was run with {key} {then[key]!r}, not {now[key]!r}. Choose another"
                    " --output."
                )
    has_ended = (folder / FINAL).exists() or (folder / _NO_MODEL).exists()
    return (folder / DIVERGED).exists() or (has_ended and (folder / "results.json").exists())


@contextmanager
def _quiet() -> Iterator[None]:
    """Have a run log to its own file only."""
    root = logging.getLogger("gal_det")
    handlers = root.handlers
    root.handlers = [logging.NullHandler()]
    root.setLevel(logging.INFO)
    try:
        yield
    finally:
        root.handlers = handlers


def _train(job: Job, reuse: Reuse, world: World) -> None:
    note = None if job.keeps_model else (_NO_MODEL, "config.yaml repeats this run.")
    with _quiet(), building_with(job.model):
        try:
            if job.cfg.MODEL.DETECTRON2:
                from gal_det.d2.run import run_on_detectron2

                run_on_detectron2(job.cfg, world, False, True, False)
                note = None
            else:
                options = RunOptions(
                    resume=True,
                    report=False,
                    draws=job.draws,
                    keeps_model=job.keeps_model,
                    keeps_state=False,
                    gives_way=False,  # paired runs must round alike
                    supplies=reuse,
                )
                train(job.cfg, world, options)
        except DivergedError as error:
            note = DIVERGED, str(error)
    if note and world.is_main:
        write_text(Path(job.cfg.OUTPUT_DIR, note[0]), f"{note[1]}\n")


def _run(job: Job, processes: int, device: str | None = None, reuse: Reuse | None = None) -> None:
    reuse = (reuse or _reuse) if processes == 1 else Reuse()  # ranks live for one run
    launch(partial(_train, job, reuse), Cluster(processes), device or _device)


def _start_worker(devices: "SimpleQueue[str]", jobs: int) -> None:
    global _device
    _device = devices.get()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent passes it on
    end_with_parent()
    cores.keep_freed_memory()
    hardware.share_cores(jobs)


def _stop_workers(workers: set[BaseProcess]) -> None:
    """Stop the workers. A worker in training saves on SIGTERM and takes its next run; any other
    ends."""
    while workers := {worker for worker in workers if worker.is_alive()}:
        for worker in workers:
            worker.terminate()
            worker.join(0.1)


def _stop(number: int) -> None:
    raise StoppedError(number)


class Runner:
    """Runs `jobs` runs at once (by default one per core or GPU, but no more than `most`), each on
    `processes` devices. Its workers, and the data that they have read, last until it is closed."""

    def __init__(
        self, device: str, jobs: int | None, processes: int, most: int, reuse: Reuse | None = None
    ) -> None:
        self._device = hardware.choose_device(device, 0, processes)
        on_cpu = self._device.type == "cpu"
        devices = cores.core_count() if on_cpu else torch.accelerator.device_count()
        self._slots = max(devices // processes, 1)
        self._processes = processes
        self.jobs = jobs or min(self._slots, most)
        self._reuse = reuse or Reuse()
        self._pool: ProcessPoolExecutor | None = None
        self._others = set(multiprocessing.active_children())

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown()

    def _submit(self, job: Job) -> Future[None]:
        if self._pool is None:
            context = multiprocessing.get_context("spawn")
            kind = self._device.type
            devices = context.SimpleQueue()
            for number in range(self.jobs):
                first = number % self._slots * self._processes
                devices.put("cpu" if kind == "cpu" else f"{kind}:{first}")
            self._pool = ProcessPoolExecutor(
                self.jobs, context, _start_worker, (devices, self.jobs)
            )
        return self._pool.submit(portable(partial(_run, job, self._processes)))

    def _in_workers(self, waiting: Iterator[Job]) -> Iterator[Job]:
        running: dict[Future[None], Job] = {}
        while True:
            running |= {self._submit(job): job for job in islice(waiting, self.jobs - len(running))}
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                future.result()
                yield running.pop(future)

    def run(self, jobs: Iterable[Job], done: int = 0, total: int | None = None) -> None:
        """Run the jobs. The next job is asked for only when it can start. `done` and `total` are
        for the log."""

        def announce(number: int, job: Job) -> None:
            count = f"[{number}/{total}] " if total else ""
            log.info("%s%s: %s", count, job.label, job.outcome)

        if self.jobs == 1:
            for number, job in enumerate(jobs, done + 1):
                _run(job, self._processes, str(self._device), self._reuse)
                announce(number, job)
            return
        try:
            with on_stop_signal(_stop):
                for number, job in enumerate(self._in_workers(iter(jobs)), done + 1):
                    announce(number, job)
        except BaseException as error:
            if self._pool:
                self._pool.shutdown(wait=False, cancel_futures=True)
            _stop_workers(set(multiprocessing.active_children()) - self._others)
            if isinstance(error, BrokenProcessPool):
                raise RankError("A run was killed. If memory ran out, use fewer --jobs.") from error
            raise

    def finish(self, jobs: Sequence[Job]) -> None:
        """Run those that are not done."""
        waiting = [job for job in jobs if not is_done(job.cfg)]
        done = len(jobs) - len(waiting)
        if done:
            log.info("%d of %d runs are done already", done, len(jobs))
        if waiting:
            log.info("Running %d runs, %d at a time", len(waiting), self.jobs)
            self.run(waiting, done, len(jobs))
