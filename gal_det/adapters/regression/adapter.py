"""Regression on tables behind the adapter protocol."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from tabulate import tabulate
from torch import Tensor, nn

from gal_det.adapters.own_model import BuildModel
from gal_det.adapters.protocol import Batch, Export, RowCriterion, Wrap, device_of
from gal_det.adapters.regression import error_analysis
from gal_det.adapters.regression.baselines import predict_with_baselines
from gal_det.adapters.regression.model import InTargetUnits, Regressor
from gal_det.adapters.row_losses import SquaredError
from gal_det.data.facts import Facts, InputFacts
from gal_det.data.problems import ReadOptions
from gal_det.data.tables.columns import Column, encode
from gal_det.data.tables.table import Table
from gal_det.errors import printable
from gal_det.evaluation.results import Evaluation
from gal_det.pipeline.networks import MAIN, Network
from gal_det.reporting import fonts, pictures
from gal_det.reporting.findings import Findings


@dataclass(frozen=True)
class TableDataset:
    data: Table
    features: Tensor
    targets: np.ndarray  # in their own units
    standardised: Tensor
    groups: None = None

    def name(self, index: int) -> str:
        return f"{self.data.source} line {self.data.frame.index[index]}"

    def load(self, indices: Sequence[int], seeds: Sequence[int] | None) -> Batch:
        rows = torch.tensor(indices)
        return Batch((self.features[rows],), self.standardised[rows], [1] * len(rows))


def encoded(table: Table, features: list[Column]) -> Tensor:
    return torch.from_numpy(encode(table, features, "an input of the model")).float()


def example_rows(features: Sequence[Column]) -> list[Tensor]:
    def rows(count: int) -> Tensor:
        columns = [
            torch.randint(len(c["categories"]), (count,)).float()
            if c["categories"]
            else torch.randn(count) * c["scale"] + c["centre"]
            for c in features
        ]
        values = torch.stack(columns, dim=1)
        return values.masked_fill(torch.rand_like(values) < 0.1, torch.nan)

    return [rows(count) for count in (2, 1, 33)]


@dataclass
class Regression:
    features: list[Column]
    targets: list[Column]
    hidden: tuple[int, ...]
    options: ReadOptions
    metric: str = "MSE"
    higher_is_better: bool = False
    test_batch: int = 256
    embedding: int = 16
    dropout: float = 0.0
    own: BuildModel | None = None

    @property
    def facts(self) -> Facts:
        preprocessing = InputFacts(features=self.features, targets=self.targets)
        return {"class_names": [], "class_ids": [], "preprocessing": preprocessing}

    def build_model(self) -> nn.Module:
        options = self.hidden, self.embedding, self.dropout, self.own
        return Regressor(self.features, self.targets, *options)

    def class_rows(self, model: nn.Module) -> dict[str, list[str]]:
        return {}

    def build_criterion(self, wrap: Wrap) -> nn.Module:
        return RowCriterion(wrap(SquaredError(), len(self.targets)))

    def _target_scale(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array([c["centre"] for c in self.targets]), np.array(
            [c["scale"] for c in self.targets]
        )

    def dataset(self, data: Table, *, training: bool = False) -> TableDataset:
        data = data.with_values_in([column["name"] for column in self.targets])
        targets = encode(data, self.targets, "the target")
        centre, scale = self._target_scale()
        return TableDataset(
            data,
            encoded(data, self.features),
            targets,
            torch.tensor((targets - centre) / scale).float(),
        )

    def losses(
        self, model: nn.Module, criterion: nn.Module, batch: Batch, counts: list[int], parts: int
    ) -> dict[str, Tensor]:
        return criterion(model(*batch.inputs), batch.targets, len(counts) / parts)

    def _values(self, model: nn.Module, features: Tensor) -> list[list[float]]:
        centre, scale = self._target_scale()
        return (model(features).cpu().numpy() * scale + centre).tolist()

    def infer(self, model: nn.Module, batch: Batch, is_final: bool = True) -> list[list[float]]:
        return self._values(model, batch.inputs[0])

    def score(self, dataset: TableDataset, predictions: list[list[float]]) -> Evaluation:
        """Score the predictions. With several targets, each figure is the mean of theirs, which
        follow it."""
        errors = np.array(predictions) - dataset.targets
        squared = np.square(errors).mean(axis=0)
        variance = dataset.targets.var(axis=0)
        r2 = 1 - squared / np.where(variance > 0, variance, np.nan)
        figures = {"MAE": np.abs(errors).mean(axis=0), "MSE": squared, "R2": r2}
        names = [column["name"] for column in self.targets]
        results = {key: values.mean() for key, values in figures.items()}
        if len(names) > 1:
            results |= {f"{k}-{n}": v[i] for i, n in enumerate(names) for k, v in figures.items()}
        text = tabulate(
            zip(map(printable, names), *figures.values(), strict=True),
            ["target", *figures],
            floatfmt=".5g",
            disable_numparse=[0],
        )
        loss = float((squared / np.square(self._target_scale()[1])).mean())
        return Evaluation(
            {k: None if np.isnan(v) else float(v) for k, v in results.items()}, loss, text
        )

    def baselines(self, train: TableDataset, test: TableDataset) -> dict[str, Evaluation]:
        found = predict_with_baselines(self.features, train.features, train.targets, test.features)
        return {name: self.score(test, predicted.tolist()) for name, predicted in found.items()}

    def illustrate(
        self, dataset: TableDataset, predictions: list[list[float]], folder: Path
    ) -> None:
        shown = self.targets[:12]
        with pictures.figure(len(shown), 3, (4.5, 4.2)) as (canvas, panels):
            for index, (axes, column) in enumerate(zip(panels, shown, strict=True)):
                true = dataset.targets[:, index]
                opacity = max(0.15, min(0.8, 300 / len(true)))
                axes.scatter(true, np.array(predictions)[:, index], s=9, alpha=opacity, lw=0)
                axes.axline((true.mean(), true.mean()), slope=1, color="black", lw=0.8)
                title = fonts.legible(column["name"], index)
                axes.set_title(title, family=fonts.font_family(title))
                axes.set(xlabel="true", ylabel="predicted")
            pictures.save_figure(canvas, folder / "predicted_against_true.png")

    def explain(
        self,
        dataset: TableDataset,
        predictions: list[list[float]],
        results: Mapping[str, float | None],
    ) -> Findings:
        names = [column["name"] for column in self.targets]
        return error_analysis.explain(dataset.data, names, dataset.targets, np.array(predictions))

    def networks(self, model: nn.Module, are_many: bool) -> dict[str, Network]:
        def run(features: np.ndarray) -> list[np.ndarray]:
            return [np.array(self._values(model, torch.from_numpy(features).to(device_of(model))))]

        return {MAIN: run}

    def export(self, model: nn.Module) -> dict[str, Export]:
        examples = example_rows(self.features)
        return {
            MAIN: Export(InTargetUnits(model), examples, {0: "batch"}, "features", ["predictions"])
        }
