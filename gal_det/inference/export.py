"""Export to ONNX or for transformers. What was written is read back and checked."""

import contextlib
import io
import json
import logging
import tempfile
import warnings
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch

from gal_det.adapters.detection.adapter import DetectionAdapter
from gal_det.adapters.detection.pretrained.wrapper import PretrainedDetector
from gal_det.adapters.protocol import Export
from gal_det.errors import UserError
from gal_det.files import replacing
from gal_det.inference.backends.onnx_runtime import IN_GRAPH, OnnxBackend
from gal_det.inference.predictor import Predictor
from gal_det.inference.standalone import around, check_standalone
from gal_det.inference.transformers_layout import is_plain_detr, write_plain_detr
from gal_det.weights import checkpoints
from gal_det.weights.sources import read_pretrained, read_weights

log = logging.getLogger(__name__)

_TOLERANCE = 1e-3


def _difference(ours: list[np.ndarray], theirs: list[np.ndarray]) -> float:
    """Return the largest difference, as a share of each output's range. Outputs that come as
    several arrays are ranked lists, in which near ties may swap: each entry is held to its
    closest."""
    if [a.shape for a in ours] != [b.shape for b in theirs]:
        return np.inf
    scales = [max(float(np.abs(a).max()), 1e-6) for a in ours]
    if len(ours) == 1:
        return float(np.abs(ours[0] - theirs[0]).max()) / scales[0]
    a, b = (
        np.concatenate([np.atleast_3d(x) / s for x, s in zip(side, scales, strict=True)], axis=2)
        for side in (ours, theirs)
    )
    best = a[:, : max(a.shape[1] // 2, 1)]  # ties at the end of the list may fall off it
    return float(np.abs(best[:, :, None] - b[:, None]).max(axis=3).min(axis=2).max())


def _traced(spec: Export) -> Any:
    for library in ("torch.onnx", "onnxscript"):
        logging.getLogger(library).setLevel(logging.ERROR)
    with (
        warnings.catch_warnings(action="ignore"),
        contextlib.redirect_stdout(io.StringIO()),
        torch.no_grad(),
        spec.tracing(),
    ):
        try:
            program: Any = torch.onnx.export(
                spec.module,
                (spec.examples[0],),
                input_names=[spec.input_name],
                output_names=spec.output_names,
                dynamic_shapes=(dict.fromkeys(spec.free_axes, torch.export.Dim.DYNAMIC),),
                dynamo=True,
                verbose=False,
            )
        except torch.onnx.OnnxExporterError as error:
            cause = " ".join(str(error.__cause__ or error).split())[:300]
            raise UserError(f"PyTorch cannot export this model to ONNX: {cause}") from error
    return program.model_proto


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


def export_onnx(predictor: Predictor, path: Path, standalone: bool = False) -> None:
    """Export to ONNX. The file takes raw input, has no GAL head, and is written only if it passes
    the check."""
    if isinstance(predictor.backend, OnnxBackend):
        raise UserError("That is an exported model already. Give a checkpoint.")
    if standalone:
        check_standalone(predictor.facts)
    try:
        import onnxruntime
        import onnxscript  # noqa: F401
    except ImportError as error:
        raise UserError(
            f"Export needs {error.name}. In a gal-det checkout, run: pip install '.[export]'"
        ) from error
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.manual_seed(0)
        spec = predictor.adapter.export(predictor.model)
    module = spec.module.eval()
    model = _traced(spec)
    for axis, name in spec.free_axes.items():
        model.graph.input[0].type.tensor_type.shape.dim[axis].dim_param = name
    for key, value in _described(predictor, standalone).items():
        model.metadata_props.add(key=key, value=json.dumps(value))
    content = model.SerializeToString()

    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    worst = 0.0
    for example in spec.examples:
        with torch.no_grad():
            wanted = module(example)
        ours = [x.numpy() for x in (wanted if isinstance(wanted, tuple) else [wanted])]
        difference = _difference(ours, session.run(None, {spec.input_name: example.numpy()}))
        if not difference <= _TOLERANCE:
            raise UserError(
                f"The exported model differs from PyTorch's by {difference:.2g} at the input shape"
                f" {tuple(example.shape)}, so {path} was not written."
            )
        worst = max(worst, difference)
    names = spec.input_name, ", ".join(spec.output_names)
    if standalone:
        content = around(
            model, predictor.task, predictor.facts, predictor.threshold
        ).SerializeToString()
        session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
        session.run(None, {"image": np.zeros((99, 150, 3), np.uint8)})
        names = "image", ", ".join(output.name for output in session.get_outputs())
    with replacing(path, own=False) as file:
        file.write(content)
    log.info(
        "Wrote %s: %s -> %s. At %d input shapes onnxruntime differs from PyTorch by at most %.1g.",
        *(path, *names, len(spec.examples), worst),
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
        own = model.state_dict()
        if wrong := [name for name in own if not torch.equal(own[name], back[name])]:
            raise UserError(f"{wrong[0]} is read back changed, so nothing was written.")
        for file in Path(partial).iterdir():
            file.replace(folder / file.name)
    log.info("Wrote %s, with %d classes", folder, len(names))
