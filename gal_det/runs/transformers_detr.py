"""A plain DETR in transformers' layout, as weights for our own `detr/`."""

from pathlib import Path
from typing import Any

from torch import Tensor

from gal_det.adapters.detection.pretrained.folders import class_names, find_folder
from gal_det.engine import checkpoints
from gal_det.errors import UserError


def is_plain_detr(source: str) -> bool:
    return find_folder(source)[1]["model_type"] == "detr"


def read_folder(source: str) -> dict[str, Any]:
    """As `checkpoints.load`, with the model's classes."""
    folder, config = find_folder(source)
    if config["model_type"] != "detr":
        raise UserError(
            f"{source} is a {config['model_type']} model. Give it as MODEL.PRETRAINED; only a plain"
            " DETR loads as MODEL.WEIGHTS."
        )
    weights: dict[str, Tensor] = {}
    for file in sorted(Path(folder).glob("model*.safetensors")):
        weights |= checkpoints.load(file)["model"]
    dilation = bool(config.get("dilation"))
    return {"model": weights, "dilation": dilation, "class_names": class_names(config, source)}
