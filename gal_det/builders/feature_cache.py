"""Feeds that spare the frozen layers: `DATALOADER.CACHE_FEATURES` and `DATALOADER.VIEWS`."""

import logging
from collections.abc import Sequence

import torch
from fvcore.common.config import CfgNode
from torch import Tensor, nn

from gal_det.adapters.feature_cache import FeatureCache
from gal_det.adapters.features import Caching
from gal_det.adapters.protocol import Adapter, Dataset, device_of
from gal_det.adapters.task import task_named
from gal_det.builders.build import RunData
from gal_det.config.layers import flatten
from gal_det.errors import UserError

log = logging.getLogger(__name__)


def _as_typed(value: object) -> str:
    return ",".join(map(str, value)) if isinstance(value, tuple) else str(value) or '""'


def _check_unaugmented(cfg: CfgNode) -> None:
    unaugmented = task_named(cfg.TASK).unaugmented
    wanted = dict(unaugmented(cfg)) if unaugmented else {}
    wanted |= {"INPUT.RANDOM_FLIP": "none", "SOLVER.COMPILE": False}
    now = flatten(cfg)
    if needed := {key: value for key, value in wanted.items() if now[key] != value}:
        keys = " ".join(f"{key} {_as_typed(value)}" for key, value in needed.items())
        raise UserError(
            f"DATALOADER.CACHE_FEATURES needs each image to look the same every time. Set {keys}."
        )


def uses_feature_cache(cfg: CfgNode) -> bool:
    return bool(cfg.DATALOADER.CACHE_FEATURES or cfg.DATALOADER.VIEWS)


class FrozenLayers:
    """Calls a model's frozen layers: in the precision of training, or exactly for a cache."""

    def __init__(
        self, cfg: CfgNode, adapter: Adapter, model: nn.Module, precision: torch.dtype | None
    ) -> None:
        is_exact = cfg.DATALOADER.CACHE_FEATURES
        if not isinstance(adapter, Caching):
            key = "CACHE_FEATURES" if is_exact else "VIEWS"
            raise UserError(f"DATALOADER.{key} is for networks on images, not {cfg.TASK}.")
        if is_exact:
            _check_unaugmented(cfg)
        if cfg.SOLVER.COMPILE:
            raise UserError("DATALOADER.VIEWS does not work with SOLVER.COMPILE. Set one off.")
        self.precision = None if is_exact else precision
        self._model = model
        self._layers = adapter.frozen_layers(model.eval())
        model.train()

    @torch.no_grad()
    def __call__(self, pixels: Tensor) -> Sequence[Tensor]:
        device = device_of(self._model)
        self._model.eval()
        with torch.autocast(device.type, self.precision, enabled=self.precision is not None):
            features = self._layers(pixels.to(device))
        self._model.train()
        return features


def _check_room(cfg: CfgNode, run: RunData, layers: FrozenLayers) -> None:
    images = sum(len(dataset.data) for dataset in (run.train, run.val, run.test) if dataset)
    sample = layers(run.test.load([0], None).inputs[0])
    megabytes = images * sum(x.nbytes for x in sample) / 2**20
    if megabytes > cfg.DATALOADER.CACHE_MB:
        raise UserError(
            f"The features of {images:,} images take {megabytes:,.0f} MB, and DATALOADER.CACHE_MB"
            f" is {cfg.DATALOADER.CACHE_MB}. Raise it, or freeze more of the network."
        )


def build_feature_cache(cfg: CfgNode, dataset: Dataset, layers: FrozenLayers) -> FeatureCache:
    loader = cfg.DATALOADER
    return FeatureCache(
        dataset, layers, loader.VIEWS, loader.CACHE_MB, layers.precision or torch.float32
    )


def cached(cfg: CfgNode, run: RunData, layers: FrozenLayers) -> RunData:
    """Cache the training dataset's features, or with `CACHE_FEATURES` those of every dataset."""
    if not cfg.DATALOADER.CACHE_FEATURES:
        return run._replace(train=build_feature_cache(cfg, run.train, layers))

    def filled(dataset: Dataset, views: int = 0) -> FeatureCache:
        cache = FeatureCache(
            dataset, layers, views, cfg.DATALOADER.CACHE_MB, torch.float32, is_exact=True
        )
        cache.fill()
        return cache

    _check_room(cfg, run, layers)
    log.info("Computing the frozen layers' output for every image, once")
    train = filled(run.train, views=1)
    return RunData(run.adapter, train, run.val and filled(run.val), filled(run.test))
