"""Using a trained model."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from fvcore.common.config import CfgNode
from torch import nn

from gal_det.adapters.detection.pretrained.folders import is_published
from gal_det.adapters.detection.threshold import DEFAULT_THRESHOLD
from gal_det.adapters.exported import Exported
from gal_det.adapters.protocol import Adapter, Streaming
from gal_det.adapters.records import Prediction, Record
from gal_det.config import get_cfg
from gal_det.engine.hardware import choose_device
from gal_det.errors import UserError
from gal_det.runs.configs import flatten, from_plain, merge_file, set_values
from gal_det.runs.models import read_checkpoint, trained_model
from gal_det.runs.pretrained import as_checkpoint
from gal_det.runs.tasks import build_adapter
from gal_det.runs.transformers_detr import is_plain_detr

_PREPROCESSING = {
    "mean": "MODEL.PIXEL_MEAN",
    "std": "MODEL.PIXEL_STD",
    "levels": "INPUT.LEVELS",
    "size": "INPUT.SIZE",
    "centre_crop": "INPUT.TEST_CROP",
    "shorter_side": "INPUT.MIN_SIZE_TEST",
    "longest_side": "INPUT.MAX_SIZE_TEST",
    **{f"tiling.{name}": f"INPUT.TILE.{name.upper()}" for name in ("size", "overlap", "scale")},
    "tiling.shorter": "INPUT.TILE.SHORTER_SIDE",
}


def _reading(cfg: CfgNode) -> dict[str, object]:
    """The keys by which new tables are read."""
    return {f"DATASETS.{key}": cfg.DATASETS[key] for key in ("MISSING", "DECIMAL", "ENCODING")}


def _config_of(facts: Mapping[str, Any]) -> CfgNode:
    """As much of it as an exported model needs."""
    cfg, stated = get_cfg(), flatten(facts["preprocessing"])
    keys = {key: stated[name] for name, key in _PREPROCESSING.items() if name in stated}
    keys |= {"INPUT.FRAME": (stated["width"], stated["height"])} if "width" in stated else {}
    set_values(cfg, {"TASK": facts["task"], **keys, **facts.get("reading", {})})
    return cfg


def _read(source: str, has_config: bool) -> dict[str, Any]:
    """With a config, transformers' plain DETR runs as our own."""
    if is_published(source) and not (has_config and is_plain_detr(source)):
        return as_checkpoint(source)
    return read_checkpoint(source)


class Predictor:
    """A checkpoint or exported `.onnx` file of any task, or a transformers detector's folder or
    hub id, ready for new data.

        predictor = Predictor("output/demo/model_final.pth")
        for found in predictor("photo.jpg"):
            print(found["category"], found["score"], found["bbox"])

    A published DETR checkpoint needs its `config_file`; for ours, one can change the input size.
    """

    def __init__(
        self, checkpoint: str | Path, config_file: str | Path | None = None, device: str = "auto"
    ) -> None:
        self.adapter: Adapter
        self.model: nn.Module
        if Path(checkpoint).suffix.lower() == ".onnx":
            self.model = exported = Exported(Path(checkpoint).expanduser())
            cfg = _config_of(exported.facts)
            self.task: str = cfg.TASK
            self.reading, self.adapter = _reading(cfg), build_adapter(cfg, exported.facts)
            return
        content = _read(str(checkpoint), bool(config_file))
        if "config" not in content and not config_file:
            raise UserError(
                f"{checkpoint} has no config in it. For a published DETR add --config-file, such as"
                " detection/detr_r50.yaml."
            )
        cfg = from_plain(content["config"], str(checkpoint)) if "config" in content else get_cfg()
        if config_file:
            merge_file(cfg, config_file)
        self.task, self.reading = cfg.TASK, _reading(cfg)
        self.adapter, self.model = trained_model(
            cfg, content, str(checkpoint), choose_device(device)
        )

    @property
    def class_names(self) -> list[str]:
        return self.adapter.facts["class_names"]

    @property
    def threshold(self) -> float:
        """The least score of a detection: the one chosen after training, else 0.3."""
        return self.adapter.facts.get("threshold", DEFAULT_THRESHOLD)

    def _arguments(
        self, inputs: Any, threshold: float | None, output: str | Path | None
    ) -> tuple[nn.Module, Sequence[Any], float, Path | None]:
        threshold = self.threshold if threshold is None else threshold
        if not 0 <= threshold <= 1:
            raise UserError(f"The threshold must be from 0 to 1, not {threshold}.")
        items: Sequence[Any] = inputs if isinstance(inputs, list | tuple) else [inputs]
        return self.model, items, threshold, None if output is None else Path(output)

    @torch.no_grad()
    def __call__(
        self,
        inputs: Any,
        threshold: float | None = None,
        output: str | Path | None = None,
        *,
        stride: int = 1,
    ) -> list[Record]:
        """The records of `predictions.json`: one per detection, classified image or table row.

        `inputs` is a path (an image, a video, a folder or a table), a Pillow image, an (H, W, 3)
        uint8 RGB array, a DataFrame, or a list of those. `threshold` replaces the checkpoint's own.
        Drawn images and videos, or a CSV file, go to `output`. `stride` takes every nth frame.
        """
        model, items, threshold, folder = self._arguments(inputs, threshold, output)
        if stride != 1:
            return [
                r
                for each in self.stream(items, threshold, folder, stride=stride)
                for r in each.records
            ]
        return list(self.adapter.predict(model, items, threshold, folder)) if items else []

    @torch.no_grad()
    def stream(
        self,
        inputs: Any,
        threshold: float | None = None,
        output: str | Path | None = None,
        *,
        stride: int = 1,
    ) -> Iterator[Prediction]:
        """The same, an image or frame at a time: its `file_name`, `frame`, `time` and `records`."""
        if not isinstance(self.adapter, Streaming):
            raise UserError(f"A {self.task} model takes no images or videos.")
        if not isinstance(stride, int) or stride < 1:
            raise UserError(f"The stride must be a whole number of at least 1, not {stride!r}.")
        yield from self.adapter.stream(*self._arguments(inputs, threshold, output), stride)
