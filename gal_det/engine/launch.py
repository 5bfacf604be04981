"""Starting a run's processes, here or under torchrun, and stopping all when one fails."""

import logging
import multiprocessing
import os
import pickle
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from multiprocessing.connection import wait
from multiprocessing.context import SpawnProcess
from multiprocessing.util import get_temp_dir
from typing import TypeVar, cast
from urllib.parse import urlparse

import cloudpickle
import torch
import torch.distributed as dist

from gal_det.engine.cuda import why_no_cuda
from gal_det.engine.hardware import choose_device, share_cores
from gal_det.engine.ranks import FAILURE, Place, Work, as_error, join, run_rank
from gal_det.engine.signals import on_stop_signal
from gal_det.engine.world import World
from gal_det.errors import UserError
from gal_det.memory import naming_lack_of_memory

log = logging.getLogger(__name__)

T = TypeVar("T")

_LINGER_SECONDS = 10


@dataclass(frozen=True)
class Cluster:
    processes: int = 1  # on each machine
    machines: int = 1
    machine: int = 0
    url: str = "auto"
    patience: timedelta = timedelta(minutes=60)  # others wait while one rank scores or writes

    def __post_init__(self) -> None:
        if min(self.processes, self.machines) < 1 or not 0 <= self.machine < self.machines:
            raise UserError(
                "--num-gpus and --num-machines must be at least 1, and --machine-rank from 0 to one"
                " less than --num-machines."
            )
        if self.machines > 1 and self.url == "auto":
            raise UserError("Several machines need --dist-url tcp://<first machine>:<port>.")

    def address(self) -> tuple[str, int]:
        if self.url == "auto":
            return "127.0.0.1", 0
        url = urlparse(self.url)
        with suppress(ValueError):
            if url.scheme == "tcp" and url.hostname and url.port:
                return url.hostname, url.port
        raise UserError(f"--dist-url must be auto or tcp://<host>:<port>, not {self.url}.")


def _supervise(children: list[SpawnProcess], store: dist.TCPStore, first_rank: int) -> str | None:
    """Wait until every child is done or any rank anywhere fails, and return that failure."""
    while True:
        running = [child.sentinel for child in children if child.exitcode is None]
        try:
            for local, child in enumerate(children):
                if child.exitcode and child.exitcode < 0:
                    name = signal.Signals(-child.exitcode).name
                    store.set(FAILURE, f"crash:Rank {first_rank + local} was killed by {name}.")
            if store.check([FAILURE]):
                return store.get(FAILURE).decode()
        except RuntimeError:
            return (
                "crash:The first machine has gone."
                if any(c.exitcode != 0 for c in children)
                else None
            )
        if any(child.exitcode for child in children):
            return "crash:A process ended before it joined the others."
        if not running:
            return None
        wait(running, timeout=0.2)


def _meet(cluster: Cluster) -> dist.TCPStore:
    try:
        return dist.TCPStore(
            *cluster.address(),
            is_master=cluster.machine == 0,
            timeout=min(cluster.patience, timedelta(minutes=15)),
            wait_for_workers=False,
        )
    except RuntimeError as error:
        cause = str(error).splitlines()[0]
        raise UserError(f"Cannot meet at --dist-url {cluster.url}: {cause}") from error


def _leave(store: dist.TCPStore, cluster: Cluster) -> None:
    """Leave the store. It ends with machine 0, so that machine lets the others read it first."""
    with suppress(RuntimeError):
        store.add("machines done", 1)
        deadline = time.monotonic() + (_LINGER_SECONDS if cluster.machine == 0 else 0)
        while store.add("machines done", 0) < cluster.machines and time.monotonic() < deadline:
            time.sleep(0.1)


def _unpickled(pickled: bytes, *arguments: object) -> object:
    return pickle.loads(pickled)(*arguments)


def portable(function: Callable[..., T]) -> Callable[..., T]:
    """Return a form of the function that can be sent to a new process, even if it is a lambda."""
    try:
        return cast(Callable[..., T], partial(_unpickled, cloudpickle.dumps(function)))
    except (pickle.PicklingError, TypeError) as error:
        raise UserError(
            f"Your functions cannot be sent to other processes: {error}. Have them open what they"
            " use themselves."
        ) from error


def _spawn(work: Work, cluster: Cluster, device: str) -> None:
    work = portable(work)
    store = _meet(cluster)
    context = multiprocessing.get_context("spawn")
    get_temp_dir()  # The ranks inherit this folder. They would leave their own behind.
    children = []
    address = cluster.address()[0], store.port
    first, size = cluster.machine * cluster.processes, cluster.machines * cluster.processes
    for local in range(cluster.processes):
        place = Place(device, local, cluster.processes, cluster.patience)
        arguments = work, place, address, first + local, size
        children.append(context.Process(target=run_rank, args=arguments))

    def pass_on(number: int) -> None:
        for child in children:
            if child.pid and child.exitcode is None:
                os.kill(child.pid, number)

    try:
        with on_stop_signal(pass_on):
            for child in children:
                child.start()
            failure = _supervise(children, store, first)
    finally:
        for child in children:
            if child.pid:
                child.kill()
                child.join()
    _leave(store, cluster)
    if failure:
        raise as_error(failure)


def _under_torchrun(work: Work, cluster: Cluster, device: str) -> None:
    if cluster.processes * cluster.machines > 1:
        raise UserError("torchrun starts the processes itself: leave out --num-gpus.")
    local = int(os.environ["LOCAL_RANK"]), int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    world = join(Place(device, *local, cluster.patience))
    work(world)
    world.add_up([0])
    dist.destroy_process_group()


def _warn_of_cpu(device: str, processes: int) -> None:
    if device != "auto" or choose_device(device).type != "cpu":
        return
    if cause := why_no_cuda():
        log.warning("RUNNING ON THE CPU. %s MODEL.DEVICE cpu silences this.", cause)
    elif processes > 1:
        log.warning("There is no GPU, so %d processes share the CPU.", processes)


def _guarded(work: Work, world: World) -> None:
    with naming_lack_of_memory():
        work(world)


def launch(work: Work, cluster: Cluster, device: str) -> None:
    """Call `work` in each process."""
    work = partial(_guarded, work)
    if os.environ.get("LOCAL_RANK", "0") == "0":
        _warn_of_cpu(device, int(os.environ.get("LOCAL_WORLD_SIZE", cluster.processes)))
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 and "LOCAL_RANK" in os.environ:
        return _under_torchrun(work, cluster, device)
    chosen = choose_device(device, 0, cluster.processes)
    if cluster.processes * cluster.machines > 1:
        return _spawn(work, cluster, device)
    if chosen.type == "cuda":
        torch.cuda.set_device(chosen)
    share_cores(1)
    work(World(chosen))
    return None
