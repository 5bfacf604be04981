"""Using a trained model."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from gal_det.adapters.detection.threshold import DEFAULT_THRESHOLD
from gal_det.config import get_cfg
from gal_det.engine.hardware import choose_device
from gal_det.errors import UserError
from gal_det.runs.configs import from_plain, merge_file
from gal_det.runs.models import read_checkpoint, trained_model


class Predictor:
    """A checkpoint of any task, ready for new data.

        predictor = Predictor("output/demo/model_final.pth")
        for found in predictor("photo.jpg"):
            print(found["category"], found["score"], found["bbox"])

    A published DETR checkpoint needs its `config_file`; for ours, one can change the input size.
    """

    def __init__(
        self, checkpoint: str | Path, config_file: str | Path | None = None, device: str = "auto"
    ) -> None:
        content = read_checkpoint(checkpoint)
        if "config" not in content and not config_file:
            raise UserError(
                f"{checkpoint} has no config in it. For a published DETR add --config-file, such as"
                " detection/detr_r50.yaml."
            )
        cfg = from_plain(content["config"], str(checkpoint)) if "config" in content else get_cfg()
        if config_file:
            merge_file(cfg, config_file)
        self.task: str = cfg.TASK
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

    @torch.no_grad()
    def __call__(
        self, inputs: Any, threshold: float | None = None, output: str | Path | None = None
    ) -> list[dict[str, Any]]:
        """The records of `predictions.json`: one per detection, classified image or table row.

        `inputs` is a path (an image, a folder or a table), a Pillow image, an (H, W, 3) uint8 RGB
        array, a DataFrame, or a list of those. `threshold` replaces the checkpoint's own. Drawn
        images or a CSV file go to `output`.
        """
        threshold = self.threshold if threshold is None else threshold
        if not 0 <= threshold <= 1:
            raise UserError(f"The threshold must be from 0 to 1, not {threshold}.")
        items: Sequence[Any] = inputs if isinstance(inputs, list | tuple) else [inputs]
        folder = None if output is None else Path(output)
        return self.adapter.predict(self.model, items, threshold, folder) if items else []
