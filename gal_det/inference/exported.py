"""An exported model, in the place of a PyTorch one."""

import json
from pathlib import Path
from typing import cast

import torch
from torch import Tensor, nn

from gal_det.config.layers import Layer, get_cfg, layered
from gal_det.errors import UserError
from gal_det.weights.checkpoints import Facts

IN_GRAPH = "mean_and_std_are_applied_by_the_graph"


class Exported(nn.Module):
    """It takes raw input and gives final outputs, as `Export.module` does."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        try:
            import onnxruntime
        except ImportError as error:
            raise UserError(
                f"{path} needs onnxruntime. In a gal-det checkout, run: pip install '.[export]'"
            ) from error
        if not path.is_file():
            raise UserError(f"The model {path} is not a file. Check the path.")
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = torch.get_num_threads()
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        try:
            self._session = onnxruntime.InferenceSession(
                path.read_bytes(), options, providers=["CPUExecutionProvider"]
            )
        except Exception as error:  # its errors share no base class
            raise UserError(f"{path} is damaged, or is no ONNX model.") from error
        stored = self._session.get_modelmeta().custom_metadata_map
        if not stored.keys() >= {"task", "preprocessing"}:
            raise UserError(f"{path} was not written by gal-det export, so its inputs are unknown.")
        if "standalone" in stored:
            raise UserError(f"{path} is for onnxruntime alone. Here, give the checkpoint instead.")
        names = ("task", "class_names", "class_ids", "preprocessing", "threshold", "reading")
        stated = {name: json.loads(stored[name]) for name in names if name in stored}
        stated["preprocessing"].pop(IN_GRAPH, None)
        self.facts = cast(Facts, stated)
        keys = {"TASK": stated["task"], **stated.get("reading", {})}
        self.cfg = layered(get_cfg(), Layer.FILE, keys, str(path))

    def forward(self, raw: Tensor) -> list[Tensor]:
        inputs = {self._session.get_inputs()[0].name: raw.float().contiguous().numpy()}
        return list(map(torch.from_numpy, self._session.run(None, inputs)))
