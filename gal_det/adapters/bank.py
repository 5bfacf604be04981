"""A bank of augmented views, each of which passes through the network's frozen layers only once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from gal_det.adapters.features import Extract, Features, Target, joined, per_sample
from gal_det.adapters.protocol import SEEDS, Batch, Feed
from gal_det.errors import UserError


class _Packed(NamedTuple):
    """A tensor in a byte for each value, with a scale for each channel."""

    values: Tensor
    scales: Tensor

    @classmethod
    def of(cls, x: Tensor) -> "_Packed":
        """Channels are the second axis of (1, C, h, w) maps, and the last of tokens and vectors."""
        x = x.float().cpu()
        scales = x.abs().amax({4: (2, 3), 3: (1,), 2: (1,)}[x.ndim], keepdim=True) / 127 + 1e-30
        return cls((x / scales).round_().to(torch.int8), scales)


class _View(NamedTuple):
    features: list[_Packed]
    shape: tuple[int, ...]  # of its pixels
    target: Target
    objects: int


@dataclass(frozen=True)
class _Place:
    """Of a tensor in a block of bytes."""

    start: int
    dtype: torch.dtype
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    def within(self, block: Tensor) -> Tensor:
        return block[self.start :].view(self.dtype).as_strided(self.shape, self.strides)


def _bytes(x: Tensor) -> int:
    """Rounded up, so that a tensor of any type may follow."""
    return x.nbytes + -x.nbytes % 8


class Bank:
    """A training feed whose samples are drawn from `views` fixed augmentations of each image.

    A view is computed when it is first drawn, and by itself. So it is the same in any batch, on
    any rank and after resuming, and those that find no room in the budget are just computed again.
    Seeds of a later lot name other views, which take the place of those that are kept.
    """

    def __init__(
        self, feed: Feed, extract: Extract, views: int, budget_mb: int, dtype: torch.dtype
    ) -> None:
        self.data, self.groups, self.name = feed.data, feed.groups, feed.name
        self._feed, self._extract, self._views, self._dtype = feed, extract, views, dtype
        # One block, whose pages are taken only when written. Even the smallest tensor that is kept
        # between the large passing ones would stop a piece of the heap from being used again.
        self._block = torch.empty(budget_mb << 20, dtype=torch.int8)
        self._kept: dict[int, _View] = {}  # with places for their tensors
        self._lot = self._used = 0

    def of_first(self, images: int) -> "Bank":
        """With one view of each."""
        bank = Bank(self._feed, self._extract, 1, len(self._block) >> 20, self._dtype)
        bank.data, bank.groups = range(min(images, len(self.data))), None
        return bank

    @property
    def capacity(self) -> float:
        """How many views like those that are kept have room."""
        return len(self._kept) * len(self._block) / max(self._used, 1)

    def _view(self, index: int, seed: int) -> _View:
        if (lot := seed // SEEDS) != self._lot:
            self._lot, self._kept, self._used = lot, {}, 0
        number = (lot * len(self._feed.data) + index) * self._views + seed % self._views
        if number in self._kept:
            return tree_map_only(_Place, lambda at: at.within(self._block), self._kept[number])
        batch = self._feed.load([index], [number])
        packed = list(map(_Packed.of, self._extract(batch.inputs[0])))
        view = _View(packed, batch.inputs[0].shape[1:], per_sample(batch.targets)[0], *batch.counts)
        size = sum(_bytes(x) for x in tree_leaves(view) if isinstance(x, Tensor))
        if self._used + size <= len(self._block):
            self._kept[number] = tree_map_only(Tensor, self._stored, view)
        return view

    def _stored(self, x: Tensor) -> _Place:
        dense = torch.empty_like(x, device="meta")  # in the same order
        place = _Place(self._used, x.dtype, x.shape, dense.stride())
        place.within(self._block).copy_(x)
        self._used += _bytes(x)
        return place

    def load(self, indices: Sequence[int], seeds: Sequence[int] | None) -> Batch:
        views = list(map(self._view, indices, seeds or [0] * len(indices)))
        if len({view.shape for view in views}) > 1:
            raise UserError(
                "DATALOADER.VIEWS needs images of one size. Set INPUT.FRAME WIDTH,HEIGHT."
            )
        tensors = []
        for parts in zip(*(view.features for view in views), strict=True):
            values, scales = (torch.cat(each).to(self._dtype) for each in zip(*parts, strict=True))
            tensors.append(values.mul_(scales))
        features = cast(Tensor, Features(tuple(tensors), (len(views), *views[0].shape)))
        targets = joined([view.target for view in views])
        return Batch((features,), targets, [view.objects for view in views])
