"""What a config names as its data, and the splits that are made of that."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Generic, TypeVar

import numpy as np

from gal_det.data.discovery.layout import Data
from gal_det.data.images.boxes import BoxSet
from gal_det.data.splits.identity import Learned

D = TypeVar("D")

SPLITS = ("train", "val", "test")


@dataclass(frozen=True)
class Sources:
    """Names or paths, each optionally followed by `#train`, `#val` or `#test`."""

    train: Sequence[str]
    val: Sequence[str] = ()
    test: Sequence[str] = ()
    val_fraction: float = 0.0
    test_fraction: float = 0.2
    seed: int = 0
    by_content: bool = False  # else a sample's position decides whether it is held out
    ignored: Sequence[str] = ()  # a table's columns that say nothing of a row
    learned: Learned = field(default_factory=Learned)  # by the model already; never held out
    folds: int = 0
    fold: int = 0  # the one that is tested on; 0 trains on all
    by_group: bool = False  # related samples stay on one side
    group: str = ""  # a table's column, or a pattern on file names
    targets: Sequence[str] = ()  # a table's
    labelled: str = "all"  # which classes a merged set is labelled for
    is_added: bool = False  # to a model's classes, so even one set has only its own
    background: Sequence[str] = ()
    categorical: Sequence[str] = ()  # a table's columns that are no ids, whatever they look like
    sets_aside: bool = False
    version: int = 2  # see `DATASETS.VERSION`


@dataclass(frozen=True)
class Splits(Generic[D]):
    """A `BoxSet`, `LabelledImages` or `Table` each. `train` is None where only a test is read."""

    train: D
    val: D | None
    test: D
    held_out: tuple[str, ...] = ()  # which of them were taken from the training set
    fold: tuple[str, np.ndarray] | None = None  # the whole set's digest, and the rows tested on
    folds: np.ndarray | None = None  # each of the whole set's samples' fold
    learned: Learned = field(default_factory=Learned)  # with the training split, once `remembered`
    digest: str = ""  # of the training split, likewise
    doubts: tuple[str, ...] = ()  # of the test score
    label_digests: Mapping[str, str] = field(default_factory=dict)  # by split, once `remembered`
    background: BoxSet | None = None  # until it is shared out among the others


def as_one(parts: Iterable) -> Data:
    """Join parts that are all of one kind."""
    return reduce(lambda a, b: a.join(b), parts)


def by_name(splits: Splits) -> dict[str, Data]:
    return {name: data for name in SPLITS if (data := getattr(splits, name)) is not None}
