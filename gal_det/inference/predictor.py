"""Using a trained model."""

from collections.abc import Callable, Generator, Iterator
from importlib.util import find_spec
from pathlib import Path

import torch
from fvcore.common.config import CfgNode
from torch import nn

from gal_det.adapters.detection.found import Found
from gal_det.adapters.detection.threshold import DEFAULT_THRESHOLD
from gal_det.adapters.inputs import Source
from gal_det.adapters.protocol import Adapter
from gal_det.adapters.records import Prediction, Query, Record
from gal_det.adapters.task import build_adapter, task_named
from gal_det.config.data_options import read_options
from gal_det.config.layers import get_cfg, refuse_stock_detector
from gal_det.config.written import with_written
from gal_det.engine.hardware import choose_device
from gal_det.errors import UserError
from gal_det.inference.exported import Exported
from gal_det.weights import hub
from gal_det.weights.checkpoints import Facts
from gal_det.weights.fitting import load_exactly
from gal_det.weights.needs import as_trained
from gal_det.weights.sources import StartingWeights, read_pretrained, read_weights, spec_of


def restore(
    cfg: CfgNode, weights: StartingWeights, device: torch.device
) -> tuple[Adapter, nn.Module]:
    """The trained model, in `eval()` on the device. The config must be `as_trained`."""
    refuse_stock_detector(cfg)
    adapter = build_adapter(cfg, weights.facts)
    with torch.random.fork_rng(devices=[]):
        model = adapter.build_model()
    load_exactly(model, weights.tensors, weights.source)
    return adapter, model.to(device).eval()


def _read(source: str, config_file: str | Path | None) -> tuple[CfgNode, StartingWeights]:
    """With a config file, or without transformers, its plain DETR runs as our own."""
    prefers_own = config_file or not find_spec("transformers")
    is_folder = hub.is_model_folder(source)
    is_own = not is_folder or (prefers_own and hub.is_plain_detr(source))
    weights = read_weights(source) if is_own else None
    if not weights or (is_folder and not (weights.usual_config or config_file)):
        weights = read_pretrained(source)
        if spec := spec_of(weights.config):
            spec.check_size()
    if not (weights.usual_config or config_file):
        raise UserError(
            f"{source} has no config in it. For a published DETR add --config-file, such as"
            " detection/detr_r50.yaml."
        )
    return as_trained(
        with_written(weights.usual_config or get_cfg(), config_file, {}), weights
    ), weights


class Predictor:
    """A checkpoint or exported `.onnx` file of any task, or a transformers detector's folder or
    hub id, ready for new data.

        predictor = Predictor("output/demo/model_final.pth")
        for found in predictor("photo.jpg"):
            print(found["category"], found["score"], found["bbox"])

    A `config_file` can change the input size. Others' DETRs of an unusual shape need one.
    """

    def __init__(
        self, checkpoint: str | Path, config_file: str | Path | None = None, device: str = "auto"
    ) -> None:
        self.model: nn.Module
        if Path(checkpoint).suffix.lower() == ".onnx":
            self.model = Exported(Path(checkpoint).expanduser())
            cfg = self.model.cfg
        else:
            cfg, weights = _read(str(checkpoint), config_file)
            self.adapter, self.model = restore(cfg, weights, choose_device(device))
        self.task: str = cfg.TASK
        self.takes_images = bool(task_named(cfg.TASK).network_key)
        # The keys by which new tables are read.
        self.reading = {
            f"DATASETS.{k}": cfg.DATASETS[k] for k in ("MISSING", "DECIMAL", "ENCODING")
        }

    @property
    def facts(self) -> Facts:
        return self.model.facts if isinstance(self.model, Exported) else self.adapter.facts

    @property
    def class_names(self) -> list[str]:
        return self.facts["class_names"]

    @property
    def threshold(self) -> float:
        """The least score of a detection: the one chosen after training, else 0.3."""
        return self.facts.get("threshold", DEFAULT_THRESHOLD)

    @torch.no_grad()
    def answer(
        self,
        inputs: object,
        threshold: float | None,
        output: str | Path | None,
        stride: int,
        on_failure: Callable[[UserError], None] | None = None,
        on_found: Callable[[Source, Found], None] | None = None,
    ) -> Generator[Prediction, None, None]:
        """For any task. With `on_failure`, a file that cannot be used is passed over."""
        if stride != 1 and not self.takes_images:
            raise UserError(f"A {self.task} model takes no images or videos.")
        threshold = self.threshold if threshold is None else threshold
        if not 0 <= threshold <= 1:
            raise UserError(f"The threshold must be from 0 to 1, not {threshold}.")
        if not isinstance(stride, int) or stride < 1:
            raise UserError(f"The stride must be a whole number of at least 1, not {stride!r}.")
        if isinstance(model := self.model, Exported):
            predict = task_named(self.task).predict_exported(
                model.facts, model, read_options(model.cfg)
            )
        else:
            predict = self.adapter.predicting(model)
        if items := inputs if isinstance(inputs, list | tuple) else [inputs]:
            folder = None if output is None else Path(output)
            yield from predict(Query(items, threshold, folder, stride, on_failure, on_found))

    def __call__(
        self,
        inputs: object,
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
        return [r for each in self.answer(inputs, threshold, output, stride) for r in each.records]

    def stream(
        self,
        inputs: object,
        threshold: float | None = None,
        output: str | Path | None = None,
        *,
        stride: int = 1,
    ) -> Iterator[Prediction]:
        """The same, an image or frame at a time: its `file_name`, `frame`, `time` and `records`."""
        if not self.takes_images:
            raise UserError(f"A {self.task} model takes no images or videos.")
        yield from self.answer(inputs, threshold, output, stride)
