"""Feeds that spare the frozen layers: `DATALOADER.CACHE_FEATURES` and `DATALOADER.VIEWS`."""

import logging
import zlib
from collections.abc import Sequence
from functools import partial

import torch
from fvcore.common.config import CfgNode
from torch import Tensor, nn

from gal_det.adapters.bank import Bank
from gal_det.adapters.features import Caching, FeatureFeed
from gal_det.adapters.protocol import Feed, device_of
from gal_det.adapters.task import task_named
from gal_det.config.layers import flatten
from gal_det.engine.learner import Learner
from gal_det.errors import UserError
from gal_det.runs.building import Prepared
from gal_det.runs.reuse import Reuse, input_key

log = logging.getLogger(__name__)


def _as_typed(value: object) -> str:
    return ",".join(map(str, value)) if isinstance(value, tuple) else str(value) or '""'


def _mark(sample: Sequence[Tensor]) -> tuple[int, ...]:
    """Frozen layers that no weights were loaded into differ from seed to seed."""
    return tuple(zlib.crc32(x.float().cpu().numpy().tobytes()) for x in sample)


def _check_room(cfg: CfgNode, run: Prepared, sample: list[Tensor]) -> None:
    images = sum(len(feed.data) for feed in run[1:] if feed)
    megabytes = images * sum(x.nbytes for x in sample) / 2**20
    if megabytes > cfg.DATALOADER.CACHE_MB:
        raise UserError(
            f"The features of {images:,} images take {megabytes:,.0f} MB, and DATALOADER.CACHE_MB"
            f" is {cfg.DATALOADER.CACHE_MB}. Raise it, or freeze more of the network."
        )


@torch.no_grad()
def feature_feeds(
    cfg: CfgNode, run: Prepared, model: nn.Module, reuse: Reuse
) -> tuple[Feed, Feed | None, Feed]:
    """For training, validation and the test, from the model as it starts."""
    unaugmented, now = task_named(cfg.TASK).unaugmented, flatten(cfg)
    if not (unaugmented and isinstance(run.adapter, Caching)):
        raise UserError(f"DATALOADER.CACHE_FEATURES is for networks on images, not {cfg.TASK}.")
    wanted = {**unaugmented(cfg), "INPUT.RANDOM_FLIP": "none", "SOLVER.COMPILE": False}
    if needed := {key: value for key, value in wanted.items() if now[key] != value}:
        keys = " ".join(f"{key} {_as_typed(value)}" for key, value in needed.items())
        raise UserError(
            f"DATALOADER.CACHE_FEATURES needs each image to look the same every time. Set {keys}."
        )
    device, layers = device_of(model), run.adapter.frozen_layers(model.eval())

    def extract(pixels: Tensor) -> list[Tensor]:
        return list(layers(pixels.to(device)))

    def compute() -> tuple[Feed, Feed | None, Feed]:
        log.info("Computing the frozen layers' output for every image, once")
        train = FeatureFeed(run.train, extract, training=True)
        return train, run.val and FeatureFeed(run.val, extract), FeatureFeed(run.test, extract)

    sample = extract(run.test.load([0], None).inputs[0])
    _check_room(cfg, run, sample)
    feeds = reuse.get("features", (input_key(cfg), _mark(sample)), compute)
    model.train()
    return feeds


def bank_feed(cfg: CfgNode, run: Prepared, learner: Learner, reuse: Reuse) -> Bank:
    """The training feed. Its views are computed in the precision of training."""
    if not isinstance(run.adapter, Caching):
        raise UserError(f"DATALOADER.VIEWS is for networks on images, not {cfg.TASK}.")
    if cfg.SOLVER.COMPILE:
        raise UserError("DATALOADER.VIEWS does not work with SOLVER.COMPILE. Set one of them off.")
    model, device, dtype = learner.model, learner.world.device, learner.precision
    layers = run.adapter.frozen_layers(model.eval())
    model.train()

    @torch.no_grad()
    def extract(pixels: Tensor) -> Sequence[Tensor]:
        model.eval()
        with torch.autocast(device.type, dtype, enabled=dtype is not None):
            found = layers(pixels.to(device))
        model.train()
        return found

    key = input_key(cfg), dtype, _mark(extract(run.train.load([0], [0]).inputs[0]))
    options = cfg.DATALOADER.VIEWS, cfg.DATALOADER.CACHE_MB, dtype or torch.float32
    return reuse.get("bank", key, partial(Bank, run.train, extract, *options))
