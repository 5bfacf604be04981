"""Images with one class each: class folders, `.npz` arrays and CIFAR's own files."""

import os
import pickle
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from gal_det.data.images.decoding import as_eight_bits
from gal_det.data.images.files import is_image, pack_paths, read_image
from gal_det.data.images.inspection import inspect_images
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.reading import limits
from gal_det.data.reading.paths import split_named, subfolders, walk
from gal_det.data.reading.text import Document, clean_name, read_text
from gal_det.data.splits.group_ids import groups_at, joined_groups
from gal_det.errors import UserError, some
from gal_det.ownership import RECORD
from gal_det.pipeline.preprocessing import Levels


@dataclass(frozen=True)
class LabelledImages:
    items: np.ndarray  # (N, H, W, 3) uint8 or uint16 pixels, or (N,) paths: see `pack_paths`
    labels: np.ndarray  # (N,) indices into `class_names`
    class_names: list[str]
    levels: Levels | None = None  # for images of more than 8 bits
    group_ids: np.ndarray | None = None  # (N,) equal for related images, once they are grouped

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def in_memory(self) -> bool:
        return self.items.ndim > 1

    def name(self, index: int) -> str:
        return f"image {index}" if self.in_memory else os.fsdecode(self.items[index])

    def image(self, index: int) -> Image.Image:
        if not self.in_memory:
            return read_image(self.name(index), levels=self.levels)
        pixels = self.items[index]
        return Image.fromarray(
            pixels if pixels.dtype == np.uint8 else as_eight_bits(pixels, self.levels)
        )

    def subset(self, indices: np.ndarray) -> "LabelledImages":
        groups = groups_at(self.group_ids, indices)
        return replace(
            self, items=self.items[indices], labels=self.labels[indices], group_ids=groups
        )

    def with_classes(self, names: Sequence[str]) -> "LabelledImages":
        """Relabel the set, by name, to these classes followed by any others it has."""
        position = {name: i for i, name in enumerate(dict.fromkeys([*names, *self.class_names]))}
        relabel = np.array([position[name] for name in self.class_names])
        return replace(self, labels=relabel[self.labels], class_names=list(position))

    def join(self, other: "LabelledImages") -> "LabelledImages":
        if self.items.shape[1:] != other.items.shape[1:]:
            raise UserError("Only data sets of image files, or arrays of one size, can be joined.")
        other = other.with_classes(self.class_names)
        items = np.concatenate([self.items, other.items])
        labels = np.concatenate([self.labels, other.labels])
        groups = joined_groups(self.group_ids, other.group_ids)
        return replace(other, items=items, labels=labels, group_ids=groups)


def read_folders(folder: Path, options: ReadOptions, problems: Problems) -> LabelledImages:
    """Read one subfolder per class."""
    files: list[str] = []
    labels: list[int] = []
    names: list[str] = []
    for child in subfolders(folder):
        found = list(filter(is_image, walk(child)))
        if not found:
            if not any(child.rglob(RECORD)):  # else it is our output
                problems.warn("Folders without images are no classes", child)
            continue
        files += found
        labels += [len(names)] * len(found)
        names.append(clean_name(child.name))
    for stray in sorted(filter(is_image, os.listdir(folder))):
        problems.warn("Images outside any class folder are left out", folder / stray)
        problems.left_out.add(os.path.join(folder, stray))
    return from_files(files, labels, names, options, problems)


def from_files(
    files: list[str], labels: list[int], names: list[str], options: ReadOptions, problems: Problems
) -> LabelledImages:
    """Make a set without the images that cannot be read."""
    headers = inspect_images(files, options, problems)
    data = LabelledImages(pack_paths(files), np.array(labels, dtype=np.int64), names)
    return data.subset(np.array([i for i in range(len(files)) if headers.get(i, True)], dtype=int))


def _open_arrays(path: Path) -> np.lib.npyio.NpzFile:
    limits.check_size(path, limits.LARGE_FILE_BYTES)
    if not zipfile.is_zipfile(path):
        raise UserError(f"{path} is not an .npz archive, or is cut short. Save it with np.savez.")
    return np.load(path, allow_pickle=False)


def array_keys(path: Path) -> dict[str, tuple[str, str]]:
    """Return for each split the names of its images and its labels."""
    with _open_arrays(path) as archive:
        keys = list(archive)
    splits: dict[str, dict[str, str]] = {}
    for key in keys:
        words = set(key.lower().split("_"))
        for kind, marks in (
            ("images", {"images", "x", "data"}),
            ("labels", {"labels", "y", "targets"}),
        ):
            if words & marks:
                splits.setdefault(split_named(key) or "train", {})[kind] = key
    if not splits or any(len(pair) < 2 for pair in splits.values()):
        raise UserError(
            f"{path} holds {some(keys, 8)}, but needs train_images and train_labels, and may have"
            " the same for val and test, and class_names."
        )
    return {split: (pair["images"], pair["labels"]) for split, pair in splits.items()}


def as_pixels(images: np.ndarray, where: str, *, deep: bool = False) -> np.ndarray:
    """Convert (N, H, W[, C]) or (N, C, H, W) images, in 0..255, 0..1 or 16 bits, as (N, H, W, 3)
    uint8. With `deep`, 16 bits stay."""
    if images.ndim == 3:
        images = images[..., None]
    elif images.ndim == 4 and images.shape[3] not in (1, 3, 4):
        images = images.transpose(0, 2, 3, 1)
    if images.ndim != 4 or images.shape[3] not in (1, 3, 4) or not images.size:
        raise UserError(
            f"{where} has the shape {images.shape}; images are (N, H, W, 3) or (N, H, W)."
        )
    if images.dtype != np.uint8 and not (deep and images.dtype == np.uint16 and images.max() > 255):
        if images.dtype.kind not in "biuf":
            raise UserError(f"{where} holds {images.dtype}, not numbers.")
        low = float(images.min())
        high = float(images.max())
        top = 1 if high <= 1 else 65535 if images.dtype == np.uint16 and high > 255 else 255
        if not 0 <= low <= high <= top:
            raise UserError(
                f"{where} runs from {low:g} to {high:g}; save pixels as 0..255 or 0..1."
            )
        images = (images.astype(np.float32) * (255 / top)).round().astype(np.uint8)
    return np.ascontiguousarray(
        images.repeat(3, axis=3) if images.shape[3] == 1 else images[..., :3]
    )


