"""`DATALOADER.CACHE_FEATURES`: whether a run can have it, and its feeds."""

import logging
import zlib
from typing import Any

import torch
from fvcore.common.config import CfgNode
from torch import Tensor, nn

from gal_det.adapters.features import Caching, FeatureFeed
from gal_det.adapters.protocol import device_of
from gal_det.errors import UserError
from gal_det.runs.configs import DEFAULTS, flatten
from gal_det.runs.reuse import Reuse, input_key
from gal_det.runs.tasks import Prepared

log = logging.getLogger(__name__)

_AUGMENTING = {
    "detection": (
        *("CROP.ENABLED", "ZOOM", "SPLICE", "TRANSPOSE", "SATURATION", "COLOR_JITTER"),
        "TILE.SIZE",
    ),
    "classification": ("SHIFT", "RANDOM_RESIZED_CROP", "RAND_AUGMENT", "RANDOM_ERASING"),
}


def _needed_keys(cfg: CfgNode) -> dict[str, Any]:
    """Those that must change, with the values that they need."""
    needed = {f"INPUT.{name}": DEFAULTS[f"INPUT.{name}"] for name in _AUGMENTING[cfg.TASK]}
    needed |= {"INPUT.RANDOM_FLIP": "none", "SOLVER.COMPILE": False}
    if cfg.TASK == "detection" and not cfg.INPUT.FRAME:
        needed["INPUT.MIN_SIZE_TRAIN"] = cfg.INPUT.MIN_SIZE_TRAIN[-1:]
    now = flatten(cfg)
    return {key: value for key, value in needed.items() if now[key] != value}


def _as_typed(value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, tuple) else str(value) or '""'


def _check_room(cfg: CfgNode, run: Prepared, sample: list[Tensor]) -> None:
    images = sum(len(feed.data) for feed in run[1:] if feed)
    megabytes = images * sum(x.nbytes for x in sample) / 2**20
    if megabytes > cfg.DATALOADER.CACHE_MB:
        raise UserError(
            f"The features of {images:,} images take {megabytes:,.0f} MB, and DATALOADER.CACHE_MB"
            f" is {cfg.DATALOADER.CACHE_MB}. Raise it, or freeze more of the network."
        )


@torch.no_grad()
def feature_feeds(cfg: CfgNode, run: Prepared, model: nn.Module, reuse: Reuse) -> list[Any]:
    """For training, validation and the test, from the model as it starts."""
    if not isinstance(run.adapter, Caching):
        raise UserError(f"DATALOADER.CACHE_FEATURES is for networks on images, not {cfg.TASK}.")
    if needed := _needed_keys(cfg):
        keys = " ".join(f"{key} {_as_typed(value)}" for key, value in needed.items())
        raise UserError(
            f"DATALOADER.CACHE_FEATURES needs each image to look the same every time. Set {keys}."
        )
    device, layers = device_of(model), run.adapter.frozen_layers(model.eval())

    def extract(pixels: Tensor) -> list[Tensor]:
        return list(layers(pixels.to(device)))

    def compute() -> list[Any]:
        log.info("Computing the frozen layers' output for every image, once")
        feeds = [(run.train, True), (run.val, False), (run.test, False)]
        return [feed and FeatureFeed(feed, extract, training=kind) for feed, kind in feeds]

    sample = extract(run.test.load([0], None).inputs[0])  # type: ignore[arg-type]
    _check_room(cfg, run, sample)
    # Frozen layers that no weights were loaded into differ from seed to seed.
    mark = [zlib.crc32(x.cpu().numpy().tobytes()) for x in sample]
    feeds = reuse.get("features", (input_key(cfg), *mark), compute)
    model.train()
    return feeds
