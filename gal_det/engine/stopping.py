"""Ending a run on all ranks at the same step, so that it can be saved first."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from gal_det.engine.workers import Failure
from gal_det.engine.world import World
from gal_det.errors import RankError, StoppedError, UserError

log = logging.getLogger(__name__)

T = TypeVar("T")

_AGREED = "is_raised_on_every_rank"


def next_or_failure(loaded: Iterator[list[T]]) -> tuple[list[T], Failure | None]:
    try:
        return next(loaded), None
    except (UserError, RankError) as failure:
        return [], failure


def agree_to_stop(world: World, signal: int, failure: Failure | None) -> None:
    """Raise on every rank, if any has had a signal or a failure."""
    signals, failures = zip(*world.gather((signal, failure)), strict=True)
    first = StoppedError(max(signals)) if max(signals) else next(filter(None, failures), None)
    if first is not None:
        setattr(first, _AGREED, True)
        raise first


def is_agreed(error: Exception) -> bool:
    return hasattr(error, _AGREED)


@contextmanager
def saving_on_stop(world: World, save: Callable[[], int]) -> Iterator[None]:
    """Call `save` if the ranks agree to stop. It returns the number of steps that it saved."""
    try:
        yield
    except Exception as error:
        if is_agreed(error):
            if steps := save():
                log.info("Stopped and saved after step %d. Go on with --resume.", steps)
            world.add_up([0])  # no rank leaves before it is on disk
        raise
