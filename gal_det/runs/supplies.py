"""The costly things that a run reads or computes before its first step."""

import logging
from collections.abc import Callable
from dataclasses import replace

import torch
from fvcore.common.config import CfgNode

from gal_det.adapters.detection.ensemble import Kept
from gal_det.adapters.own_augmentation import Augment
from gal_det.adapters.task import task_named
from gal_det.builders.build import RunData, prepare
from gal_det.builders.feature_cache import FrozenLayers, cached
from gal_det.builders.init_weights import Mixes, class_mixes, imagenet_start
from gal_det.checkpoint.checkpoints import Checkpoint, learned_by
from gal_det.checkpoint.sources import StartingWeights, read_named
from gal_det.config.data_options import read_splits, sources
from gal_det.data.splits.identity import Learned
from gal_det.data.splits.loading import remembered
from gal_det.data.splits.sources import Splits
from gal_det.engine.world import World

log = logging.getLogger(__name__)

Trained = StartingWeights | Checkpoint | None  # a run's start, or the run that it goes on from


def learned_of(model: Trained) -> Learned:
    if isinstance(model, dict):
        set_aside = model.get("set_aside", torch.zeros(0, dtype=torch.int64))
        return replace(learned_by(model), set_aside=set_aside.numpy())
    return model.learned if model else Learned()


def _warn_of_unknown_past(model: Trained) -> None:
    if (
        isinstance(model, StartingWeights)
        and model.kind == "checkpoint"
        and not model.learned.marks
    ):
        log.warning(
            "%s does not say what it was trained on. If this is its data, the held-out samples"
            " are new to it only if none was added or removed since.",
            model.source,
        )


class Supplies:
    """Makes each of them anew. A comparison has a subclass that shares them among its runs."""

    def __init__(self, read: Callable[..., Splits] = read_splits) -> None:
        self._read = read

    def named_weights(self, cfg: CfgNode) -> StartingWeights | None:
        return read_named(cfg)

    def imagenet_weights(self, cfg: CfgNode) -> StartingWeights:
        return imagenet_start(cfg, task_named(cfg.TASK).network(cfg))

    def splits(self, cfg: CfgNode, model: Trained, world: World, test_only: bool = False) -> Splits:
        """Read the data. Samples that the `model` was trained on are not held out."""
        learned = learned_of(model)

        def read() -> Splits:
            splits = self._read(cfg, test_only=test_only, learned=learned)
            if splits.held_out:
                _warn_of_unknown_past(model)
            if test_only:
                splits = replace(splits, train=None)
            is_resumed = isinstance(model, dict)
            return remembered(splits, sources(cfg, learned), tells=not is_resumed)

        return world.once_per_machine(read)

    def prepared(
        self, cfg: CfgNode, splits: Splits, augment: Augment | None, kept: Kept | None
    ) -> RunData:
        return prepare(cfg, splits, augment, kept)

    def class_mixes(
        self, cfg: CfgNode, run: RunData, weights: StartingWeights | None, device: torch.device
    ) -> Mixes:
        return class_mixes(cfg, run, weights, device)

    def cached(self, cfg: CfgNode, run: RunData, layers: FrozenLayers) -> RunData:
        return cached(cfg, run, layers)
