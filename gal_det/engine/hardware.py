"""Choosing the device and the precision, and tuning the process for them."""

import ctypes
import logging
import math
import os
import platform
from contextlib import suppress
from pathlib import Path

import torch

from gal_det.adapters.precision import has_bfloat16
from gal_det.engine.cuda import check_kernels, why_no_cuda
from gal_det.errors import UserError

log = logging.getLogger(__name__)

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def choose_device(name: str, local_rank: int = 0, local_size: int = 1) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except RuntimeError as error:
        raise UserError(f"MODEL.DEVICE: '{name}' is no device. Use auto, cpu or cuda.") from error
    if device.type == "cpu":
        return device
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    count = (
        torch.accelerator.device_count() if accelerator and accelerator.type == device.type else 0
    )
    first = device.index or 0
    if first + local_size > count:
        raise UserError(
            f"MODEL.DEVICE {name} needs {first + local_size} devices, but PyTorch sees {count}."
            f" {why_no_cuda() or 'Use MODEL.DEVICE cpu, or fewer processes.'}"
        )
    if device.type == "cuda":
        check_kernels(first + local_rank)
    return torch.device(device.type, first + local_rank)


def autocast_dtype(name: str, device: torch.device) -> torch.dtype | None:
    """The type for `SOLVER.AMP.DTYPE`; None is plain float32."""
    if name != "auto":
        return getattr(torch, name)
    if has_bfloat16(device):
        return torch.bfloat16
    if device.type != "cpu":
        return torch.float16
    log.info("This CPU has no bfloat16 instructions: training in float32")
    return None


def keep_freed_memory() -> None:
    """glibc hands each large tensor back to the system when it is freed, and the page faults of
    getting it again can take longer than the arithmetic. This affects the whole process, so only
    the command line calls it."""
    if platform.libc_ver()[0] == "glibc":
        for option in (_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD):
            ctypes.CDLL(None).mallopt(option, 1 << 30)


def _quota() -> float:
    """The cores' worth of time that this process's control group and those above it allow."""
    folders = [_CGROUPS, _CGROUPS / "cpu"]
    with suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                own = Path(path.lstrip("/"))
                folders += [_CGROUPS / controllers / each for each in (own, *own.parents)]
    found = [math.inf]
    for folder in folders:
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # no limit reads "max", or -1
                time, period = " ".join((folder / name).read_text() for name in names).split()
                found += [int(time) / int(period)] * (int(time) > 0)
    return min(found)


def core_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(int(min(cores or 1, _quota())), 1)


def threads_are_chosen() -> bool:
    return bool(os.environ.get("OMP_NUM_THREADS") or os.environ.get("MKL_NUM_THREADS"))


def share_cores(processes: int) -> None:
    """PyTorch counts the machine's cores, and knows of no quota. The user's own number stays."""
    share = max(core_count() // processes, 1)
    if share < torch.get_num_threads() and not threads_are_chosen():
        torch.set_num_threads(share)


def seed_device(seed: int, device: torch.device) -> None:
    torch.default_generator.manual_seed(seed)
    if device.type != "cpu":
        torch.get_device_module(device).manual_seed(seed)


def seed_step(seed: int, step: int, rank: int, device: torch.device) -> None:
    """Dropout follows from the step, so there is no generator state to save."""
    seed_device(hash((seed, step, rank)) % 2**63, device)
