"""Exported models, which run on the CPU and need no torch."""

import json
import sys
from pathlib import Path
from typing import Any, cast

import numpy as np

from gal_det import migrations
from gal_det.data.facts import Facts
from gal_det.engine.cores import chosen_threads, core_count
from gal_det.errors import UserError
from gal_det.inference.backends import READING_KEYS
from gal_det.pipeline.batching import ON_CPU
from gal_det.pipeline.networks import MAIN, Network, Networks
from gal_det.pipeline.resizing import resize_with_pillow

IN_GRAPH = "mean_and_std_are_applied_by_the_graph"
_STORED = ("task", "reading", *Facts.__annotations__)


def session_of(content: bytes) -> Any:
    """Open an ONNX model with as many threads as PyTorch has, if the program uses that too."""
    import onnxruntime

    torch = sys.modules.get("torch")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = (
        torch.get_num_threads() if torch else chosen_threads() or core_count()
    )
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    return onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])


def as_network(content: bytes) -> Network:
    """Return an ONNX model as a function, whose first input is turned into floats."""
    session = session_of(content)
    names = [each.name for each in session.get_inputs()]

    def run(raw: np.ndarray, *more: np.ndarray) -> list[np.ndarray]:
        inputs = np.ascontiguousarray(raw, np.float32), *more
        return session.run(None, dict(zip(names, inputs, strict=True)))

    return run


class OnnxBackend:
    resize = staticmethod(resize_with_pillow)
    limits = ON_CPU

    def __init__(self, content: bytes, name: object = "The model") -> None:
        from gal_det.inference.backends.onnx_graph import NETWORKS, ExportedModel

        model = ExportedModel(content)
        self.metadata = stored = model.metadata
        if not stored.keys() >= {"task", "preprocessing"}:
            raise UserError(f"{name} was not written by gal-det export, so its inputs are unknown.")
        if NETWORKS in stored:
            listed = json.loads(stored[NETWORKS]).items()
            self._networks = {key: as_network(model.network(key, ends)) for key, ends in listed}
        else:
            networks = {MAIN: content, **migrations.networks_in_metadata(stored, name)}
            self._networks = {key: as_network(each) for key, each in networks.items()}
        stated = {key: json.loads(stored[key]) for key in _STORED if key in stored}
        stated["preprocessing"].pop(IN_GRAPH, None)
        self.facts = cast(Facts, stated)
        self.task: str = stated["task"]
        self.reading: dict[str, object] = READING_KEYS | stated.get("reading", {})

    @classmethod
    def of_file(cls, path: Path) -> "OnnxBackend":
        if not path.is_file():
            raise UserError(f"The model {path} is not a file. Check the path.")
        try:
            return cls(path.read_bytes(), path)
        except (UserError, OSError, MemoryError, ImportError):
            raise
        except Exception as error:  # the errors of protobuf and onnxruntime share no base class
            raise UserError(f"{path} is damaged, or is no ONNX model.") from error

    def networks(self, are_many: bool) -> Networks:
        return self._networks
