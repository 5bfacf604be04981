"""Reading weight files that other projects wrote. No file can run code."""

import argparse
import codecs
import pickle
import warnings
import zipfile
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import IO, Any

import numpy as np
import torch

from gal_det import migrations

# Training checkpoints keep their arguments in a Namespace, which may hold paths.
_HARMLESS: list[Any] = [argparse.Namespace]
for _module in ("pathlib", "pathlib._local"):
    for _pure in (PurePosixPath, PureWindowsPath):
        _names = _pure.__name__, _pure.__name__.removeprefix("Pure")
        _HARMLESS += [(_pure, f"{_module}.{name}") for name in _names]

_NUMPY: Any = np
_ARRAY_PARTS = {
    "_reconstruct": _NUMPY._core.multiarray._reconstruct,
    "_frombuffer": _NUMPY._core.numeric._frombuffer,
    "scalar": _NUMPY._core.multiarray.scalar,
    "ndarray": np.ndarray,
    "dtype": np.dtype,
}
_PLAIN = {("collections", "OrderedDict"): OrderedDict, ("_codecs", "encode"): codecs.encode}


class _ArraysOnly(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> object:
        is_numpy = module.partition(".")[0] == "numpy"
        found = _ARRAY_PARTS.get(name) if is_numpy else _PLAIN.get((module, name))
        if found is None:
            raise pickle.UnpicklingError(f"GLOBAL {module}.{name}")
        return found


_Classes = Mapping[str, Callable[..., object]]  # by their names, since their modules may move


class _Records(_ArraysOnly):
    def __init__(self, file: IO[bytes], classes: _Classes) -> None:
        super().__init__(file)
        self._classes = classes

    def find_class(self, module: str, name: str) -> object:
        return self._classes.get(name) or super().find_class(module, name)


def read_records(path: Path, classes: Iterable[type]) -> Any:
    """Read a pickle of plain values, arrays and these `classes`."""
    by_name = migrations.record_classes({each.__name__: each for each in classes})
    with path.open("rb") as file:
        return _Records(file, by_name).load()


def _pickled_arrays(path: Path) -> dict[str, torch.Tensor]:
    """Read Detectron2's `.pkl` files, some of which Python 2 wrote."""
    with path.open("rb") as file:
        content = _ArraysOnly(file, encoding="latin1").load()
    content = content.get("model", content.get("blobs", content))
    return {k: torch.tensor(v) for k, v in content.items() if isinstance(v, np.ndarray)}


def _is_torchs(path: Path) -> bool:
    """Tell whether `torch.save` wrote the file. Before it wrote zip files, `torch.save` began with
    a number of its own."""
    with path.open("rb") as file:
        head = file.read(32)
    return head.startswith(b"PK") or torch.serialization.MAGIC_NUMBER.to_bytes(10, "little") in head


def read_any(path: Path) -> Any:
    if path.suffix == ".safetensors":
        from safetensors.torch import load_file

        return load_file(path)
    if path.suffix == ".pkl" and not _is_torchs(path):
        return _pickled_arrays(path)
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():  # torch.load does not look at the checksums
                raise ValueError("a checksum is wrong")
    with torch.serialization.safe_globals(_HARMLESS), warnings.catch_warnings(action="ignore"):
        return torch.load(path, map_location="cpu", weights_only=True)
