"""How much memory is left, and what users are told when there is none."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from gal_det.errors import UserError

_TORCHS_WORDS = re.compile(r"out of memory|can't allocate memory|std::bad_alloc|ALLOC_FAILED")
_REMEDY = "Lower the INPUT sizes or TEST.IMS_PER_BATCH, or free some memory."


class NoMemoryError(UserError):
    """The machine's or the device's memory ran out."""


def free_bytes() -> int:
    """Return what this process can still get, also under `ulimit -v`."""
    import psutil

    free = psutil.virtual_memory().available
    process = psutil.Process()
    if hasattr(process, "rlimit"):
        limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            free = min(free, limit - process.memory_info().vms)
    return max(free, 0)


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
