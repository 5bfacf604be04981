"""Folders and files in the user's cache."""

import hashlib
import logging
import os
import shutil
import socket
import tempfile
from collections.abc import Callable
from pathlib import Path

import psutil

from gal_det.files import replacing

log = logging.getLogger(__name__)


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gal-det"


def _partial_folder(cache: Path) -> Path:
    """Make a new partial folder. Those of this machine's processes that were killed are removed."""
    prefix = f".partial-{hashlib.sha256(socket.gethostname().encode()).hexdigest()[:8]}-"
    for folder in cache.glob(f"{prefix}[0-9]*-*"):
        if not psutil.pid_exists(int(folder.name.split("-")[2])):
            shutil.rmtree(folder, ignore_errors=True)
    return Path(tempfile.mkdtemp(dir=cache, prefix=f"{prefix}{os.getpid()}-"))


def cached(
    name: str, write: Callable[[Path], None], is_good: Callable[[Path], bool] = Path.exists
) -> Path:
    """Return a folder in the user's cache, written anew unless it `is_good`. Several processes may
    try at once."""
    cache = cache_folder()
    folder = cache / name
    if not is_good(folder):
        log.info("Writing the %s data set to %s", name, folder)
        cache.mkdir(parents=True, exist_ok=True)
        partial = _partial_folder(cache)
        try:
            write(partial)
            if not is_good(folder):
                shutil.rmtree(folder, ignore_errors=True)
            partial.rename(folder)
        except OSError:
            if not is_good(folder):
                raise
        finally:
            shutil.rmtree(partial, ignore_errors=True)
    return folder


def cached_image(data: bytes, stem: str) -> str:
    """Return an image that a label file holds, as a file."""
    suffix = ".png" if data.startswith(b"\x89PNG") else ".jpg"
    path = cache_folder() / "embedded" / hashlib.sha256(data).hexdigest()[:20] / (stem + suffix)
    if not path.exists():
        with replacing(path, shared=True) as file:
            file.write(data)
    return str(path)
