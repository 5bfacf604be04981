"""The figures of the steps since the last log line.

They stay on the device until then, so that a step never waits for one. A diverged loss is therefore
seen a few steps late, but always before anything is evaluated or saved.
"""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from gal_det.adapters.protocol import Dataset
from gal_det.engine.sampling import Order
from gal_det.engine.world import World
from gal_det.errors import DivergedError, some
from gal_det.gal import GAL


def gal_figures(gal: GAL | None) -> dict[str, float]:
    """Return the figures that cost something, so they are read once per log line."""
    if gal is None or gal.stats is None:
        return {}
    return {
        "gal/cosine": float(gal.stats.cosine),
        "gal/improved": float(gal.stats.improved) / max(gal.stats.rows, 1),
        "gal/head_movement": float(gal.head_movement()),
    }


def diverged(what: str) -> DivergedError:
    return DivergedError(
        f"Training diverged: {what}. Lower SOLVER.BASE_LR, or enable SOLVER.CLIP_GRADIENTS. Any"
        " checkpoints that this run saved are intact."
    )


class StepFigures:
    def __init__(self, dataset: Dataset, world: World) -> None:
        self.dataset, self.world = dataset, world
        self._passes: list[tuple[int, Order, dict[str, Tensor]]] = []
        self.restart_clock()

    def __bool__(self) -> bool:
        return bool(self._passes)

    def restart_clock(self) -> None:
        self._started = time.perf_counter()
        self._waited = 0.0

    @contextmanager
    def waiting_for_data(self) -> Iterator[None]:
        since = time.perf_counter()
        yield
        self._waited += time.perf_counter() - since

    def add(self, step: int, orders: Sequence[Order], figures: Sequence[dict[str, Tensor]]) -> None:
        self._passes += [(step, *pair) for pair in zip(orders, figures, strict=True)]

    def flush(self, gal: GAL | None) -> dict[str, float]:
        """Return the means over the window and the ranks. `time` is seconds per step, and
        `data_time` is the part of them that was spent waiting for the batch."""
        passes, self._passes = self._passes, []
        columns = {key: torch.stack([p[2][key] for p in passes]).tolist() for key in passes[0][2]}
        seconds = time.perf_counter() - self._started
        steps = passes[-1][0] - passes[0][0] + 1
        means = {key: sum(values) / len(values) for key, values in columns.items()}
        means |= {"time": seconds / steps, "data_time": self._waited / steps, **gal_figures(gal)}
        bad = [
            (step, loss, [self.dataset.name(index) for index in order.indices])
            for (step, order, _), loss in zip(passes, columns["total_loss"], strict=True)
            if not math.isfinite(loss)
        ]
        shares = self.world.gather((means, bad[:1]))
        if firsts := [first for _, found in shares for first in found]:
            step, loss, names = min(firsts, key=lambda first: first[0])
            raise diverged(f"the loss is {loss} at step {step}, on {some(names, 8)}")
        return {key: float(np.mean([share[key] for share, _ in shares])) for key in means}
