"""Which samples make up each step, and loading them.

The samples and their augmentation follow from the seed and the step alone. So a run is the same
with any number of workers or ranks, and resuming it needs only the step.
"""

import math
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch.utils._pytree import tree_map_only

from gal_det.adapters.protocol import SEEDS, Batch, Dataset
from gal_det.engine.workers import in_workers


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
    cache_steps: int = 0  # after so many, the seeds name new cached views; 0 is never
    weights: np.ndarray | None = None  # each sample's weight in the draw, if they differ

    def epoch(self, number: int) -> np.ndarray:
        """Return (steps, batch) indices with every sample `repeats` times in a row. The first few
        fill the last batch up. At most one batch per group mixes groups. With `weights`, an epoch
        has as many samples, of which some come several times."""
        rng = np.random.default_rng([self.seed, 0, number])
        order = rng.permutation(self.samples)
        if self.weights is not None:
            ends = self.weights.cumsum() * self.samples / self.weights.sum()
            order = np.searchsorted(ends[:-1], order + rng.random())
        if self.groups is not None:
            order = order[np.argsort(self.groups[order], kind="stable")]
        steps = steps_per_epoch(self.samples, self.batch, self.repeats)
        return rng.permutation(np.resize(order.repeat(self.repeats), (steps, self.batch)))

    def orders(self, steps: range, parts: int, mine: range) -> Iterator[list[Order]]:
        """Give for each step those of its `parts` that this process runs."""
        bounds = [part * self.batch // parts for part in range(parts + 1)]
        batches = None
        per_epoch = steps_per_epoch(self.samples, self.batch, self.repeats)
        for step in steps:
            number, position = divmod(step, per_epoch)
            if batches is None or position == 0:
                batches = self.epoch(number)
            indices = batches[position].tolist()
            drawn = np.random.default_rng([self.seed, 1, step]).integers(SEEDS, size=self.batch)
            seeds = (drawn + SEEDS * (self.cache_steps and step // self.cache_steps)).tolist()
            spans = (slice(bounds[part], bounds[part + 1]) for part in mine)
            yield [Order(indices[span], seeds[span], span.start) for span in spans]


_Loaded = list[tuple[Order, Batch]]


def _batches(dataset: Dataset, orders: list[Order]) -> _Loaded:
    return [(order, dataset.load(order.indices, order.seeds)) for order in orders]


def _pinned(device: torch.device, loaded: _Loaded) -> _Loaded:
    """Pin the batches' memory, so that their copy to a GPU does not make the step wait."""
    if device.type != "cuda":
        return loaded
    with torch.cuda.device(device):  # a new thread would otherwise open the first GPU
        return tree_map_only(torch.Tensor, torch.Tensor.pin_memory, loaded)


def load(
    dataset: Dataset, orders: Iterable[list[Order]], workers: int, device: torch.device
) -> Generator[list[tuple[Order, Batch]], None, None]:
    """Give the batches of each list of orders, on the device. Close it to end the workers."""
    source = in_workers(partial(_batches, dataset), orders, workers, partial(_pinned, device))
    with closing(source):
        for loaded in source:
            yield [(order, batch.to(device)) for order, batch in loaded]
