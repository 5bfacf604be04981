"""How much memory is left, and what users are told when there is none."""

import math
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from gal_det.errors import UserError

_TORCHS_WORDS = re.compile(r"out of memory|can't allocate memory|std::bad_alloc|ALLOC_FAILED")
_REMEDY = "Lower the INPUT sizes or TEST.IMS_PER_BATCH, or free some memory."


class NoMemoryError(UserError):
    """The machine's or the device's memory ran out."""


@cache
def _machine_bytes() -> int:
    """Return the machine's memory, or its container's."""
    import psutil

    found = [psutil.virtual_memory().total]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            found.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(found)


def _ulimit() -> float:
    if sys.platform == "win32":
        return math.inf
    import resource

    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((limit for limit in limits if limit > 0), default=math.inf)


def memory_limit() -> float:
    """Return the most bytes that this process can have."""
    return min(_machine_bytes(), _ulimit())


def free_bytes() -> int:
    """Return what this process can still get."""
    import psutil

    used = psutil.Process().memory_info()
    free = psutil.virtual_memory().available, _machine_bytes() - used.rss, _ulimit() - used.vms
    return int(max(min(free), 0))


def peak_bytes() -> int:
    """Return the most memory that this process has had."""
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":
        return True
    return isinstance(error, RuntimeError) and bool(_TORCHS_WORDS.search(str(error)))


def whose_memory(error: BaseException) -> str:
    is_of_device = type(error).__name__ == "OutOfMemoryError" or "CUDA" in str(error)
    return "The device's memory" if is_of_device else "The machine's memory"


@contextmanager
def naming_lack_of_memory(remedy: str = _REMEDY) -> Iterator[None]:
    """Turn any library's failure to allocate into a `NoMemoryError`."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        raise NoMemoryError(f"{whose_memory(error)} ran out. {remedy}") from error
