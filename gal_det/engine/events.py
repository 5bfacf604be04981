"""What a user's callbacks are told during a run."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from gal_det.errors import UserError

log = logging.getLogger(__name__)

Kind = Literal["log", "evaluation", "end"]


class StopAskedError(UserError):
    """A callback asked for it, and the run is saved."""


@dataclass
class Event:
    kind: Kind
    step: int  # the steps done
    metrics: dict[str, float]  # with the names that metrics.json has
    fold: int = 0  # from 1 while the folds train, and 0 for the final model
    is_stopping: bool = field(default=False, init=False)

    def stop(self) -> None:
        """End the run before its next step, with a checkpoint that it can resume from."""
        self.is_stopping = True


Callback = Callable[[Event], object]


def tell(
    callbacks: Sequence[Callback],
    kind: Kind,
    step: int,
    row: Mapping[str, float | None],
    fold: int = 0,
) -> bool:
    """Call the callbacks, and return whether one asked to stop. One that raises is reported, and
    the run goes on."""
    is_stopping = False
    for callback in callbacks:
        event = Event(kind, step, {key: float(v) for key, v in row.items() if v is not None}, fold)
        try:
            callback(event)
        except Exception as error:
            log.warning("A callback failed at step %d, and the run goes on: %r", step, error)
        is_stopping |= event.is_stopping
    return is_stopping


@dataclass
class FoldRelay:
    """A callback that passes a fold's events on. A fold's end is not the run's."""

    callbacks: Sequence[Callback]
    fold: int
    is_stopping: bool = False

    def __call__(self, event: Event) -> None:
        if event.kind != "end":
            self.is_stopping |= tell(
                self.callbacks, event.kind, event.step, event.metrics, self.fold
            )
        if self.is_stopping:
            event.stop()
