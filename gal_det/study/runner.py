"""Running a comparison's runs, in parallel, and only those that are not done."""

import logging
import multiprocessing
import signal
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from fvcore.common.config import CfgNode

from gal_det.engine import hardware
from gal_det.engine.folder import FINAL
from gal_det.engine.launch import Cluster, end_with_parent, launch
from gal_det.engine.signals import on_stop_signal
from gal_det.engine.world import World
from gal_det.errors import DivergedError, RankError, StoppedError, UserError
from gal_det.files import write_text
from gal_det.runs.configs import flatten, load_config
from gal_det.runs.starting import open_keys
from gal_det.runs.train import train

log = logging.getLogger(__name__)

DIVERGED = "diverged.txt"
_device = "auto"  # of this worker process


def is_done(cfg: CfgNode) -> bool:
    """Raises if the folder holds a run of other settings, since one table must not mix them."""
    folder = Path(cfg.OUTPUT_DIR)
    if (folder / "config.yaml").exists():
        then, now = flatten(load_config(folder / "config.yaml")), flatten(cfg)
        free = ("OUTPUT_DIR", "MODEL.DEVICE", "MODEL.PIXELS_GIVEN", "COMPARE.", "PLAN.")
        for key in then:
            if then[key] != now[key] and not key.startswith((*free, *open_keys(cfg))):
                raise UserError(
                    f"{folder} was run with {key} {then[key]!r}, not {now[key]!r}. Choose another"
                    " --output."
                )
    return (folder / DIVERGED).exists() or all(
        (folder / n).exists() for n in (FINAL, "results.json")
    )


@contextmanager
def _quiet() -> Iterator[None]:
    """A run logs to its own file only."""
    root = logging.getLogger("gal_det")
    handlers, root.handlers = root.handlers, [logging.NullHandler()]
    root.setLevel(logging.INFO)
    try:
        yield
    finally:
        root.handlers = handlers


def _train(cfg: CfgNode, world: World) -> None:
    with _quiet():
        try:
            train(cfg, world, resume=True, report=False)
        except DivergedError as error:
            if world.is_main:
                write_text(Path(cfg.OUTPUT_DIR, DIVERGED), f"{error}\n")


def _run(cfg: CfgNode, processes: int, device: str | None = None) -> None:
    launch(partial(_train, cfg), Cluster(processes), device or _device)


def _start_worker(devices: Any, jobs: int) -> None:
    global _device
    _device = devices.get()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent passes it on
    end_with_parent()
    hardware.keep_freed_memory()
    hardware.share_cores(jobs)


def run_all(runs: Sequence[tuple[str, CfgNode]], jobs: int | None, processes: int) -> None:
    """`runs` are labelled configs; each takes `processes` devices."""
    waiting = [(label, cfg) for label, cfg in runs if not is_done(cfg)]
    if len(waiting) < len(runs):
        log.info("%d of %d runs are done already", len(runs) - len(waiting), len(runs))
    if not waiting:
        return
    device = hardware.choose_device(waiting[0][1].MODEL.DEVICE, 0, processes)
    on_cpu = device.type == "cpu"
    slots = max(
        (hardware.core_count() if on_cpu else torch.accelerator.device_count()) // processes, 1
    )
    jobs = jobs or min(slots, len(runs))

    def announce(done: int, label: str, cfg: CfgNode) -> None:
        state = "diverged" if Path(cfg.OUTPUT_DIR, DIVERGED).exists() else "done"
        log.info("[%d/%d] %s: %s", done, len(runs), label, state)

    first = len(runs) - len(waiting) + 1
    log.info("Running %d runs, %d at a time", len(waiting), jobs)
    if jobs == 1:
        for done, (label, cfg) in enumerate(waiting, first):
            _run(cfg, processes, str(device))
            announce(done, label, cfg)
        return

    context = multiprocessing.get_context("spawn")
    devices = context.SimpleQueue()
    for job in range(jobs):
        devices.put("cpu" if on_cpu else f"{device.type}:{job % slots * processes}")

    def stop(number: int) -> None:
        raise StoppedError(number)

    others = set(context.active_children())
    with ProcessPoolExecutor(jobs, context, _start_worker, (devices, jobs)) as pool:
        try:
            with on_stop_signal(stop):
                futures = {
                    pool.submit(_run, cfg, processes): (label, cfg) for label, cfg in waiting
                }
                for done, future in enumerate(as_completed(futures), first):
                    future.result()
                    announce(done, *futures[future])
        except BaseException as error:
            pool.shutdown(wait=False, cancel_futures=True)
            _stop_workers(set(context.active_children()) - others)
            if isinstance(error, BrokenProcessPool):
                raise RankError("A run was killed. If memory ran out, use fewer --jobs.") from error
            raise


def _stop_workers(workers: set[Any]) -> None:
    """A worker in training saves on SIGTERM and takes its next run; any other ends."""
    while workers := {worker for worker in workers if worker.is_alive()}:
        for worker in workers:
            worker.terminate()
            worker.join(0.1)
