"""Turning a module into an ONNX model, and checking that onnxruntime computes the same."""

import contextlib
import io
import logging
import warnings
from collections.abc import Collection, Mapping, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from gal_det.adapters.protocol import Export
from gal_det.errors import UserError
from gal_det.export.linking import OPSET
from gal_det.inference.backends.onnx_runtime import session_of

_TOLERANCE = 1e-3
# onnxruntime's sigmoid is off by up to 2e-7, and a good model scores random pixels hardly higher.
_LEAST_SCORE_RANGE = 1e-3


def _is_ranked(outputs: Sized, spec: Export) -> bool:
    return spec.is_ranked and len(outputs) > 1


def _difference(ours: list[np.ndarray], theirs: list[np.ndarray], spec: Export) -> float:
    """Return the largest difference, as a share of each output's range. In a ranked list, near
    ties may swap, so each entry is held to its closest."""
    if [a.shape for a in ours] != [b.shape for b in theirs]:
        return np.inf
    floors = [_LEAST_SCORE_RANGE if name == "scores" else 1e-6 for name in spec.output_names]
    scales = [max(float(np.abs(a).max()), floor) for a, floor in zip(ours, floors, strict=True)]
    if not _is_ranked(ours, spec):
        pairs = zip(ours, theirs, scales, strict=True)
        return float(np.max([np.abs(a - b).max() / scale for a, b, scale in pairs]))
    a, b = (
        np.concatenate([np.atleast_3d(x) / s for x, s in zip(side, scales, strict=True)], axis=2)
        for side in (ours, theirs)
    )
    best = a[:, : max(a.shape[1] // 2, 1)]  # ties at the end of the list may fall off it
    return float(np.abs(best[:, :, None] - b[:, None]).max(axis=3).min(axis=2).max())


def traced(
    module: nn.Module,
    inputs: Mapping[str, Tensor],
    free_axes: Sequence[Collection[int]],
    output_names: Sequence[str],
) -> Any:
    """Return the module as an ONNX model. `free_axes` are, for each input, those of any size."""
    for library in ("torch.onnx", "onnxscript"):
        logging.getLogger(library).setLevel(logging.ERROR)
    dynamic = tuple(dict.fromkeys(axes, torch.export.Dim.DYNAMIC) for axes in free_axes)
    with (
        warnings.catch_warnings(action="ignore"),
        contextlib.redirect_stdout(io.StringIO()),
        torch.no_grad(),
    ):
        try:
            program: Any = torch.onnx.export(
                module.eval(),
                tuple(inputs.values()),
                input_names=list(inputs),
                output_names=output_names,
                dynamic_shapes=dynamic,
                opset_version=OPSET,
                dynamo=True,
                verbose=False,
            )
        except torch.onnx.OnnxExporterError as error:
            cause = " ".join(str(error.__cause__ or error).split())[:300]
            raise UserError(f"PyTorch cannot export this model to ONNX: {cause}") from error
    return program.model_proto


class CheckedModel(NamedTuple):
    model: Any
    outputs: Sequence[Tensor]  # for the first example
    difference: float  # the largest from PyTorch, on all examples


def checked_model(spec: Export) -> CheckedModel:
    """Trace the network, and compare it with PyTorch on the spec's examples."""
    columns = {spec.input_name: spec.examples, **spec.more}
    examples = [
        dict(zip(columns, each, strict=True)) for each in zip(*columns.values(), strict=True)
    ]
    with spec.tracing():
        free_axes = [spec.free_axes] * len(examples[0])
        model = traced(spec.module, examples[0], free_axes, spec.output_names)
    for axis, name in spec.free_axes.items():
        model.graph.input[0].type.tensor_type.shape.dim[axis].dim_param = name
    session = session_of(model.SerializeToString())

    def compared(example: Mapping[str, Tensor]) -> tuple[Sequence[Tensor], float]:
        with torch.no_grad():
            wanted = spec.module(*example.values())
        ours = wanted if isinstance(wanted, tuple) else (wanted,)
        theirs = session.run(None, {name: x.numpy() for name, x in example.items()})
        return ours, _difference([x.numpy() for x in ours], theirs, spec)

    worst = 0.0
    outputs = []
    for example in examples:
        ours, difference = compared(example)
        outputs.append(ours)
        if difference > _TOLERANCE and _is_ranked(ours, spec):
            # A detector chooses among its proposals, and rounding may tip a near tie. Then both
            # mirror images agree, which they do not if the graph is wrong at this shape.
            pixels = example[spec.input_name]
            mirrored = (example | {spec.input_name: pixels.flip(axis)} for axis in (-1, -2))
            difference = float(np.max([compared(each)[1] for each in mirrored]))
        if not difference <= _TOLERANCE:
            raise UserError(
                f"The exported model differs from PyTorch's by {difference:.2g} at the input shape"
                f" {tuple(example[spec.input_name].shape)}, so it was not written."
            )
        worst = max(worst, difference)
    return CheckedModel(model, outputs[0], worst)
