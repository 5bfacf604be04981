"""Cutting a network where its frozen layers end."""

from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple

import torch.nn.functional as F
from torch import Tensor, fx, nn


class Parts(NamedTuple):
    """`rest(*frozen(images))` is the network. Both use its own layers and tensors."""

    frozen: Callable[[Tensor], tuple[Tensor, ...]]
    rest: fx.GraphModule


class _Calling(nn.Module):
    """One of a network's methods, with its optional arguments left out."""

    def __init__(self, network: nn.Module, method: str) -> None:
        super().__init__()
        self.network, self._method = network, method

    def forward(self, x: Tensor) -> Tensor:
        return getattr(self.network, self._method)(x)


class _Tracer(fx.Tracer):
    """Looks only into modules that the cut passes through, so others may hold any code."""

    def __init__(self, trained: frozenset[str]) -> None:
        super().__init__()
        self._trained = trained

    def is_leaf_module(self, m: nn.Module, module_qualified_name: str) -> bool:
        tensors = chain(m.named_parameters(), m.named_buffers())
        kinds = {f"{module_qualified_name}.{name}" in self._trained for name, _ in tensors}
        return len(kinds) < 2 or not list(m.children())


def _changes(node: fx.Node, network: nn.Module, trained: frozenset[str]) -> bool:
    """Tell whether it may give another result at the next step, for the same input."""
    if node.op == "call_module":
        module = network.get_submodule(str(node.target))
        learns = any(f"{node.target}.{name}" in trained for name, _ in module.named_parameters())
        return learns or (isinstance(module, nn.Dropout) and module.p > 0)
    return node.op == "output" or node.target is F.dropout or node.target in trained


def _graph(nodes: list[fx.Node], inputs: list[fx.Node], outputs: fx.node.Argument) -> fx.Graph:
    graph = fx.Graph()
    copies = {node: graph.placeholder(node.name) for node in inputs}
    for node in nodes:
        if node not in copies and node.op != "output":
            copies[node] = graph.node_copy(node, copies.__getitem__)
    graph.output(fx.map_arg(outputs, copies.__getitem__))
    return graph


def _cut(network: _Calling, trained: frozenset[str]) -> Parts:
    trained = frozenset(f"network.{name}" for name in trained)
    nodes = list(_Tracer(trained).trace(network).nodes)
    later = set[fx.Node]()
    from_image = {nodes[0]}
    for node in nodes:
        sources = node.all_input_nodes
        if _changes(node, network, trained) or later.intersection(sources):
            later.add(node)
        if from_image.intersection(sources):
            from_image.add(node)
    cached = from_image - later
    border = [node for node in nodes if node in cached and later.intersection(node.users)]
    frozen = _graph([node for node in nodes if node not in later], nodes[:1], tuple(border))
    rest = _graph([node for node in nodes if node not in cached], border, nodes[-1].args[0])
    return Parts(fx.GraphModule(network, frozen), fx.GraphModule(network, rest))


def _trains_only_its_head(network: Any, trained: frozenset[str]) -> bool:
    """Tell whether it is one of timm's, and all before its `forward_head` is frozen."""
    head = network.get_classifier() if hasattr(network, "forward_head") else None
    if not isinstance(head, nn.Module):
        return False
    return {network.get_parameter(name) for name in trained} <= set(head.parameters())


def cut(network: Any, trained: frozenset[str]) -> Parts:
    """Cut the network, in its present mode. `trained` names the parameters that learn."""
    if not _trains_only_its_head(network, trained):
        return _cut(_Calling(network, "forward"), trained)
    pooling, rest = _cut(_Calling(network, "forward_head"), trained)  # many bodies defy tracing
    return Parts(lambda images: pooling(network.forward_features(images)), rest)
