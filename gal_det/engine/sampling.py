"""Which samples make up each step, and loading them.

The samples and their augmentation follow from the seed and the step alone. So a run is the same
with any number of workers or ranks, and resuming it needs only the step.
"""

import math
import multiprocessing
import signal
import sys
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset

from gal_det.adapters.protocol import Batch, Feed
from gal_det.engine.signals import STOP_SIGNALS
from gal_det.errors import UserError


class Order(NamedTuple):
    """The samples of one forward pass."""

    indices: list[int]
    seeds: list[int] | None = None
    offset: int = 0  # of the first one in its step's whole batch


def steps_per_epoch(samples: int, batch: int, repeats: int = 1) -> int:
    return math.ceil(samples * repeats / batch)


@dataclass(frozen=True)
class Sampler:
    samples: int
    batch: int
    seed: int
    groups: np.ndarray | None = None
    repeats: int = 1

    def epoch(self, number: int) -> np.ndarray:
        """(steps, batch) indices with every sample `repeats` times in a row; the first few fill the
        last batch up. At most one batch per group mixes groups."""
        rng = np.random.default_rng([self.seed, 0, number])
        order = rng.permutation(self.samples)
        if self.groups is not None:
            order = order[np.argsort(self.groups[order], kind="stable")]
        steps = steps_per_epoch(self.samples, self.batch, self.repeats)
        return rng.permutation(np.resize(order.repeat(self.repeats), (steps, self.batch)))

    def orders(self, steps: range, parts: int, mine: range) -> Iterator[list[Order]]:
        """For each step, those of its `parts` that this process runs."""
        bounds = [part * self.batch // parts for part in range(parts + 1)]
        batches, per_epoch = None, steps_per_epoch(self.samples, self.batch, self.repeats)
        for step in steps:
            number, position = divmod(step, per_epoch)
            if batches is None or position == 0:
                batches = self.epoch(number)
            indices = batches[position].tolist()
            seeds = (
                np.random.default_rng([self.seed, 1, step])
                .integers(2**31, size=self.batch)
                .tolist()
            )
            spans = (slice(bounds[part], bounds[part + 1]) for part in mine)
            yield [Order(indices[span], seeds[span], span.start) for span in spans]


@dataclass
class _Loading(Dataset[Any]):
    feed: Feed

    def __getitem__(self, orders: Sequence[Order]) -> list[tuple[Order, Batch]] | UserError:
        try:
            return [(order, self.feed.load(order.indices, order.seeds)) for order in orders]
        except UserError as error:  # raised in a worker, it would arrive wrapped in a traceback
            return error


def _start_worker(_: int) -> None:
    """A terminal or a scheduler signals every process; the trainer decides when workers stop."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def _unchanged(item: Any) -> Any:
    return item


def load(
    feed: Feed, orders: Iterable[list[Order]], workers: int, device: torch.device
) -> Generator[list[tuple[Order, Batch]], None, None]:
    """The batches of each list of orders, on the device. Close it to end the workers."""
    source = _Loading(feed)
    loaded: Iterator[Any] = map(source.__getitem__, orders)
    if workers:
        # A spawned rank would spawn its workers too, and so copy the data into each.
        context = multiprocessing.get_context("fork") if sys.platform == "linux" else None
        loaded = iter(
            DataLoader(
                source,
                batch_size=None,
                sampler=orders,
                num_workers=workers,
                collate_fn=_unchanged,
                pin_memory=device.type == "cuda",
                worker_init_fn=_start_worker,
                multiprocessing_context=context,
                generator=torch.Generator(),
            )
        )
    try:
        for item in loaded:
            if isinstance(item, UserError):
                raise item
            yield [(order, batch.to(device)) for order, batch in item]
    finally:
        del loaded