def _labelled(images: np.ndarray, labels: np.ndarray, names: Any, where: str) -> LabelledImages:
    if labels.ndim == 2:
        labels = labels[:, 0] if labels.shape[1] == 1 else labels.argmax(axis=1)
    if labels.ndim != 1 or len(labels) != len(images):
        raise UserError(f"{where}: {len(images)} images have labels of the shape {labels.shape}.")
    if labels.dtype.kind in "US":
        names, labels = np.unique(labels.astype(str), return_inverse=True)
    elif (labels.astype(float) % 1 != 0).any() or labels.min() < 0:
        raise UserError(f"{where}: labels must be class names, or whole numbers from 0.")
    elif names is None:
        names, labels = np.unique(labels.astype(np.int64), return_inverse=True)
    elif labels.max() >= len(names):
        raise UserError(f"{where}: there is a label {labels.max()}, but only {len(names)} names.")
    names = [clean_name(name) for name in np.asarray(names).astype(str)]
    return LabelledImages(images, labels.astype(np.int64), names)


def read_arrays(path: Path, split: str) -> LabelledImages:
    images, labels = array_keys(path)[split]
    try:
        with _open_arrays(path) as archive:
            arrays = archive[images], archive[labels], archive.get("class_names")
    except (ValueError, OSError, MemoryError, zipfile.BadZipFile) as error:
        raise UserError(f"Cannot read {path}: {error}. Save plain arrays with np.savez.") from error
    pixels = as_pixels(arrays[0], f"{path}: {images}", deep=True)
    return _labelled(pixels, arrays[1], arrays[2], str(path))


def unlabelled_arrays(path: Path, levels: Levels | None = None) -> np.ndarray:
    """Return the images to predict on: an archive's only array, or else its test split's."""
    with _open_arrays(path) as archive:
        if len(archive) == 1:
            pixels = as_pixels(archive[next(iter(archive))], str(path), deep=True)
        else:
            split = next(s for s in ("test", "val", "train") if s in array_keys(path))
            pixels = read_arrays(path, split).items
    return pixels if pixels.dtype == np.uint8 else as_eight_bits(pixels, levels)


class _ArrayUnpickler(pickle.Unpickler):
    """CIFAR's Python files are pickles. Only arrays and plain values are let through."""

    def find_class(self, module: str, name: str) -> object:
        arrays = ("ndarray", "dtype", "_reconstruct", "_frombuffer", "scalar")
        homes = ("numpy", "numpy._core.multiarray", "numpy._core.numeric")
        module = module.replace("numpy.core", "numpy._core")
        if (module in homes and name in arrays) or (module, name) == ("_codecs", "encode"):
            return super().find_class(module, name)
        raise pickle.UnpicklingError(f"it holds a {module}.{name}, not only arrays")


def cifar_files(folder: Path) -> dict[str, list[Path]]:
    """Return for each split the batch files of CIFAR-10 or CIFAR-100 in a folder; empty if it is
    neither."""
    files = {file.name.removesuffix(".bin"): file for file in folder.iterdir() if file.is_file()}
    if batches := [files[name] for name in sorted(files) if name.startswith("data_batch_")]:
        return {"train": batches} | (
            {"test": [files["test_batch"]]} if "test_batch" in files else {}
        )
    return {s: [files[s]] for s in ("train", "test")} if {"train", "test"} <= set(files) else {}


def _unpickle(path: Path) -> Document:
    limits.check_size(path, limits.LARGE_FILE_BYTES)
    with path.open("rb") as file:
        found = _ArrayUnpickler(file, encoding="latin1").load()
    return {key.decode() if isinstance(key, bytes) else key: value for key, value in found.items()}


def read_cifar(files: Sequence[Path]) -> LabelledImages:
    """Read the Python or the binary version; of CIFAR-100, the fine labels."""
    path, names = files[0], None
    pixels, labels = [], []
    try:
        for path in files:
            if path.suffix == ".bin":
                before = 2 if path.stem in ("train", "test") else 1
                rows = np.fromfile(path, dtype=np.uint8).reshape(-1, before + 3072)
                batch = {"data": rows[:, before:], "labels": rows[:, before - 1]}
            else:
                batch = _unpickle(path)
            pixels.append(np.asarray(batch["data"], dtype=np.uint8).reshape(-1, 3, 32, 32))
            labels.append(batch["fine_labels"] if "fine_labels" in batch else batch["labels"])
        for name in ("batches.meta", "meta", "batches.meta.txt", "fine_label_names.txt"):
            if (path := files[0].with_name(name)).is_file():
                meta = (
                    {"label_names": read_text(path).split()} if "txt" in name else _unpickle(path)
                )
                names = meta.get("fine_label_names") or meta["label_names"]
    except (pickle.UnpicklingError, EOFError, KeyError, ValueError, AttributeError) as error:
        raise UserError(
            f"{path} is not a CIFAR file ({error}). Unpack the archive again."
        ) from error
    images = as_pixels(np.concatenate(pixels), str(files[0]))
    return _labelled(images, np.concatenate(labels), names, str(files[0].parent))
