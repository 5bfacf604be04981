"""What the runs of a comparison need not make again, while they run in one process."""

import zlib
from collections.abc import Callable, Hashable
from copy import copy
from functools import partial
from typing import TypeVar, cast

import torch
from fvcore.common.config import CfgNode

from gal_det.adapters.detection.ensemble import Kept
from gal_det.adapters.own_augmentation import Augment
from gal_det.adapters.task import task_named
from gal_det.builders.build import RunData
from gal_det.builders.feature_cache import FrozenLayers
from gal_det.builders.init_weights import Mixes
from gal_det.checkpoint.sources import StartingWeights
from gal_det.config.layers import flatten
from gal_det.data.splits.sources import Splits
from gal_det.engine.world import World
from gal_det.runs.supplies import Supplies, Trained, learned_of

T = TypeVar("T")

_TRAINING_ALONE = ("SEED", "OUTPUT_DIR", "SOLVER.", "GAL.", "COMPARE.")


def data_key(cfg: CfgNode) -> Hashable:
    """Return what is equal for runs that read the same splits."""
    return cfg.TASK, *flatten(cfg.DATASETS).items()


def input_key(cfg: CfgNode) -> Hashable:
    """Return what is equal for runs that have the same adapter and datasets."""
    kept = (item for item in flatten(cfg).items() if not item[0].startswith(_TRAINING_ALONE))
    return cfg.GAL.AUX_LAYERS, *kept


def _mark(run: RunData, layers: FrozenLayers) -> Hashable:
    """Tell frozen layers apart, which differ from seed to seed if no weights were loaded."""
    sample = layers(run.train.load([0], [0]).inputs[0])
    return layers.precision, *(zlib.crc32(x.float().cpu().numpy().tobytes()) for x in sample)


class Reuse(Supplies):
    """Keeps `most` things of each kind, since arms may differ in their data."""

    def __init__(self, most: int = 3) -> None:
        super().__init__()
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

    def named_weights(self, cfg: CfgNode) -> StartingWeights | None:
        key = cfg.MODEL.WEIGHTS, cfg.MODEL.PRETRAINED
        return self.get("weights", key, partial(super().named_weights, cfg))

    def imagenet_weights(self, cfg: CfgNode) -> StartingWeights:
        key = task_named(cfg.TASK).network(cfg)
        return self.get("imagenet", key, partial(super().imagenet_weights, cfg))

    def splits(self, cfg: CfgNode, model: Trained, world: World, test_only: bool = False) -> Splits:
        key = data_key(cfg), cfg.MODEL.WEIGHTS if learned_of(model).marks else "", test_only
        return self.get("splits", key, partial(super().splits, cfg, model, world, test_only))

    def prepared(
        self, cfg: CfgNode, splits: Splits, augment: Augment | None, kept: Kept | None
    ) -> RunData:
        key = input_key(cfg), augment
        run = self.get("datasets", key, partial(super().prepared, cfg, splits, augment, kept))
        return run._replace(adapter=copy(run.adapter))  # a run tunes its adapter

    def class_mixes(
        self, cfg: CfgNode, run: RunData, weights: StartingWeights | None, device: torch.device
    ) -> Mixes:
        make = partial(super().class_mixes, cfg, run, weights, device)
        return self.get("mixes", input_key(cfg), make)

    def cached(self, cfg: CfgNode, run: RunData, layers: FrozenLayers) -> RunData:
        key = input_key(cfg), _mark(run, layers)
        shared = self.get("caches", key, partial(super().cached, cfg, run, layers))
        return shared._replace(adapter=run.adapter)
