"""A small grey picture of every image, from which damage, copies and related images are found."""

import hashlib
import logging
import os
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gal_det.data.images.files import read_image
from gal_det.data.reading.cache import cache_folder
from gal_det.errors import UserError
from gal_det.files import replacing

log = logging.getLogger(__name__)

SIDE = 24
_KEPT = 20_000  # in memory
_LARGE_SET, _LARGE_FOLDER = 2000, 200  # images; such a set's large folders are kept on the disk
_AT_ONCE = 1000  # a pool keeps much for each waiting call


class Thumbnails(NamedTuple):
    pixels: np.ndarray  # (n, SIDE, SIDE) of 0..255, black where the file cannot be read
    is_read: np.ndarray


def _version(file: str) -> int:
    """Return a number that changes when the file does."""
    with suppress(OSError):
        state = os.stat(file)
        facts = os.fsencode(os.path.basename(file)), state.st_size, state.st_mtime_ns, state.st_ino
        return int.from_bytes(hashlib.blake2b(repr(facts).encode(), digest_size=7).digest())
    return 0


def grey(file: str, side: int) -> np.ndarray | None:
    """Return the image at this side, or None if it cannot be read. The readers tell of that."""
    with suppress(UserError, MemoryError):
        return np.asarray(read_image(file, (side, side)).convert("L"))
    return None


@lru_cache(maxsize=_KEPT)
def _remembered(file: str, version: int) -> np.ndarray | None:
    return grey(file, SIDE)


def _decoded(files: Sequence[str]) -> Thumbnails:
    found = Thumbnails(np.zeros((len(files), SIDE, SIDE), np.uint8), np.zeros(len(files), bool))
    with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(os.cpu_count()) as pool:
        for start in range(0, len(files), _AT_ONCE):
            own = files[start : start + _AT_ONCE]
            for row, pixels in enumerate(pool.map(_remembered, own, map(_version, own)), start):
                if pixels is not None:
                    found.pixels[row], found.is_read[row] = pixels, True
    return found


def _through_disk(folder: str, files: Sequence[str]) -> Thumbnails:
    """Decode only those of a folder's files that the user's cache lacks."""
    name = hashlib.sha256(os.fsencode(os.path.abspath(folder))).hexdigest()[:20]
    path = cache_folder() / "thumbnails" / f"{name}.npz"
    known = np.zeros(0, np.int64)
    kept = np.zeros((0, SIDE, SIDE), np.uint8)
    with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), np.load(path) as stored:
        known, kept = stored["versions"], stored["pixels"]
    versions = np.array(list(map(_version, files)), np.int64)
    is_known = np.isin(versions, known)
    new = np.flatnonzero(~is_known)
    if len(new) > _LARGE_SET:
        log.info("Decoding %s images once, to find damaged and related ones", f"{len(new):,}")
    decoded = _decoded([files[row] for row in new.tolist()])
    found = Thumbnails(np.empty((len(files), SIDE, SIDE), np.uint8), is_known.copy())
    found.pixels[is_known] = kept[np.searchsorted(known, versions[is_known])]
    found.pixels[new], found.is_read[new] = decoded
    if decoded.is_read.any():
        every = np.concatenate([known, versions[new][decoded.is_read]])
        order = np.argsort(every)
        pixels = np.concatenate([kept, decoded.pixels[decoded.is_read]])
        with suppress(OSError, UserError), replacing(path, shared=True) as file:
            np.savez(file, versions=every[order], pixels=pixels[order])
    return found


def thumbnails(files: Sequence[str]) -> Thumbnails:
    if len(files) <= _LARGE_SET:
        return _decoded(files)
    by_folder = defaultdict(list)
    for row, file in enumerate(files):
        by_folder[os.path.dirname(file)].append(row)
    found = Thumbnails(np.empty((len(files), SIDE, SIDE), np.uint8), np.empty(len(files), bool))
    scattered = []
    for folder, rows in by_folder.items():
        if len(rows) < _LARGE_FOLDER:
            scattered += rows
            continue
        found.pixels[rows], found.is_read[rows] = _through_disk(folder, [files[x] for x in rows])
    found.pixels[scattered], found.is_read[scattered] = _decoded([files[x] for x in scattered])
    return found
