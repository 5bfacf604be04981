"""How long the remaining steps will take."""

from collections.abc import Callable, Iterable
from datetime import timedelta
from functools import cached_property
from itertools import accumulate
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # every command's console needs this module, and those need torch
    from gal_det.adapters.feature_cache import FeatureCache
    from gal_det.engine.sampling import Order


class Filling:
    """The time that a cache takes for its views. It falls on the steps that first draw them."""

    def __init__(
        self, cache: "FeatureCache", steps: int, orders: Callable[[range], Iterable[list["Order"]]]
    ) -> None:
        """Follow a cache. `orders` gives this process's orders for a range of the run's `steps`."""
        self._cache, self._steps, self._orders = cache, steps, orders
        self._done = 0

    @property
    def seconds_spent(self) -> float:
        return self._cache.computing_seconds

    @cached_property
    def _views_to_come(self) -> list[int]:
        """Count the views of the last 0, 1, 2, … steps, as the sampler has fixed every draw."""
        draws = (
            ([i for o in orders for i in o.indices], [s for o in orders for s in o.seeds or ()])
            for orders in self._orders(range(self._done, self._steps))
        )
        return [0, *accumulate(reversed(self._cache.views_to_compute(draws)))]

    def seconds_ahead(self, done: int) -> float:
        self._done = done
        view_seconds = self.seconds_spent / max(self._cache.computed_views, 1)
        return view_seconds * self._views_to_come[self._steps - done]


class Eta:
    """It goes by the steps since its last mark. Times are seconds on any one clock."""

    def __init__(self, done: int, total: int, now: float, filling: Filling | None = None) -> None:
        self._total, self._filling = total, filling
        self.mark(done, now)

    @property
    def _filling_seconds(self) -> float:
        return self._filling.seconds_spent if self._filling else 0.0

    def mark(self, done: int, now: float) -> None:
        self._done = done
        self._busy_since = now - self._filling_seconds

    def skip(self, seconds: float) -> None:
        """Leave out a pause, such as an evaluation."""
        self._busy_since += seconds

    def after(self, done: int, now: float) -> timedelta:
        step_seconds = (now - self._filling_seconds - self._busy_since) / (done - self._done)
        seconds = step_seconds * (self._total - done)
        if self._filling:
            seconds += self._filling.seconds_ahead(done)
        return timedelta(seconds=round(seconds))
