"""One process among several: joining the others, and telling them how it failed."""

import os
import signal
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from gal_det.engine.cores import keep_freed_memory
from gal_det.engine.hardware import choose_device, share_cores
from gal_det.engine.signals import end_with_parent
from gal_det.engine.world import World
from gal_det.errors import RankError, StoppedError, UserError

Work = Callable[[World], object]

FAILURE = "failure"  # the store's key for the first one, as `kind:text`


@dataclass(frozen=True)
class Place:
    """Of a process on its machine."""

    device: str
    local_rank: int
    local_size: int
    patience: timedelta


def join(place: Place, **meeting: Any) -> World:
    """Join the other ranks. `meeting` is for `init_process_group`, which without it reads the
    environment."""
    device = choose_device(place.device, place.local_rank, place.local_size)
    share_cores(place.local_size)
    group = None
    try:
        if device.type == "cuda":
            torch.cuda.set_device(device)
            dist.init_process_group("nccl", timeout=place.patience, device_id=device, **meeting)
            group = dist.new_group(backend="gloo", timeout=place.patience)
        else:
            dist.init_process_group("gloo", timeout=place.patience, **meeting)
    except RuntimeError as error:
        cause = str(error).strip().partition("\n")[0]
        raise RankError(
            f"The processes cannot reach each other: {cause}\nOn several machines, set both"
            " GLOO_SOCKET_IFNAME and NCCL_SOCKET_IFNAME to the interface that joins them."
        ) from error
    rank = dist.get_rank()
    size = dist.get_world_size()
    return World(device, rank, size, group, place.local_rank, place.local_size)


def _as_text(error: BaseException, rank: int) -> str:
    if isinstance(error, StoppedError | KeyboardInterrupt):
        return f"stopped:{error.args[0] if error.args else signal.SIGINT.value}"
    if isinstance(error, UserError | RankError):
        return f"{'user' if isinstance(error, UserError) else 'crash'}:{error}"
    return f"crash:Rank {rank} failed:\n{traceback.format_exc()}"


def as_error(failure: str) -> Exception:
    kind, _, text = failure.partition(":")
    if kind == "stopped":
        return StoppedError(int(text))
    return UserError(text) if kind == "user" else RankError(text)


def run_rank(work: Work, place: Place, address: tuple[str, int], rank: int, size: int) -> None:
    """Run a process that `launch` started, from its start to its exit."""
    end_with_parent()
    keep_freed_memory()
    store = dist.TCPStore(*address, is_master=False, timeout=place.patience)
    status = 0
    try:
        world = join(place, store=dist.PrefixStore("ranks", store), rank=rank, world_size=size)
        work(world)
        world.add_up([0])  # nobody leaves while another still listens
    except BaseException as error:
        # Only the first counts: the others fail because this one has gone.
        with suppress(RuntimeError):
            store.compare_set(FAILURE, "", _as_text(error, rank))
        status = 1
    sys.stdout.flush()
    os._exit(status)  # tearing the process group down can hang once a peer has gone
