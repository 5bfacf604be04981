"""Models with their weights: to train from, or as they were trained."""

import logging
from pathlib import Path
from typing import Any

import torch
from fvcore.common.config import CfgNode
from torch import nn

from detr import networks, published
from gal_det.adapters.detection.pretrained.adapter import PretrainedDetection, spelled_as
from gal_det.adapters.detection.pretrained.folders import is_published
from gal_det.adapters.protocol import Adapter
from gal_det.adapters.weights import load_exactly, load_what_fits
from gal_det.engine import checkpoints
from gal_det.errors import UserError
from gal_det.runs import pretrained, starting, transformers_detr
from gal_det.runs.configs import flatten, from_plain, set_values
from gal_det.runs.tasks import build_adapter

log = logging.getLogger(__name__)


def _published_detr(content: dict[str, Any], name: str) -> dict[str, Any]:
    weights, names = published.rename(content["model"]), content.get("class_names")
    dilation = content.get("dilation", published.is_dilated(name))
    keys = {} if dilation is None else {"MODEL.BACKBONE.DILATION": dilation}
    content = {"model": weights, "is_detr": True, "keys": keys}
    if classes := published.coco_classes(len(weights.get("class_embed.bias", ()))):
        content |= {"class_ids": list(classes), "class_names": list(classes.values())}
    if names and not names[0].startswith("LABEL_"):  # or else transformers' stand-ins
        content |= {"class_ids": list(range(len(names))), "class_names": names}
    return content


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    """Others' weights come with our tensor names, and with the config `keys` that they need; a
    published DETR also with COCO's classes, if it has them."""
    if is_published(str(path)):
        return _published_detr(transformers_detr.read_folder(str(path)), str(path))
    content = checkpoints.load(Path(path).expanduser())
    # A stock Detectron2 trainer saves the GAL head among the model's tensors.
    content["model"] = {k: v for k, v in content["model"].items() if not k.startswith("criterion.")}
    if "config" in content and content["config"]["MODEL"].get("PRETRAINED"):
        return content
    if published.is_published(content["model"]):
        return _published_detr(content, Path(path).name)
    if networks.is_caffe(content["model"]):
        mean, std = networks.CAFFE_PIXELS
        content["keys"] = {"MODEL.PIXEL_MEAN": mean, "MODEL.PIXEL_STD": std}
        content["keys"]["MODEL.BACKBONE.STRIDE_IN_1X1"] = True
    return content | {"model": networks.with_todays_names(content["model"])}


def follow_weights(cfg: CfgNode) -> None:
    """For a new run: set what its starting weights need."""
    pretrained.describe(cfg)
    source = cfg.MODEL.WEIGHTS
    content = {} if source in ("", "imagenet") else read_checkpoint(source)
    keys = starting.keys_for_weights(cfg, content)
    set_values(cfg, keys | {"MODEL.PIXELS_GIVEN": cfg.MODEL.PIXELS_GIVEN})
    starting.tell_of_dilation(cfg, content, source)


def _read_start(source: str, adapter: Adapter) -> dict[str, Any]:
    if source == "imagenet":
        return {"model": adapter.imagenet_weights()}
    if not (isinstance(adapter, PretrainedDetection) and source == adapter.spec.source):
        return read_checkpoint(source)
    content = pretrained.read_weights(source)
    return content | {"class_names": spelled_as(content["class_names"], adapter.class_names)}


def load_start(
    source: str, adapter: Adapter, model: nn.Module, content: dict[str, Any] | None = None
) -> None:
    """Put `MODEL.WEIGHTS` into a model that is about to be trained. `content` spares reading it."""
    content = content or _read_start(source, adapter)
    rows, classes = adapter.class_rows(model), content.get("class_names")
    load_what_fits(model, content["model"], source, rows, classes)


def warn_of_scratch(cfg: CfgNode, model: nn.Module, samples: int) -> None:
    if cfg.TASK == "detection" and not cfg.MODEL.DETR.PROPOSALS and samples < 10_000:
        log.warning(
            "Plain DETR needs some ten thousand images to learn detection from scratch, and there"
            " are %d: AP may stay near 0. Use detection/fast_tiny.yaml (CPU) or"
            " detection/fast_r50.yaml (GPU), or fine-tune a trained DETR with MODEL.WEIGHTS.",
            samples,
        )
    if not cfg.MODEL.WEIGHTS and not next(model.parameters()).requires_grad:
        log.warning("MODEL.BACKBONE.FREEZE_AT keeps random weights frozen; set it to 0.")


def adopt_model(cfg: CfgNode, content: dict[str, Any], source: str) -> None:
    """Our checkpoints know their model: take its keys, whatever the config says."""
    if "class_names" not in content:
        raise UserError(
            f"{source} does not name its classes: it is neither a gal-det checkpoint nor a COCO"
            " DETR. It can still start a training run, as MODEL.WEIGHTS."
        )
    if "config" not in content:
        set_values(cfg, starting.stated_keys(content))
        return starting.tell_of_dilation(cfg, content, source)
    saved = from_plain(content["config"], source)
    if saved.TASK != cfg.TASK:
        raise UserError(f"{source} is a {saved.TASK} model, but the config's TASK is {cfg.TASK}.")
    kept = ("MODEL.DEVICE", "MODEL.WEIGHTS")
    set_values(cfg, {k: v for k, v in flatten(saved.MODEL, "MODEL.").items() if k not in kept})


def trained_model(
    cfg: CfgNode, content: dict[str, Any], source: str, device: torch.device
) -> tuple[Adapter, nn.Module]:
    """The model in a checkpoint, in `eval()` on the device."""
    adopt_model(cfg, content, source)
    adapter = build_adapter(cfg, content)
    with torch.random.fork_rng(devices=[]):
        model = adapter.build_model()
    load_exactly(model, content["model"], source)
    return adapter, model.to(device).eval()
