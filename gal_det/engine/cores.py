"""The cores and the allocator of this process. It needs no torch."""

import ctypes
import os
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")


def keep_freed_memory() -> None:
    """Have glibc keep freed memory. glibc hands each large tensor back to the system when it is
    freed, and the page faults of getting it again can take longer than the arithmetic. This affects
    the whole process, so only the command line calls it."""
    if platform.libc_ver()[0] == "glibc":
        for option in (_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD):
            ctypes.CDLL(None).mallopt(option, 1 << 30)


def core_count() -> int:
    """Return the cores that this process may use, by its affinity and its container's quota."""
    from joblib import cpu_count

    return cpu_count()


def threads_are_chosen() -> bool:
    return any(map(os.environ.get, _THREAD_VARIABLES))


def chosen_threads() -> int:
    """Return the number of threads that the user's environment asks for, or 0."""
    values = (os.environ.get(name, "") for name in _THREAD_VARIABLES)
    return next((int(value) for value in values if value.isdecimal()), 0)
