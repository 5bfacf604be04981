"""What the runs of a comparison need not make again, while they run in one process."""

from collections.abc import Callable, Hashable
from typing import TypeVar, cast

from fvcore.common.config import CfgNode

from gal_det.config.layers import flatten

T = TypeVar("T")

_TRAINING_ALONE = ("SEED", "OUTPUT_DIR", "SOLVER.", "GAL.", "COMPARE.")


def data_key(cfg: CfgNode) -> Hashable:
    """Equal for runs that read the same splits."""
    return cfg.TASK, *flatten(cfg.DATASETS).items()


def input_key(cfg: CfgNode) -> Hashable:
    """Equal for runs that have the same adapter and feeds."""
    kept = (item for item in flatten(cfg).items() if not item[0].startswith(_TRAINING_ALONE))
    return cfg.GAL.AUX_LAYERS, *kept


class Reuse:
    """Keeps `most` things of each kind, since arms may differ in their data."""

    def __init__(self, most: int = 3) -> None:
        self._most = most
        self._kinds: dict[str, dict[Hashable, object]] = {}

    def get(self, kind: str, key: Hashable, make: Callable[[], T]) -> T:
        if not self._most:
            return make()
        kept = self._kinds.setdefault(kind, {})
        if key not in kept:
            if len(kept) == self._most:
                kept.popitem()  # the newest: arms come round in turn, so the oldest is due next
            kept[key] = make()
        return cast(T, kept[key])
