"""Images as arrays: an `.npz` file, or CIFAR's own batches."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from gal_det.data.discovery.layout import Claim
from gal_det.data.discovery.scan import Scan
from gal_det.data.images.labelled import (
    LabelledImages,
    array_keys,
    cifar_files,
    read_arrays,
    read_cifar,
)
from gal_det.data.reading.paths import subfolders


def _arrays(path: Path, split: str, *_: object) -> LabelledImages:
    return read_arrays(path, split)


def _cifar(files: Sequence[Path], *_: object) -> LabelledImages:
    return read_cifar(files)


def claim(scan: Scan) -> Claim | None:
    files = scan.having(".npz")
    if len(files) != 1:
        return None
    return Claim(files, lambda _: {s: partial(_arrays, files[0], s) for s in array_keys(files[0])})


def claim_cifar(scan: Scan) -> Claim | None:
    folders = () if scan.given else (scan.root, *subfolders(scan.root)[:20])
    batches = next(filter(None, map(cifar_files, folders)), None)
    if batches is None:
        return None
    files = [file for own in batches.values() for file in own]
    return Claim(files, lambda _: {split: partial(_cifar, own) for split, own in batches.items()})
