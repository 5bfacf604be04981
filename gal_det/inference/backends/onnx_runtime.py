"""Exported models, which run on the CPU and need no torch."""

import json
import sys
from base64 import b64decode
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import numpy as np

from gal_det.data.facts import Facts
from gal_det.engine.cores import chosen_threads, core_count
from gal_det.errors import UserError
from gal_det.inference.backends import READING_KEYS
from gal_det.vision.batching import ON_CPU
from gal_det.vision.looking import Look
from gal_det.vision.outlining import Outliner
from gal_det.vision.resizing import resize_with_pillow
from gal_det.vision.running import Runner

IN_GRAPH = "mean_and_std_are_applied_by_the_graph"
# The metadata that holds further ONNX models, in base 64.
LOOK_MODEL, MASK_MODEL = "second_look_model", "mask_model"
_STORED = ("task", "reading", *Facts.__annotations__)


def _threads() -> int:
    """Take as many threads as PyTorch has, if the program uses that too."""
    torch = sys.modules.get("torch")
    return torch.get_num_threads() if torch else chosen_threads() or core_count()


def _session(path: Path, content: bytes | None = None) -> Any:
    """Open the file, or this `content` that was stored in it."""
    try:
        import onnxruntime
    except ImportError as error:
        raise UserError(
            f"{path} needs onnxruntime. In a gal-det checkout, run: pip install '.[export]'"
        ) from error
    if not path.is_file():
        raise UserError(f"The model {path} is not a file. Check the path.")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = _threads()
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    try:
        return onnxruntime.InferenceSession(
            content or path.read_bytes(), options, providers=["CPUExecutionProvider"]
        )
    except Exception as error:  # its errors share no base class
        raise UserError(f"{path} is damaged, or is no ONNX model.") from error


def _as_function(session: Any) -> Callable[..., list[np.ndarray]]:
    """Return it as a function, whose first input is turned into floats."""
    names = [each.name for each in session.get_inputs()]

    def run(raw: np.ndarray, *more: np.ndarray) -> list[np.ndarray]:
        inputs = np.ascontiguousarray(raw, np.float32), *more
        return session.run(None, dict(zip(names, inputs, strict=True)))

    return run


class OnnxBackend:
    resize = staticmethod(resize_with_pillow)
    limits = ON_CPU

    def __init__(self, path: Path) -> None:
        self._session = _session(path)
        stored = self._session.get_modelmeta().custom_metadata_map
        if not stored.keys() >= {"task", "preprocessing"}:
            raise UserError(f"{path} was not written by gal-det export, so its inputs are unknown.")
        if "standalone" in stored:
            raise UserError(f"{path} is for onnxruntime alone. Here, give the checkpoint instead.")
        inner = stored.keys() & {LOOK_MODEL, MASK_MODEL}
        self._inner = {key: _session(path, b64decode(stored[key])) for key in inner}
        stated = {name: json.loads(stored[name]) for name in _STORED if name in stored}
        stated["preprocessing"].pop(IN_GRAPH, None)
        self.facts = cast(Facts, stated)
        self.task: str = stated["task"]
        self.reading: dict[str, object] = READING_KEYS | stated.get("reading", {})

    def runner(self, are_many: bool) -> Runner:
        return _as_function(self._session)

    def look(self, are_many: bool) -> Look:
        return _as_function(self._inner[LOOK_MODEL])

    def outliner(self, are_many: bool) -> Outliner:
        return _as_function(self._inner[MASK_MODEL])
