"""What a call of GAL did."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from gal_det.gal.remainder import Point, count_lower_rows


@dataclass(eq=False)
class Stats(Mapping[str, Tensor]):
    """Detached scalar tensors, as attributes or by key. Some are computed only when read."""

    remainder: Tensor  # r of the adjusted step (Eq. 8), whatever the objective
    accepted: Tensor  # whether the model received g
    _start: Point
    _end: Point
    _direction: Tensor
    _plain_end: Callable[[], Point]

    _KEYS = ("remainder", "cosine", "accepted", "improved")

    @cached_property
    def cosine(self) -> Tensor:
        """Return the mean cosine between v and ∇, over the rows that were adjusted."""
        gradient = self._start.gradient
        lengths = gradient.norm(dim=-1) * self._direction.norm(dim=-1)
        cosines = (gradient * self._direction).sum(-1) / lengths.where(lengths > 0, 1)
        return cosines.sum() / (lengths > 0).sum().clamp(min=1)

    @cached_property
    def improved(self) -> Tensor:
        """Return how many rows have a lower tentative loss with g than with ∇."""
        return count_lower_rows(self._end, self._plain_end())

    @property
    def rows(self) -> int:
        return len(self._direction)

    def __getitem__(self, key: str) -> Tensor:
        if key not in self._KEYS:
            raise KeyError(key)
        return getattr(self, key)

    def __iter__(self) -> Iterator[str]:
        return iter(self._KEYS)

    def __len__(self) -> int:
        return len(self._KEYS)

    def __repr__(self) -> str:
        return f"Stats({', '.join(f'{key}={value.item():.4g}' for key, value in self.items())})"
