"""`export --format transformers`. Our own plain DETR is written without that library."""

import logging
import tempfile
from pathlib import Path
from typing import cast

import torch
from safetensors.torch import save_file
from torch import nn

from detr import published
from detr.resnet import RESNETS
from gal_det.adapters.detection.adapter import DetectionAdapter
from gal_det.adapters.detection.detector import OwnDetector
from gal_det.adapters.detection.evaluator import WITHOUT_LOOK
from gal_det.adapters.detection.pretrained.wrapper import PretrainedDetector
from gal_det.checkpoint.fitting import without_look
from gal_det.checkpoint.sources import read_pretrained, read_weights
from gal_det.errors import UserError
from gal_det.files import copy_file, write_json
from gal_det.inference.backends.onnx_runtime import OnnxBackend
from gal_det.inference.predictor import Predictor

log = logging.getLogger(__name__)

_MODEL_FILES = ("config.json", "preprocessor_config.json", "model.safetensors")


def _is_plain_detr(detector: object) -> bool:
    if not isinstance(detector, OwnDetector):
        return False
    shape, backbone = detector.architecture, detector.backbone.keywords
    is_usual = backbone["levels"] == 1 and not (backbone["skip"] or backbone["stride_in_1x1"])
    is_plain = not shape.proposals and shape.class_loss == "softmax"
    return is_plain and is_usual and backbone["name"] in RESNETS


def _write_plain_detr(adapter: DetectionAdapter, model: nn.Module, folder: Path) -> None:
    assert isinstance(adapter.detector, OwnDetector)
    shape, backbone = adapter.detector.architecture, adapter.detector.backbone.keywords
    layers = {"encoder": shape.encoder_layers, "decoder": shape.decoder_layers}
    config = {
        "model_type": "detr",
        "architectures": ["DetrForObjectDetection"],
        "backbone": backbone["name"],
        "use_pretrained_backbone": False,
        "dilation": backbone["dilation"],
        "d_model": shape.width,
        "num_queries": shape.queries,
        **{f"{part}_layers": count for part, count in layers.items()},
        **{f"{part}_ffn_dim": shape.hidden for part in layers},
        **{f"{part}_attention_heads": shape.heads for part in layers},
        "id2label": dict(enumerate(adapter.class_names)),
    }
    kind = {"image_processor_type": "DetrImageProcessor"}
    write_json(folder / "config.json", config, own=False)
    write_json(
        folder / "preprocessor_config.json", kind | adapter.preprocessing.as_processor(), own=False
    )
    tensors = published.for_transformers(without_look(model.state_dict()))
    save_file(tensors, folder / "model.safetensors", {"format": "pt"})


def export_transformers(predictor: Predictor, folder: Path) -> None:
    """Write a folder for `AutoModelForObjectDetection` and `AutoImageProcessor`."""
    is_exported = isinstance(predictor.backend, OnnxBackend)
    detector = None if is_exported else getattr(predictor.adapter, "detector", None)
    if not (isinstance(detector, PretrainedDetector) or _is_plain_detr(detector)):
        raise UserError(
            "--format transformers is for a plain DETR, or a checkpoint that was fine-tuned from"
            " MODEL.PRETRAINED. Others export as ONNX."
        )
    adapter = cast(DetectionAdapter, predictor.adapter)
    if adapter.kept:
        raise UserError(
            "transformers has no place for the detectors that --add-classes kept. Export as ONNX."
        )
    model, names = predictor.model, predictor.class_names
    if adapter.preprocessing.tiling:
        log.warning("The model was trained on tiles, and transformers does not cut any.")
    if adapter.roi_heads:
        log.warning(
            "transformers has no place for the second look or masks, so it gets the detector alone,"
            f" whose score is the run's {WITHOUT_LOOK}. ONNX files keep them."
        )
    if folder.is_file() or any((folder / name).exists() for name in _MODEL_FILES):
        raise UserError(f"{folder} is a file, or holds a model already. Choose another --output.")
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".") as partial:
        if isinstance(detector, PretrainedDetector):
            detector.save_pretrained(model, names, Path(partial))
            back = read_pretrained(partial).tensors
        else:
            _write_plain_detr(adapter, model, Path(partial))
            back = read_weights(partial).tensors
        own = without_look(model.state_dict())
        if wrong := [name for name in own if not torch.equal(own[name], back[name])]:
            raise UserError(f"{wrong[0]} is read back changed, so nothing was written.")
        for file in Path(partial).iterdir():
            copy_file(file, folder / file.name)
    log.info("Wrote %s, with %d classes", folder, len(names))
