"""Export to ONNX or for transformers. What was written is read back and checked."""

import json
import logging
import tempfile
from base64 import b64encode
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch

from gal_det.adapters.detection.adapter import DetectionAdapter
from gal_det.adapters.detection.look.weighing import WITHOUT_LOOK
from gal_det.adapters.detection.pretrained.wrapper import PretrainedDetector
from gal_det.adapters.protocol import Export
from gal_det.errors import UserError
from gal_det.files import replacing
from gal_det.inference.backends.onnx_runtime import IN_GRAPH, LOOK_MODEL, MASK_MODEL, OnnxBackend
from gal_det.inference.predictor import Predictor
from gal_det.inference.standalone import around, check_standalone
from gal_det.inference.standalone_look import looking_graph, outlining_graph
from gal_det.inference.tracing import checked_model, session_of
from gal_det.inference.transformers_layout import is_plain_detr, write_plain_detr
from gal_det.weights import checkpoints
from gal_det.weights.fitting import without_look
from gal_det.weights.sources import read_pretrained, read_weights

log = logging.getLogger(__name__)


def _described(predictor: Predictor, standalone: bool) -> dict[str, object]:
    described: dict[str, object] = {"task": predictor.task, **predictor.facts}
    if not predictor.takes_images:
        return described | {"reading": predictor.reading}
    described["preprocessing"] = {**predictor.facts["preprocessing"], IN_GRAPH: True}
    shape = "uint8 of shape (height, width, 3), at any size" if standalone else "float32, resized"
    note = f"RGB from 0 to 255, {shape}. The graph applies mean and std itself, so you must not."
    return described | {"input": note} | ({"standalone": True} if standalone else {})


def export_weights(source: str, path: Path) -> None:
    content = checkpoints.load(Path(source).expanduser())
    if content.pop("training", None) is None:
        raise UserError(f"{source} holds nothing but weights already.")
    if path.exists():
        raise UserError(f"{path} exists. Choose another --output.")
    with replacing(path, own=False) as file:
        torch.save(content, file)
    log.info("Wrote %s, of %.1f MB", path, path.stat().st_size / 1e6)


def _standalone(predictor: Predictor, network: Any, spec: Export) -> Any:
    facts = predictor.facts
    look = spec.second_look and looking_graph(spec.second_look.module, facts)
    masks = spec.outliner and outlining_graph(spec.outliner.module, facts)
    model = around(network, predictor.task, facts, predictor.threshold, look, masks)
    session_of(model).run(None, {"image": np.zeros((99, 150, 3), np.uint8)})
    return model


def _add_inner_models(model: Any, spec: Export) -> None:
    for key, inner in ((LOOK_MODEL, spec.second_look), (MASK_MODEL, spec.outliner)):
        if inner:
            content = checked_model(inner)[0].SerializeToString()
            model.metadata_props.add(key=key, value=b64encode(content).decode())
    if spec.second_look or spec.outliner:
        log.info(
            "gal-det predict and Predictor also run this file's second look, and its masks if it"
            " has any. Other programs get the detector's own boxes; --standalone has all in one"
            " graph."
        )


def export_onnx(predictor: Predictor, path: Path, standalone: bool = False) -> None:
    """Export to ONNX. The file takes raw input, has no GAL head, and is written only if it passes
    the check."""
    if isinstance(predictor.backend, OnnxBackend):
        raise UserError("That is an exported model already. Give a checkpoint.")
    if standalone:
        check_standalone(predictor.facts)
    try:
        import onnxruntime  # noqa: F401
        import onnxscript  # noqa: F401
    except ImportError as error:
        raise UserError(
            f"Export needs {error.name}. In a gal-det checkout, run: pip install '.[export]'"
        ) from error
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.manual_seed(0)
        spec = predictor.adapter.export(predictor.model)
    model, worst = checked_model(spec)
    for key, value in _described(predictor, standalone).items():
        model.metadata_props.add(key=key, value=json.dumps(value))
    if standalone:
        model = _standalone(predictor, model, spec)
    else:
        _add_inner_models(model, spec)
    with replacing(path, own=False) as file:
        file.write(model.SerializeToString())
    outputs = ", ".join(output.name for output in model.graph.output)
    log.info(
        "Wrote %s: %s -> %s. At %d input shapes onnxruntime differs from PyTorch by at most %.1g.",
        *(path, model.graph.input[0].name, outputs, len(spec.examples), worst),
    )


def export_transformers(predictor: Predictor, folder: Path) -> None:
    """Write a folder for `AutoModelForObjectDetection` and `AutoImageProcessor`."""
    is_exported = isinstance(predictor.backend, OnnxBackend)
    detector = None if is_exported else getattr(predictor.adapter, "detector", None)
    if not (isinstance(detector, PretrainedDetector) or is_plain_detr(detector)):
        raise UserError(
            "--format transformers is for a plain DETR, or a checkpoint that was fine-tuned from"
            " MODEL.PRETRAINED. Others export as ONNX."
        )
    adapter = cast(DetectionAdapter, predictor.adapter)
    model, names = predictor.model, predictor.class_names
    if adapter.preprocessing.tiling:
        log.warning("The model was trained on tiles, and transformers does not cut any.")
    if adapter.looker:
        log.warning(
            "transformers has no place for the second look or masks, so it gets the detector alone,"
            f" whose score is the run's {WITHOUT_LOOK}. ONNX files keep them."
        )
    if folder.is_file() or (folder / "config.json").exists():
        raise UserError(f"{folder} is a file, or holds a model already. Choose another --output.")
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".") as partial:
        if isinstance(detector, PretrainedDetector):
            detector.save_pretrained(model, names, Path(partial))
            back = read_pretrained(partial).tensors
        else:
            write_plain_detr(adapter, model, Path(partial))
            back = read_weights(partial).tensors
        own = without_look(model.state_dict())
        if wrong := [name for name in own if not torch.equal(own[name], back[name])]:
            raise UserError(f"{wrong[0]} is read back changed, so nothing was written.")
        for file in Path(partial).iterdir():
            file.replace(folder / file.name)
    log.info("Wrote %s, with %d classes", folder, len(names))
