"""Export to ONNX. The file is written only if it agrees with the checkpoint."""

import copy
import json
import logging
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image

from gal_det.errors import UserError
from gal_det.export.calibration import examples_from
from gal_det.export.graph import ClassifierGraph, DetectorGraph
from gal_det.export.linking import linked, side_by_side
from gal_det.export.tracing import checked_model, traced
from gal_det.files import replacing
from gal_det.inference.backends.onnx_graph import prefix_of
from gal_det.inference.backends.onnx_runtime import IN_GRAPH, OnnxBackend, session_of
from gal_det.inference.predictor import Predictor
from gal_det.inference.thresholds import threshold_for
from gal_det.pipeline.networks import MAIN
from gal_det.pipeline.preprocessing import Preprocessing

log = logging.getLogger(__name__)

OnnxNetworks = Mapping[str, Any]  # ONNX models, by the names that the pipeline calls them

_IR_VERSION = 9  # the newest that onnxruntime 1.17 reads
_TEST_SIZES = (150, 99), (701, 1003)
_MOST_LEVELS = 1.5  # by which the graph's resized pixels may differ from `Predictor`'s, on average
_TILED = (
    "This model cuts an image into tiles and joins their boxes. Their number depends on the image,"
    " so one graph cannot hold that."
)


def _as_bytes(model: Any) -> bytes:
    """Serialise a model without the tracer's notes, which only a newer IR version has room for."""
    graph = model.graph
    values = *graph.input, *graph.output, *graph.value_info
    for each in (graph, *graph.node, *values, *graph.initializer):
        each.ClearField("metadata_props")
    model.ir_version = _IR_VERSION
    return model.SerializeToString()


def _check_standalone(predictor: Predictor) -> None:
    how = predictor.facts["preprocessing"]
    if not predictor.takes_images:
        raise UserError("--standalone is for models of images. Export a table's model without it.")
    if "tiling" in how:
        raise UserError(
            f"{_TILED} Export it without --standalone and run it with gal_det.Predictor, or train"
            " with INPUT.TILE.SIZE 0."
        )
    if "levels" in how:
        raise UserError(
            "--standalone takes 8-bit images, and this model was trained on deeper ones."
        )


class OnnxExport:
    """A model whose `networks` have been traced and checked. They have no GAL head. They, or
    quicker forms of them, can be made into a file."""

    def __init__(self, predictor: Predictor, path: Path, standalone: bool = False) -> None:
        if isinstance(predictor.backend, OnnxBackend):
            raise UserError("That is an exported model already. Give a checkpoint.")
        if path.exists() and (path.suffix.lower() != ".onnx" or path.is_dir()):
            raise UserError(f"{path} exists, and is no ONNX file. Name an .onnx file in --output.")
        if standalone:
            _check_standalone(predictor)
        self.predictor, self._path, self._is_standalone = predictor, path, standalone
        self._is_tiled = "tiling" in predictor.facts["preprocessing"]
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            torch.manual_seed(0)
            specs = predictor.adapter.export(predictor.model)
        self._checked = {name: checked_model(spec) for name, spec in specs.items()}
        self.networks = {name: each.model for name, each in self._checked.items()}

    @property
    def _takes_whole_image(self) -> bool:
        """A model with stages after its detector does so even if a run chose not to use them, so
        that training it again does not change the file's inputs."""
        if self._is_standalone or self._is_tiled or self.predictor.task != "detection":
            return self._is_standalone
        how = Preprocessing.of(self.predictor.facts["preprocessing"])
        return bool(how.refiner or how.heads)

    @cached_property
    def _frame(self) -> Any:
        """Return the graph around the networks."""
        facts = self.predictor.facts
        examples = {name: each.outputs for name, each in self._checked.items()}
        module: ClassifierGraph | DetectorGraph
        if self.predictor.task == "detection":
            module = DetectorGraph(
                facts, examples, threshold_for(facts) if self._is_standalone else 0
            )
        else:
            module = ClassifierGraph(facts, examples)
        image = torch.zeros(40, 50, 3, dtype=torch.uint8)
        frame = traced(module, {"image": image}, [(0, 1)], module.output_names)
        rows = [each for each in frame.graph.output if isinstance(module, DetectorGraph)]
        for value, names in [
            (frame.graph.input[0], ["height", "width"]),
            *((x, ["n"]) for x in rows),
        ]:
            for dimension, name in zip(value.type.tensor_type.shape.dim, names, strict=False):
                dimension.dim_param = name
        return frame

    def _metadata(self) -> dict[str, object]:
        predictor = self.predictor
        described: dict[str, object] = {"task": predictor.task, **predictor.facts}
        described.pop("kept", None)  # it describes the checkpoint's tensors
        if not predictor.takes_images:
            return described | {"reading": predictor.reading}
        described["preprocessing"] = {**predictor.facts["preprocessing"], IN_GRAPH: True}
        shape = "float32, resized"
        if self._takes_whole_image:
            shape = "uint8 of shape (height, width, 3), at any size"
        note = (
            f"RGB from 0 to 255, {shape}. The graph applies mean and std itself, so you must not."
        )
        return described | {"input": note} | ({"standalone": True} if self._is_standalone else {})

    def _described(self, model: Any, metadata: Mapping[str, object]) -> Any:
        for key, value in {**self._metadata(), **metadata}.items():
            model.metadata_props.add(key=key, value=json.dumps(value))
        return model

    def model(self, networks: OnnxNetworks) -> Any:
        if self._takes_whole_image:
            model = linked(self._frame, networks)
        else:
            model = side_by_side(networks) if len(networks) > 1 else copy.deepcopy(networks[MAIN])
        return self._described(model, {})

    def unlinked(self, networks: OnnxNetworks, metadata: Mapping[str, object]) -> bytes:
        """Return a file with the networks side by side, which is all that `Predictor` needs."""
        return _as_bytes(self._described(side_by_side(networks), metadata))

    def _check_resizing(self, model: Any) -> None:
        """Run the graph, and raise unless its network gets what `Predictor` would give it."""
        probed = copy.deepcopy(model)
        (given,) = (x for x in probed.graph.value_info if x.name == f"{prefix_of(MAIN)}images")
        probed.graph.output.append(given)
        session = session_of(_as_bytes(probed))
        pixels = np.random.default_rng(0).integers(256, size=(5, 5, 3), dtype=np.uint8)
        for size in _TEST_SIZES:
            image = Image.fromarray(pixels).resize(size, Image.Resampling.BILINEAR)
            (ours,) = session.run([given.name], {"image": np.asarray(image)})
            (wanted,) = examples_from(self.predictor, [image])[MAIN]
            if ours.shape != wanted.shape or np.abs(ours - wanted).mean() > _MOST_LEVELS:
                raise UserError(
                    f"The graph resizes an image of {size[0]}x{size[1]} in another way than the"
                    " model needs, so it was not written."
                )

    def write(self, networks: OnnxNetworks) -> None:
        model = self.model(networks)
        if self._takes_whole_image:
            self._check_resizing(model)
        with replacing(self._path, own=False) as file:
            file.write(_as_bytes(model))
        inputs, outputs = (
            ", ".join(x.name for x in own) for own in (model.graph.input, model.graph.output)
        )
        log.info("Wrote %s: %s -> %s.", self._path, inputs, outputs)
        if networks is self.networks:
            worst = max(each.difference for each in self._checked.values())
            log.info("In its networks, onnxruntime differs from PyTorch by at most %.1g.", worst)
        if self._is_tiled:
            log.warning("%s Run the file with gal-det predict or gal_det.Predictor.", _TILED)
