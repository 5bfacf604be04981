"""Export to ONNX or for transformers. What was written is read back and checked."""

import copy
import json
import logging
import tempfile
from base64 import b64encode
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import torch

from gal_det.adapters.detection.adapter import DetectionAdapter
from gal_det.adapters.detection.evaluating import WITHOUT_LOOK
from gal_det.adapters.detection.pretrained.wrapper import PretrainedDetector
from gal_det.errors import UserError
from gal_det.files import copy_file, replacing
from gal_det.inference.backends.onnx_runtime import IN_GRAPH, LOOK_MODEL, MASK_MODEL, OnnxBackend
from gal_det.inference.predictor import Predictor
from gal_det.inference.standalone import around, check_resizing, check_standalone
from gal_det.inference.standalone_look import looking_graph, outlining_graph
from gal_det.inference.thresholds import threshold_for
from gal_det.inference.tracing import checked_model
from gal_det.inference.transformers_layout import is_plain_detr, write_plain_detr
from gal_det.weights import checkpoints
from gal_det.weights.fitting import without_look
from gal_det.weights.sources import read_pretrained, read_weights

log = logging.getLogger(__name__)

_IR_VERSION = 9  # the newest that onnxruntime 1.17 reads
_MODEL_FILES = ("config.json", "preprocessor_config.json", "model.safetensors")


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


def _as_bytes(model: Any) -> bytes:
    """Serialise a model without the tracer's notes, which only a newer IR version has room for."""
    graph = model.graph
    for each in (
        graph,
        *graph.node,
        *graph.input,
        *graph.output,
        *graph.value_info,
        *graph.initializer,
    ):
        each.ClearField("metadata_props")
    model.ir_version = _IR_VERSION
    return model.SerializeToString()


class OnnxExport:
    """A model that has been traced and checked. Its `network` takes raw input, and has no GAL head.
    That, or a quicker form of it, can be made into either kind of file."""

    def __init__(self, predictor: Predictor, path: Path, standalone: bool) -> None:
        if isinstance(predictor.backend, OnnxBackend):
            raise UserError("That is an exported model already. Give a checkpoint.")
        if path.exists() and (path.suffix.lower() != ".onnx" or path.is_dir()):
            raise UserError(f"{path} exists, and is no ONNX file. Name an .onnx file in --output.")
        if standalone:
            check_standalone(predictor.facts)
        try:
            import onnxruntime  # noqa: F401
            import onnxscript  # noqa: F401
        except ImportError as error:
            raise UserError(
                f"Export needs {error.name}. In a gal-det checkout, run: pip install '.[export]'"
            ) from error
        self._predictor, self._path, self._is_standalone = predictor, path, standalone
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            torch.manual_seed(0)
            self._spec = predictor.adapter.export(predictor.model)
        self.network, self._difference = checked_model(self._spec)

    @cached_property
    def look(self) -> Any:
        """Return the second look's network, or None."""
        return self._spec.second_look and checked_model(self._spec.second_look)[0]

    @cached_property
    def _outliner(self) -> Any:
        return self._spec.outliner and checked_model(self._spec.outliner)[0]

    def _described(self, network: Any, standalone: bool) -> Any:
        model = copy.deepcopy(network)
        for key, value in _described(self._predictor, standalone).items():
            model.metadata_props.add(key=key, value=json.dumps(value))
        return model

    def for_predictor(self, network: Any, look: Any = None) -> bytes:
        """Return the file that `Predictor` runs. A `look` takes the place of the model's own."""
        model = self._described(network, standalone=False)
        for key, inner in {LOOK_MODEL: look or self.look, MASK_MODEL: self._outliner}.items():
            if inner:
                model.metadata_props.add(key=key, value=b64encode(_as_bytes(inner)).decode())
        return _as_bytes(model)

    def _standalone(self, network: Any) -> Any:
        facts, spec = self._predictor.facts, self._spec
        look = spec.second_look and looking_graph(spec.second_look.module, facts)
        masks = spec.outliner and outlining_graph(spec.outliner.module, facts)
        model = self._described(network, standalone=True)
        model = around(model, self._predictor.task, facts, threshold_for(facts), look, masks)
        check_resizing(model, facts)
        return model

    def write(self, network: Any, look: Any = None) -> None:
        model = self._standalone(network) if self._is_standalone else network
        content = _as_bytes(model) if self._is_standalone else self.for_predictor(model, look)
        with replacing(self._path, own=False) as file:
            file.write(content)
        if not self._is_standalone and (self.look or self._outliner):
            log.info(
                "gal-det predict and Predictor also run this file's second look, and its masks if"
                " it has any. Other programs get the detector's own boxes; --standalone has all in"
                " one graph."
            )
        outputs = ", ".join(output.name for output in model.graph.output)
        log.info("Wrote %s: %s -> %s.", self._path, model.graph.input[0].name, outputs)
        if network is self.network and not look:
            text = "At %d input shapes onnxruntime differs from PyTorch by at most %.1g."
            log.info(text, len(self._spec.examples), self._difference)


def export_onnx(predictor: Predictor, path: Path, standalone: bool = False) -> None:
    """Export to ONNX. The file is written only if it passes the checks."""
    export = OnnxExport(predictor, path, standalone)
    export.write(export.network)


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
    if adapter.kept:
        raise UserError(
            "transformers has no place for the detectors that --add-classes kept. Export as ONNX."
        )
    model, names = predictor.model, predictor.class_names
    if adapter.preprocessing.tiling:
        log.warning("The model was trained on tiles, and transformers does not cut any.")
    if adapter.looker:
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
            write_plain_detr(adapter, model, Path(partial))
            back = read_weights(partial).tensors
        own = without_look(model.state_dict())
        if wrong := [name for name in own if not torch.equal(own[name], back[name])]:
            raise UserError(f"{wrong[0]} is read back changed, so nothing was written.")
        for file in Path(partial).iterdir():
            copy_file(file, folder / file.name)
    log.info("Wrote %s, with %d classes", folder, len(names))
