"""A finished run's model together with its data, for the commands that look back at a run."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
from fvcore.common.config import CfgNode

from gal_det.adapters.protocol import Dataset, device_of
from gal_det.config.data_options import read_splits
from gal_det.config.layers import Layer, layered
from gal_det.data.discovery.layout import Data
from gal_det.data.splits.identity import Learned
from gal_det.data.splits.sources import Splits
from gal_det.engine.evaluator import evaluate
from gal_det.engine.world import World
from gal_det.errors import UserError, unlogged
from gal_det.inference.backends.opening import model_in
from gal_det.inference.backends.pytorch import TorchBackend
from gal_det.inference.predictor import Predictor


class Predicted(NamedTuple):
    dataset: Dataset
    predictions: list  # the adapter's, one for each sample


class Reopened:
    def __init__(self, source: str | Path, overrides: Mapping[str, object]) -> None:
        """Open a run's folder, or a checkpoint. The `overrides` may say where its data is now."""
        self.path = Path(source).expanduser()
        is_run = (self.path / "config.yaml").is_file() or self.path.suffix == ".pth"
        if not is_run:
            raise UserError(f"{source} is not a run's folder: it has no config.yaml.")
        for key in overrides:
            if not key.startswith("DATASETS."):
                raise UserError(f"A finished run takes only the keys of DATASETS, and not {key}.")
        self.predictor = Predictor(model_in(source))
        backend = cast(TorchBackend, self.predictor.backend)
        self.cfg: CfgNode = layered(backend.config, Layer.USER, overrides)
        self._trained_with = backend.config
        self.learned: Learned = backend.learned

    def splits(self, *, test_only: bool = False) -> Splits:
        with unlogged():
            return read_splits(self.cfg, test_only=test_only, learned=self.learned)

    def learned_samples(self) -> "Data | None":
        """Return the samples that it was trained on, from their old place or the one given."""
        for cfg in (self._trained_with, self.cfg):
            with suppress(UserError), unlogged():
                train = read_splits(cfg, learned=self.learned).train
                if (is_learned := self.learned.among(train)).any():
                    return train.subset(np.flatnonzero(is_learned))
        return None

    def predicted(self, data: Data) -> Predicted:
        adapter, model = self.predictor.adapter, self.predictor.model
        with unlogged():
            dataset = adapter.dataset(data)
        return Predicted(
            dataset, evaluate(adapter, model, dataset, World(device_of(model))).predictions
        )
