"""The cores and the allocator of this process. It needs no torch."""

import ctypes
import math
import os
import platform
from contextlib import suppress
from pathlib import Path

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")


def keep_freed_memory() -> None:
    """Have glibc keep freed memory. glibc hands each large tensor back to the system when it is
    freed, and the page faults of getting it again can take longer than the arithmetic. This affects
    the whole process, so only the command line calls it."""
    if platform.libc_ver()[0] == "glibc":
        for option in (_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD):
            ctypes.CDLL(None).mallopt(option, 1 << 30)


def _quota() -> float:
    """Return the cores' worth of time that this process's control group and those above it
    allow."""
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
                if int(time) > 0:
                    found.append(int(time) / int(period))
    return min(found)


def core_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(int(min(cores or 1, _quota())), 1)


def threads_are_chosen() -> bool:
    return any(map(os.environ.get, _THREAD_VARIABLES))


def chosen_threads() -> int:
    """Return the number of threads that the user's environment asks for, or 0."""
    values = (os.environ.get(name, "") for name in _THREAD_VARIABLES)
    return next((int(value) for value in values if value.isdecimal()), 0)
