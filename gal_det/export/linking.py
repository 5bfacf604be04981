"""Joining a model's networks into one ONNX graph, from which `Predictor` can take them again."""

import copy
import json
from collections.abc import Mapping
from typing import Any

from onnx import compose, helper, inliner

from gal_det.export.crop_operator import FUNCTIONS
from gal_det.inference.backends.onnx_graph import NETWORKS, prefix_of

DOMAIN = "gal_det"  # of the nodes that stand for a network, or for the crops
CROPS = "crops"
OPSET = 20


def _names(values: Any) -> list[str]:
    return [each.name for each in values]


def _prefixed(network: Any, prefix: str) -> Any:
    """Return a copy of its graph with prefixed names, and no named or assumed sizes."""
    graph = compose.add_prefix_graph(network.graph, prefix)
    for number, node in enumerate(graph.node):
        node.name = f"{prefix}{number}"
    for value in (*graph.input, *graph.output):
        for dimension in value.type.tensor_type.shape.dim:
            dimension.ClearField("dim_param")
    return graph


def _copies(sources: Any, targets: Any) -> list[Any]:
    return [helper.make_node("Identity", [a], [b]) for a, b in zip(sources, targets, strict=True)]


def _finished(model: Any, networks: Mapping[str, Any], graphs: Mapping[str, Any]) -> Any:
    """Add the networks' weights, and the metadata by which they are found."""
    ends = {}
    for name, graph in graphs.items():
        model.graph.initializer.extend(graph.initializer)
        ends[name] = {"inputs": _names(graph.input), "outputs": _names(graph.output)}
    used = {x.domain: x for network in networks.values() for x in network.opset_import}
    model.ClearField("opset_import")
    model.opset_import.extend(used.values())
    model.metadata_props.add(key=NETWORKS, value=json.dumps(ends))
    return model


def side_by_side(networks: Mapping[str, Any]) -> Any:
    """Return a model that has all the networks' inputs and outputs, and nothing between them."""
    graphs = {name: _prefixed(network, prefix_of(name)) for name, network in networks.items()}
    model = helper.make_model(helper.make_graph([], "networks", [], []))
    for graph in graphs.values():
        for field in ("node", "input", "output"):
            getattr(model.graph, field).extend(getattr(graph, field))
    return _finished(model, networks, graphs)


def _with_crops(frame: Any) -> Any:
    model = copy.deepcopy(frame)
    model.graph.ClearField("value_info")  # the tracer was not told the true shapes
    for node in model.graph.node:
        if (node.domain, node.op_type) == (DOMAIN, CROPS):
            node.domain = FUNCTIONS[0].domain
    model.functions.extend(FUNCTIONS)
    model.opset_import.append(helper.make_opsetid(FUNCTIONS[0].domain, 1))
    return inliner.inline_local_functions(model)


def linked(frame: Any, networks: Mapping[str, Any]) -> Any:
    """Return the traced `frame`, with each network in the place of the nodes that stand for it. A
    network that is called twice has its weights once."""
    model = _with_crops(frame)
    graphs: dict[str, Any] = {}
    nodes = []
    for node in model.graph.node:
        if node.domain != DOMAIN:
            nodes.append(node)
            continue
        name = node.op_type
        if name in graphs:
            graph = _prefixed(networks[name], f"{name}_{len(nodes)}/")
            nodes += _copies(_names(graphs[name].initializer), _names(graph.initializer))
        else:
            graph = graphs[name] = _prefixed(networks[name], prefix_of(name))
            model.graph.value_info.extend([*graph.input, *graph.output])
        nodes += _copies(node.input, _names(graph.input))
        nodes += [*graph.node, *_copies(_names(graph.output), node.output)]
    model.graph.ClearField("node")
    model.graph.node.extend(nodes)
    return _finished(model, networks, graphs)
