"""Batches of what a network's frozen layers make of the images, computed once."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, cast, runtime_checkable

import torch
from torch import Tensor, nn

from detr import Targets
from gal_det.adapters.protocol import Batch, Feed
from gal_det.errors import UserError

_CHUNK_PIXELS = 500_000  # of the images that go through the network at once


class Features(NamedTuple):
    """In a batch, in the place of its pixels."""

    tensors: tuple[Tensor, ...]
    shape: tuple[int, ...]  # of those pixels

    def to(self, device: torch.device) -> "Features":
        later = device.type == "cuda"
        return Features(tuple(x.to(device, non_blocking=later) for x in self.tensors), self.shape)


Target = int | tuple[Tensor, Tensor]  # a sample's class, or its labels and boxes
Pixels = Tensor | Features
Extract = Callable[[Tensor], Sequence[Tensor]]


@runtime_checkable
class Caching(Protocol):
    """An adapter whose batches may hold `Features`."""

    def frozen_layers(self, model: nn.Module) -> Extract:
        """From pixels to features, for the model in `eval()`. It raises if nothing is frozen."""


def per_sample(targets: Tensor | Targets) -> list[Target]:
    if isinstance(targets, Tensor):
        return targets.tolist()
    return [(labels[:n], boxes[:n]) for labels, boxes, n in zip(*targets, strict=True)]


def joined(samples: list[Target]) -> Tensor | Targets:
    boxes = [sample for sample in samples if isinstance(sample, tuple)]
    return Targets.pad(*zip(*boxes, strict=True)) if boxes else torch.tensor(samples)


class FeatureFeed:
    """A feed that does not augment, with features for its pixels. They are kept on the CPU."""

    def __init__(self, feed: Feed, extract: Extract, *, training: bool = False) -> None:
        self.data, self.groups, self.name = feed.data, feed.groups, feed.name
        self._stores: list[Tensor] = []
        self._targets: list[Target] = []
        self._counts: list[int] = []
        first = feed.load([0], [0] if training else None).inputs[0]
        self._shape = tuple(first.shape[1:])
        samples, size = range(len(feed.data)), max(_CHUNK_PIXELS // first[0, 0].numel(), 1)
        for start in samples[::size]:
            chunk = samples[start : start + size]
            self._add(feed.load(chunk, [0] * len(chunk) if training else None), extract, chunk)

    def _add(self, batch: Batch, extract: Extract, rows: range) -> None:
        pixels = batch.inputs[0]
        if pixels.shape[1:] != self._shape or any(x is not None for x in batch.inputs[1:]):
            raise UserError(
                "DATALOADER.CACHE_FEATURES needs images of one size. Set INPUT.FRAME WIDTH,HEIGHT."
            )
        found = extract(pixels)
        if not self._stores:
            self._stores = [torch.empty(len(self.data), *x.shape[1:]) for x in found]
        for store, features in zip(self._stores, found, strict=True):
            store[rows.start : rows.stop] = features
        self._others = batch.inputs[1:]
        self._targets += per_sample(batch.targets)
        self._counts += batch.counts

    def load(self, indices: Sequence[int], seeds: Sequence[int] | None) -> Batch:
        rows = torch.tensor(indices)
        tensors = tuple(store.index_select(0, rows) for store in self._stores)
        features = cast(Tensor, Features(tensors, (len(rows), *self._shape)))
        targets = joined([self._targets[index] for index in indices])
        return Batch((features, *self._others), targets, [self._counts[i] for i in indices])
