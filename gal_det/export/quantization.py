"""Making an ONNX model smaller and quicker, with 8-bit products and fused attention."""

import logging
import math
import tempfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnxruntime
from onnx import helper
from onnxruntime import quantization
from onnxscript.optimizer import remove_unused_nodes

from detr.dinov2 import HEADS

_MICROSOFT = "com.microsoft"  # the domain of onnxruntime's own operators
_QKV, _PROJECTION = "attn.qkv.bias", "attn.proj.bias"  # in each of DINOv2's blocks
_LARGE_MATRIX = 2**16  # weights; smaller ones save no time, and the heads' need their precision
_CONVOLUTIONAL = ("Conv", "Add", "Relu", "Clip", "MaxPool", "AveragePool")
_CALIBRATED_PIXELS = 200_000  # at once; every layer's output is kept, which is 3 kB a pixel
LARGE_BACKBONE = 500_000  # weights; a smaller one takes too little of the time to be worth it


def fuse_attention(model: Any) -> None:
    """Put one operator in the place of the thirty in each of DINOv2's blocks."""
    graph = model.graph
    makers = {name: node for node in graph.node for name in node.output}
    adds = {name: node for node in graph.node if node.op_type == "Add" for name in node.input}
    nodes = list(graph.node)
    for bias in [name for name in adds if name.endswith(_QKV)]:
        if not (projected := adds.get(bias.removesuffix(_QKV) + _PROJECTION)):
            continue
        (product,) = (makers[name] for name in projected.input if name in makers)
        parts = [f"{bias}.{part}" for part in ("q", "k", "v")]
        split = helper.make_node("Split", adds[bias].output, parts, axis=2, num_outputs=3)
        attention = helper.make_node(
            "MultiHeadAttention", parts, [f"{bias}.mixed"], domain=_MICROSOFT, num_heads=HEADS
        )
        product.input[0] = attention.output[0]
        place = next(index for index, node in enumerate(nodes) if node is product)
        nodes[place:place] = [split, attention]
    if len(nodes) > len(graph.node):
        graph.ClearField("node")
        graph.node.extend(nodes)
        remove_unused_nodes(model)
        model.opset_import.append(helper.make_opsetid(_MICROSOFT, 1))


def _weight_counts(model: Any) -> dict[str, int]:
    return {each.name: math.prod(each.dims) for each in model.graph.initializer}


def _large_products(model: Any) -> list[str]:
    sizes = _weight_counts(model)
    products = (node for node in model.graph.node if node.op_type == "MatMul")
    return [node.name for node in products if sizes.get(node.input[1], 0) >= _LARGE_MATRIX]


def _with_constant_weights(model: Any, path: Path) -> Any:
    """Have onnxruntime work out the weights that the graph computes, such as kernels with their
    batch norm folded in. Only weights that are stored can be quantised."""
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    options.optimized_model_filepath = str(path)
    content = model.SerializeToString()
    onnxruntime.InferenceSession(content, options, disabled_optimizers=["MatMulAddFusion"])
    folded = onnx.load(path)
    folded.ClearField("opset_import")  # it lists every domain that this runtime knows
    folded.opset_import.extend(model.opset_import)
    for number, node in enumerate(folded.graph.node):
        node.name = f"{node.op_type}_{number}"
    return folded


def _reached_from(first: Any, layers: Sequence[Any], stored: Collection[str]) -> list[Any]:
    """Return this node, and the layers that need nothing but it, each other and stored tensors."""
    found = [first]
    known = {*stored, *first.output}
    for node in layers:
        if known.issuperset(node.input):
            found.append(node)
            known.update(node.output)
    return found


def _backbone_layers(model: Any, least_weights: int) -> list[str]:
    """Name the layers of each large backbone. Its first convolution and its last stay in floats."""
    sizes = _weight_counts(model)
    layers = [node for node in model.graph.node if node.op_type in _CONVOLUTIONAL]
    names: set[str] = set()
    for first in (node for node in layers if node.op_type == "Conv"):
        backbone = _reached_from(first, layers, sizes)
        places = [index for index, node in enumerate(backbone) if node.op_type == "Conv"]
        weights = sum(sizes.get(backbone[index].input[1], 0) for index in places)
        if weights >= least_weights and places[1:]:
            names.update(node.name for node in backbone[places[1] : places[-1]])
    return sorted(names)


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence onnxruntime's tools, which log to the root logger."""
    root = logging.getLogger()
    handlers, level = root.handlers, root.level
    root.handlers = [logging.NullHandler()]
    try:
        with redirect_stdout(StringIO()):
            yield
    finally:
        root.handlers = handlers
        root.setLevel(level)


def _in_parts(batches: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    for batch in batches:
        count = max(_CALIBRATED_PIXELS // math.prod(batch.shape[2:]), 1)
        yield from np.split(batch, range(count, len(batch), count))


class _Examples:
    """Inputs, as onnxruntime's calibration reads them."""

    def __init__(self, name: str, inputs: Iterable[np.ndarray]) -> None:
        self._feeds = ({name: np.ascontiguousarray(each, np.float32)} for each in _in_parts(inputs))

    def get_next(self) -> dict[str, np.ndarray] | None:
        return next(self._feeds, None)


def in_8_bits(model: Any, examples: Sequence[np.ndarray] = (), large: int = LARGE_BACKBONE) -> Any:
    """Return the model with its large matrices in 8 bits, and with `examples` of its input its
    backbones too, if they have so `large` a number of weights. It is None if nothing is large."""
    model = onnx.load_from_string(model.SerializeToString())
    fuse_attention(model)
    with tempfile.TemporaryDirectory() as folder, _quietly():
        path = Path(folder, "model.onnx")
        model = _with_constant_weights(model, path)
        matrices = _large_products(model)
        layers = _backbone_layers(model, large) if examples else []
        if not (matrices or layers):
            return None
        if layers:
            quantization.quantize_static(
                model,
                path,
                _Examples(model.graph.input[0].name, examples),
                nodes_to_quantize=layers,
                per_channel=True,
                reduce_range=True,
                activation_type=quantization.QuantType.QUInt8,
                extra_options={"CalibMovingAverage": True},  # so one outlier does not set a range
            )
            model = onnx.load(path)
        if matrices:  # an empty list would stand for all
            quantization.quantize_dynamic(
                model,
                path,
                op_types_to_quantize=["MatMul"],
                nodes_to_quantize=matrices,
                per_channel=True,
                reduce_range=True,  # else products overflow on a CPU without VNNI
                extra_options={"DefaultTensorType": onnx.TensorProto.FLOAT},
            )
        return onnx.load(path)
