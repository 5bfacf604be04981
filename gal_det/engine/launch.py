"""Starting a run's processes, here or under torchrun, and stopping all when one fails."""

import multiprocessing
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from multiprocessing.connection import wait
from typing import Any
from urllib.parse import urlparse

import torch
import torch.distributed as dist

from gal_det.engine.hardware import choose_device, keep_freed_memory, share_cores
from gal_det.engine.signals import on_stop_signal
from gal_det.engine.world import World
from gal_det.errors import RankError, StoppedError, UserError

Work = Callable[[World], object]

_PATIENCE = timedelta(minutes=60)  # others wait while one rank scores or writes
_FAILURE = "failure"


@dataclass(frozen=True)
class Cluster:
    processes: int = 1  # on each machine
    machines: int = 1
    machine: int = 0
    url: str = "auto"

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


def _join(device: torch.device, local_size: int, **place: Any) -> World:
    share_cores(local_size)
    if device.type == "cuda":
        torch.cuda.set_device(device)
        dist.init_process_group("nccl", timeout=_PATIENCE, device_id=device, **place)
        group = dist.new_group(backend="gloo", timeout=_PATIENCE)
    else:
        dist.init_process_group("gloo", timeout=_PATIENCE, **place)
        group = None
    return World(device, dist.get_rank(), dist.get_world_size(), group)


def end_with_parent() -> None:
    """A process whose parent is killed must not go on writing into the run's folder."""

    def watch(sentinel: int) -> None:
        wait([sentinel])
        os._exit(1)

    if parent := multiprocessing.parent_process():
        threading.Thread(target=watch, args=(parent.sentinel,), daemon=True).start()


def _rank(work: Work, cluster: Cluster, address: tuple[str, int], device: str, local: int) -> None:
    end_with_parent()
    keep_freed_memory()
    rank = cluster.machine * cluster.processes + local
    store = dist.TCPStore(*address, is_master=False, timeout=_PATIENCE)
    status = 0
    try:
        world = _join(
            choose_device(device, local, cluster.processes),
            cluster.processes,
            store=dist.PrefixStore("ranks", store),
            rank=rank,
            world_size=cluster.machines * cluster.processes,
        )
        work(world)
        world.add_up([0])  # nobody leaves while another still listens
    except BaseException as error:
        if isinstance(error, StoppedError | KeyboardInterrupt):
            failure = f"stopped:{error.args[0] if error.args else signal.SIGINT.value}"
        elif isinstance(error, UserError):
            failure = f"user:{error}"
        else:
            failure = f"crash:Rank {rank} failed:\n{traceback.format_exc()}"
        # Only the first counts: the others fail because this one has gone.
        with suppress(RuntimeError):
            store.compare_set(_FAILURE, "", failure)
        status = 1
    sys.stdout.flush()
    os._exit(status)  # tearing the process group down can hang once a peer has gone


def _supervise(children: list[Any], store: dist.TCPStore, first_rank: int) -> str | None:
    """Waits until every child is done, or any rank anywhere fails; gives that failure."""
    while True:
        running = [child.sentinel for child in children if child.exitcode is None]
        try:
            for local, child in enumerate(children):
                if child.exitcode and child.exitcode < 0:
                    name = signal.Signals(-child.exitcode).name
                    store.set(_FAILURE, f"crash:Rank {first_rank + local} was killed by {name}.")
            if store.check([_FAILURE]):
                return store.get(_FAILURE).decode()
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


def launch(work: Work, cluster: Cluster, device: str) -> None:
    """Calls `work` in each process. With several, it must be picklable."""
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 and "LOCAL_RANK" in os.environ:  # torchrun
        if cluster.processes * cluster.machines > 1:
            raise UserError("torchrun starts the processes itself: leave out --num-gpus.")
        local_size = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
        world = _join(choose_device(device, int(os.environ["LOCAL_RANK"]), local_size), local_size)
        work(world)
        world.add_up([0])
        dist.destroy_process_group()
        return
    chosen = choose_device(device, 0, cluster.processes)
    if cluster.processes * cluster.machines == 1:
        if chosen.type == "cuda":
            torch.cuda.set_device(chosen)
        work(World(chosen))
        return

    host, port = cluster.address()
    try:
        store = dist.TCPStore(
            host,
            port,
            is_master=cluster.machine == 0,
            timeout=timedelta(minutes=15),
            wait_for_workers=False,
        )
    except RuntimeError as error:
        cause = str(error).splitlines()[0]
        raise UserError(f"Cannot meet at --dist-url {cluster.url}: {cause}") from error
    context = multiprocessing.get_context("spawn")
    children = [
        context.Process(target=_rank, args=(work, cluster, (host, store.port), device, local))
        for local in range(cluster.processes)
    ]

    def pass_on(number: int) -> None:
        for child in children:
            if child.pid and child.exitcode is None:
                os.kill(child.pid, number)

    try:
        with on_stop_signal(pass_on):
            for child in children:
                child.start()
            failure = _supervise(children, store, cluster.machine * cluster.processes)
    finally:
        for child in children:
            if child.pid:
                child.kill()
                child.join()
    with suppress(RuntimeError):  # the store ends with machine 0, so let the others read it first
        store.add("machines done", 1)
        deadline = time.monotonic() + 10 * (cluster.machine == 0)
        while store.add("machines done", 0) < cluster.machines and time.monotonic() < deadline:
            time.sleep(0.1)
    if failure:
        kind, _, text = failure.partition(":")
        if kind == "stopped":
            raise StoppedError(int(text))
        raise UserError(text) if kind == "user" else RankError(text)
