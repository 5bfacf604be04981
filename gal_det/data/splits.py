"""From the names and paths in a config to training, validation and test data."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, reduce
from pathlib import Path
from typing import Any

import numpy as np

from gal_det.data.discover import Layout, discover, resolve
from gal_det.data.problems import Problems, ReadOptions
from gal_det.errors import UserError, some

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sources:
    """Names or paths, each optionally followed by `#train`, `#val` or `#test`."""

    train: Sequence[str]
    val: Sequence[str] = ()
    test: Sequence[str] = ()
    val_fraction: float = 0.0
    test_fraction: float = 0.2
    seed: int = 0


@dataclass(frozen=True)
class Splits:
    """A `BoxSet`, `LabelledImages` or `Table` each; `train` and `val` may be None."""

    train: Any
    val: Any
    test: Any


def _hold_out(data: Any, fraction: float, seed: int, role: str) -> tuple[Any, Any]:
    if len(data) < 2:
        raise UserError(f"One sample cannot be split into training and {role} data. Add more.")
    count = min(max(round(len(data) * fraction), 1), len(data) - 1)
    order = np.random.default_rng(seed).permutation(len(data))
    log.info(
        "No %s split: holding out %d of %d samples at random, with DATASETS.SPLIT_SEED %d",
        *(role, count, len(data), seed),
    )
    return data.subset(np.sort(order[count:])), data.subset(np.sort(order[:count]))


def load_splits(
    sources: Sources, task: str, options: ReadOptions, *, test_only: bool = False
) -> Splits:
    """Splits that are not named come from the training set's own, or else are held out of it.
    A set with only `train` and `val` is tested on `val`."""
    problems = Problems()

    @cache
    def open_layout(name: str) -> Layout:
        layout = discover(resolve(name))
        if layout.task != task:
            raise UserError(
                f"{name} is data for {layout.task} ({layout.format}), but the config's TASK is"
                f" {task}. Use one of the configs in {layout.task}/."
            )
        splits = f", with the splits {some(layout.splits)}" if len(layout.splits) > 1 else ""
        log.info("%s: read as %s%s", name, layout.format, splits)
        return layout

    def parse(entry: str) -> tuple[Layout, str | None]:
        name, _, split = entry.rpartition("#")
        if split not in ("train", "val", "test") or not name or Path(entry).exists():
            return open_layout(entry), None
        if split not in open_layout(name).splits:
            raise UserError(f"{name} has no {split} split, only {some(open_layout(name).splits)}.")
        return open_layout(name), split

    def read(entries: Sequence[str], *preferred: str) -> Any:
        parts = []
        for layout, split in map(parse, entries):
            split = split or next(s for s in (*preferred, *layout.splits) if s in layout.splits)
            parts.append(layout.splits[split](options, problems))
        return reduce(lambda a, b: a.join(b), parts) if parts else None

    def siblings(split: str) -> list[str]:
        whole = [entry for entry in sources.train if parse(entry)[1] is None]
        return [f"{entry}#{split}" for entry in whole if split in parse(entry)[0].splits]

    if not sources.train and not (test_only and sources.test):
        raise UserError("No data set was given. Add --data PATH, or set DATASETS.TRAIN.")
    test_entries, val_entries = sources.test, sources.val
    if not test_entries:
        test_entries = siblings("test") or siblings("val")
        if not val_entries and siblings("test"):
            val_entries = siblings("val")
    test = read(test_entries, "test", "val")
    train = None if test_only and test is not None else read(sources.train, "train")
    val = None if test_only else read(val_entries, "val")
    problems.settle()
    for role, data in (("training", train), ("validation", val), ("test", test)):
        if data is not None and not len(data):
            raise UserError(f"The {role} split is empty.")
    if test is None:
        train, test = _hold_out(train, sources.test_fraction, sources.seed, "test")
    if val is None and sources.val_fraction and not test_only:
        train, val = _hold_out(train, sources.val_fraction, sources.seed, "validation")
    return Splits(train, val, test)
