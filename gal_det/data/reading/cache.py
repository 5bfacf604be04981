"""Folders in the user's cache."""

import logging
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

log = logging.getLogger(__name__)


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gal-det"


def cached(name: str, write: Callable[[Path], None]) -> Path:
    """A folder in the user's cache, written on first use. Several processes may try at once."""
    cache = cache_folder()
    folder = cache / name
    if not folder.exists():
        log.info("Writing the %s data set to %s", name, folder)
        cache.mkdir(parents=True, exist_ok=True)
        partial = Path(tempfile.mkdtemp(dir=cache, prefix="."))
        try:
            write(partial)
            partial.rename(folder)
        except OSError:
            if not folder.exists():
                raise
        finally:
            shutil.rmtree(partial, ignore_errors=True)
    return folder
