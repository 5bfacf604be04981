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
    is_stopping: bool = field(default=False, init=False)

    def stop(self) -> None:
        """End the run before its next step, with a checkpoint that it can resume from."""
        self.is_stopping = True


Callback = Callable[[Event], object]


def tell(
    callbacks: Sequence[Callback], kind: Kind, step: int, row: Mapping[str, float | None]
) -> bool:
    """Call the callbacks, and return whether one asked to stop. One that raises is reported, and
    the run goes on."""
    is_stopping = False
    for callback in callbacks:
        event = Event(kind, step, {key: float(v) for key, v in row.items() if v is not None})
        try:
            callback(event)
        except Exception as error:
            log.warning("A callback failed at step %d, and the run goes on: %r", step, error)
        is_stopping |= event.is_stopping
    return is_stopping
