"""A feature cache: each view of an image passes through the frozen layers only once."""

import time
from collections.abc import Iterable, Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from gal_det.adapters.features import Extract, Features, Target, joined, per_sample
from gal_det.adapters.protocol import SEEDS, Batch, Completing, Dataset
from gal_det.errors import UserError
from gal_det.memory import free_bytes

_CHUNK_PIXELS = 500_000  # of the images that go through the network at once, in `fill`
_MOST_OF_FREE_MEMORY = 0.5
_LARGEST_BYTE = 127

# Even the smallest tensor that is kept between the large passing ones would stop a piece of the
# heap from being used again. So features lie in a few blocks, and targets are plain lists.
_PlainTarget = int | tuple[list[int], list[list[float]]]


def _plain(target: Target) -> _PlainTarget:
    return target if isinstance(target, int) else (target[0].tolist(), target[1].tolist())


def _as_tensors(target: _PlainTarget) -> Target:
    if isinstance(target, int):
        return target
    return torch.tensor(target[0], dtype=torch.int64), torch.tensor(target[1]).view(-1, 4)


def _in_bytes(x: Tensor) -> list[Tensor]:
    """Return a byte for each value, and their scales: one for each channel, or for a vector."""
    others = tuple(range(1, max(x.ndim - 1, 2)))
    scales = x.abs().amax(others, keepdim=True) / _LARGEST_BYTE + 1e-30
    return [(x / scales).round_().to(torch.int8), scales]


class _View(NamedTuple):
    blocks: list[Tensor]  # with a row for each view, and the channels last
    row: int
    target: _PlainTarget
    objects: int
    note: object  # of a `Completing` dataset


