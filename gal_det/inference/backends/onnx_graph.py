"""Taking a model's networks out of its one exported graph, so that the pipeline can call each.

Importing the `onnx` package would double the time to predict one image. So the few fields that are
needed are declared here, and protobuf carries all others along unread.
"""

from functools import cache
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

from gal_det.data.reading.text import Document

NETWORKS = "networks"  # the metadata that names each network's `inputs` and `outputs`

# Each field's number in onnx.proto, and its message if it is not text.
_FIELDS: dict[str, dict[str, tuple[int, str]]] = {
    "Node": {"name": (3, "")},
    "Tensor": {"name": (8, "")},
    "Value": {"name": (1, "")},
    "Entry": {"key": (1, ""), "value": (2, "")},
    "Graph": {
        "node": (1, "Node"),
        "initializer": (5, "Tensor"),
        "input": (11, "Value"),
        "output": (12, "Value"),
        "value_info": (13, "Value"),
    },
    "Model": {"graph": (7, "Graph"), "metadata_props": (14, "Entry")},
}


@cache
def _model_class() -> Any:
    field = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="onnx_fields.proto")
    for message, fields in _FIELDS.items():
        declared = file.message_type.add(name=message)
        for name, (number, kind) in fields.items():
            declared.field.add(
                name=name,
                number=number,
                type=field.TYPE_MESSAGE if kind else field.TYPE_STRING,
                type_name=kind or None,
                label=field.LABEL_OPTIONAL if kind in ("", "Graph") else field.LABEL_REPEATED,
            )
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Model"))


def prefix_of(network: str) -> str:
    """Return what the names of a network's nodes and tensors begin with."""
    return f"{network}/"


class ExportedModel:
    def __init__(self, content: bytes) -> None:
        self._model = _model_class().FromString(content)
        self.metadata = {entry.key: entry.value for entry in self._model.metadata_props}
        self._graph = self._model.graph
        self._model.ClearField("graph")
        self._model.ClearField("metadata_props")

    def network(self, name: str, ends: Document) -> bytes:
        """Return one network as an ONNX model of its own."""
        model = _model_class()()
        model.CopyFrom(self._model)
        for field in ("node", "initializer"):
            own = (x for x in getattr(self._graph, field) if x.name.startswith(prefix_of(name)))
            getattr(model.graph, field).extend(own)
        graph = self._graph
        values = {each.name: each for each in (*graph.input, *graph.output, *graph.value_info)}
        model.graph.input.extend(values[each] for each in ends["inputs"])
        model.graph.output.extend(values[each] for each in ends["outputs"])
        return model.SerializeToString()
