"""Checkpoints and others' weights, which PyTorch runs."""

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, cast

import torch
from fvcore.common.config import CfgNode
from torch import nn

from gal_det.adapters.own_model import BuildModel, building_with
from gal_det.adapters.pixels import resize_with_torch
from gal_det.adapters.protocol import Adapter, device_of
from gal_det.adapters.task import build_adapter
from gal_det.checkpoint import hub
from gal_det.checkpoint.fitting import load_exactly
from gal_det.checkpoint.needs import as_trained
from gal_det.checkpoint.sources import StartingWeights, read_pretrained, read_weights, spec_of
from gal_det.config.layers import flatten, get_cfg, refuse_stock_detector
from gal_det.config.written import with_written
from gal_det.data.facts import Facts
from gal_det.engine.hardware import choose_device
from gal_det.errors import UserError
from gal_det.inference.backends import READING_KEYS
from gal_det.memory import naming_lack_of_memory
from gal_det.pipeline.batching import limits_on
from gal_det.pipeline.networks import Networks

if TYPE_CHECKING:
    from gal_det.adapters.detection.adapter import DetectionAdapter


_SURE = 0.9  # under a softmax; DETR scores glimpses above 0.3, and each would start a track


def restore(
    cfg: CfgNode, weights: StartingWeights, device: torch.device
) -> tuple[Adapter, nn.Module]:
    """Return the trained model, in `eval()` on the device. The config must be `as_trained`."""
    refuse_stock_detector(cfg)
    adapter = build_adapter(cfg, weights.facts)
    with torch.random.fork_rng(devices=[]):
        model = adapter.build_model()
    load_exactly(model, weights.tensors, weights.source)
    return adapter, model.to(device).eval()


def _read(source: str, config_file: str | Path | None) -> tuple[CfgNode, StartingWeights]:
    """Read the weights. With a config file or without transformers, its DETR runs as our own."""
    prefers_own = config_file or not find_spec("transformers")
    is_folder = hub.is_model_folder(source)
    is_own = not is_folder or (prefers_own and hub.is_plain_detr(source))
    weights = read_weights(source) if is_own else None
    if not weights or (is_folder and not (weights.usual_config or config_file)):
        weights = read_pretrained(source)
        if spec := spec_of(weights.config):
            spec.check_size()
    if not (weights.usual_config or config_file):
        raise UserError(
            f"{source} has no config in it. For a published DETR add --config-file, such as"
            " detection/detr_r50.yaml."
        )
    cfg = with_written(weights.usual_config or get_cfg(), config_file, {})
    return as_trained(cfg, weights), weights


class TorchBackend:
    resize = staticmethod(resize_with_torch)

    def __init__(
        self,
        source: str,
        config_file: str | Path | None,
        device: str,
        build: BuildModel | None = None,
    ) -> None:
        cfg, weights = _read(source, config_file)
        with (
            naming_lack_of_memory("Free some, or predict on another device."),
            building_with(build),
        ):
            self.adapter, self.model = restore(cfg, weights, choose_device(device))
        self.limits = limits_on(device_of(self.model).type)
        self.config = cfg
        self.learned = weights.learned
        self.task: str = cfg.TASK
        self.reading: dict[str, object] = {key: flatten(cfg)[key] for key in READING_KEYS}

    @property
    def facts(self) -> Facts:
        facts = self.adapter.facts
        if self.task != "detection" or "threshold" in facts:
            return facts
        class_loss = cast("DetectionAdapter", self.adapter).detector.class_loss
        return facts | Facts(tracking_threshold=_SURE) if class_loss == "softmax" else facts

    def networks(self, are_many: bool) -> Networks:
        networks = self.adapter.networks(self.model, are_many)
        return {name: torch.no_grad()(network) for name, network in networks.items()}