class FeatureCache:
    """A dataset whose samples are drawn from `views` fixed augmentations of each image, or with 0
    `views` are not augmented. It keeps a byte for each value, unless it `is_exact`.

    A view is computed when it is first drawn, and by itself. So it is the same in any batch, on
    any rank and after resuming, and those that find no room are just computed again. Seeds of a
    later lot name other views, which take the place of those that are kept.
    """

    def __init__(
        self,
        dataset: Dataset,
        extract: Extract,
        views: int,
        budget_mb: int,
        dtype: torch.dtype,
        *,
        is_exact: bool = False,
        images: int | None = None,
    ) -> None:
        """Make an empty cache. With `images`, it serves only the dataset's first ones."""
        self.data = dataset.data if images is None else range(min(images, len(dataset.data)))
        self.groups = dataset.groups if images is None else None
        self.name = dataset.name
        self.computed_views = 0
        self.computing_seconds = 0.0
        self._dataset, self._extract, self._views = dataset, extract, views
        self._budget_mb, self._dtype, self._is_exact = budget_mb, dtype, is_exact
        self._blocks: list[Tensor] = []
        self._shape: tuple[int, ...] = ()  # of a view's pixels
        self._kept: dict[int, _View] = {}
        self._lot = 0
        self._capacity = 0

    @property
    def capacity(self) -> int:
        """Return how many views have room, which is known after the first."""
        return self._capacity

    @property
    def nbytes(self) -> int:
        return sum(block.nbytes for block in self._blocks)

    def clear(self) -> None:
        """Give its memory back. A view that is drawn again is computed again."""
        self._blocks, self._kept = [], {}

    def of_first(self, images: int) -> "FeatureCache":
        """Return a cache with one view of each of the first images."""
        return FeatureCache(
            self._dataset, self._extract, 1, self._budget_mb, self._dtype, images=images
        )

    def fill(self) -> None:
        """Compute the first view of every image now, several at a time."""
        self.load([0], None)
        size = max(_CHUNK_PIXELS // (self._shape[1] * self._shape[2]), 1)
        indices = range(1, len(self.data))
        for start in range(0, len(indices), size):
            chunk = indices[start : start + size]
            self._compute(chunk, [self._number(index, 0) for index in chunk])

    def views_to_compute(self, draws: Iterable[tuple[list[int], list[int]]]) -> list[int]:
        """Return how many views each of these loads, of indices and seeds, would compute."""
        kept = set(self._kept)
        lot = self._lot
        counts = []
        for indices, seeds in draws:
            if seeds[0] // SEEDS != lot:
                kept = set()
                lot = seeds[0] // SEEDS
            new = set(map(self._number, indices, seeds)) - kept
            counts.append(len(new))
            if len(kept) < self.capacity:
                kept |= new
        return counts

    def _number(self, index: int, seed: int) -> int:
        """Return the view's number, which is also the seed of its augmentation."""
        views = max(self._views, 1)
        return (seed // SEEDS * len(self._dataset.data) + index) * views + seed % views

    def _reserve(self, like: list[Tensor]) -> None:
        """Take the room for as many views as there can be, or as the memory holds."""
        room = self._budget_mb << 20
        if not self._is_exact:  # an exact cache has been checked to fit, and must not fall short
            room = min(room, int(_MOST_OF_FREE_MEMORY * free_bytes()))
        self._capacity = room // sum(x[0].nbytes for x in like)
        rows = min(self.capacity, len(self.data) * max(self._views, 1))
        self._blocks = [x.new_empty(rows, *x.shape[1:]) for x in like]

    def _features(self, batch: Batch) -> list[Tensor]:
        """Return the batch's features as they are kept."""
        pixels, *padding = batch.inputs
        self._shape = self._shape or pixels.shape[1:]
        if pixels.shape[1:] != self._shape or any(x is not None for x in padding):
            key = "CACHE_FEATURES" if self._is_exact else "VIEWS"
            raise UserError(
                f"DATALOADER.{key} needs images of one size. Set INPUT.FRAME WIDTH,HEIGHT."
            )
        features = [x.float().cpu() for x in self._extract(pixels)]
        features = [x.movedim(1, -1) if x.ndim == 4 else x for x in features]
        return features if self._is_exact else [part for x in features for part in _in_bytes(x)]

    def _loaded(
        self, indices: Sequence[int], seeds: Sequence[int] | None
    ) -> tuple[Batch, Sequence[object]]:
        if isinstance(self._dataset, Completing):
            return self._dataset.views(indices, seeds)
        return self._dataset.load(indices, seeds), [None] * len(indices)

    def _compute(self, indices: Sequence[int], numbers: Sequence[int]) -> list[_View]:
        started = time.monotonic()
        batch, notes = self._loaded(indices, numbers if self._views else None)
        features = self._features(batch)
        if not self._blocks:
            self._reserve(features)
        targets = map(_plain, per_sample(batch.targets))
        views = [
            _View(features, row, *own)
            for row, own in enumerate(zip(targets, batch.counts, notes, strict=True))
        ]
        views = list(map(self._keep, numbers, views))
        self.computed_views += len(views)
        self.computing_seconds += time.monotonic() - started
        return views

    def _keep(self, number: int, view: _View) -> _View:
        row = len(self._kept)
        if row == len(self._blocks[0]):
            return view
        for block, own in zip(self._blocks, view.blocks, strict=True):
            block[row] = own[view.row]
        self._kept[number] = view._replace(blocks=self._blocks, row=row)
        return self._kept[number]

    def _view(self, index: int, seed: int) -> _View:
        if seed // SEEDS != self._lot:
            self._lot, self._kept = seed // SEEDS, {}
        number = self._number(index, seed)
        return self._kept.get(number) or self._compute([index], [number])[0]

    def _gathered(self, views: list[_View]) -> list[Tensor]:
        if all(view.blocks is self._blocks for view in views):
            rows = torch.tensor([view.row for view in views])
            return [block.index_select(0, rows) for block in self._blocks]
        each = ([block[view.row] for block in view.blocks] for view in views)
        return [torch.stack(rows) for rows in zip(*each, strict=True)]

    def load(self, indices: Sequence[int], seeds: Sequence[int] | None) -> Batch:
        views = list(map(self._view, indices, seeds or [0] * len(indices)))
        tensors = self._gathered(views)
        if not self._is_exact:
            pairs = zip(tensors[::2], tensors[1::2], strict=True)
            tensors = [x.to(self._dtype).mul_(scales.to(self._dtype)) for x, scales in pairs]
        tensors = [x.movedim(-1, 1) if x.ndim == 4 else x for x in tensors]
        features = cast(Tensor, Features(tuple(tensors), (len(views), *self._shape)))
        targets = joined([_as_tensors(view.target) for view in views])
        batch = Batch((features,), targets, [view.objects for view in views])
        if isinstance(self._dataset, Completing):
            return self._dataset.completed(batch, indices, seeds, [view.note for view in views])
        return batch
