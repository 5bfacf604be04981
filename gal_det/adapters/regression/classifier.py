"""A table whose target is a class: the table's network, with a classifier's loss and scores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from gal_det.adapters.classification import error_analysis, scoring
from gal_det.adapters.classification.scoring import Labels, Ranked
from gal_det.adapters.own_model import BuildModel
from gal_det.adapters.protocol import Batch, Export, RowCriterion, Wrap, device_of
from gal_det.adapters.regression.adapter import encoded, example_rows
from gal_det.adapters.regression.baselines import classify_with_baselines
from gal_det.adapters.regression.model import Regressor
from gal_det.adapters.row_losses import CrossEntropy
from gal_det.data.facts import Facts
from gal_det.data.problems import ReadOptions
from gal_det.data.tables.columns import Column, class_words
from gal_det.data.tables.table import Table
from gal_det.evaluation.results import Evaluation
from gal_det.pipeline.networks import MAIN, Network
from gal_det.reporting.findings import Findings


class ClassFeed(NamedTuple):
    data: Table
    features: Tensor
    truth: Labels
    groups: None = None

    @property
    def targets(self) -> np.ndarray:
        """Return the commonest classes as columns, so that the plan can ask how well trees and a
        line tell them."""
        commonest = np.argsort(-np.bincount(self.truth.labels), kind="stable")[:3]
        return (self.truth.labels[:, None] == commonest).astype(float)

    def name(self, index: int) -> str:
        return f"{self.data.source} line {self.data.frame.index[index]}"

    def load(self, indices: Sequence[int], seeds: Sequence[int] | None) -> Batch:
        labels = torch.from_numpy(self.truth.labels[list(indices)])
        return Batch((self.features[torch.tensor(indices)],), labels, [1] * len(indices))


@dataclass
class TableClassifier:
    facts: Facts
    hidden: tuple[int, ...]
    options: ReadOptions
    embedding: int = 16
    dropout: float = 0.0
    own: BuildModel | None = None
    metric: str = "top1"
    higher_is_better: bool = True
    test_batch: int = 256

    def __post_init__(self) -> None:
        self.features: list[Column] = self.facts["preprocessing"]["features"]
        (self.target,), self.names = (
            self.facts["preprocessing"]["targets"],
            self.facts["class_names"],
        )

    def build_model(self) -> nn.Module:
        outputs = [self.target] * len(self.names)
        options = self.hidden, self.embedding, self.dropout, self.own
        return Regressor(self.features, outputs, *options)

    def class_rows(self, model: nn.Module) -> dict[str, list[str]]:
        if self.own:
            return {}
        return {f"mlp.layers.{len(self.hidden)}.{key}": self.names for key in ("weight", "bias")}

    def build_criterion(self, wrap: Wrap) -> nn.Module:
        return RowCriterion(wrap(CrossEntropy(0.0, None), len(self.names)))

    def dataset(self, data: Table, *, training: bool = False) -> ClassFeed:
        """Return the dataset. Classes that training did not have follow the others, and count
        as wrong."""
        name = data.find(self.target["name"], "DATASETS.TARGET")
        words = class_words(data, name, self.target.get("exact", False), self.options.missing)
        data = data.with_rows(words.notna().to_numpy(), [name])
        words = words.dropna()
        known = self.target["categories"]
        new = sorted(set(words) - set(known))
        labels = words.map({word: k for k, word in enumerate([*known, *new])}).to_numpy(
            np.int64, copy=True
        )
        return ClassFeed(data, encoded(data, self.features), Labels([*self.names, *new], labels))

    def losses(
        self, model: nn.Module, criterion: nn.Module, batch: Batch, counts: list[int], parts: int
    ) -> dict[str, Tensor]:
        return criterion(model(*batch.inputs), batch.targets, len(counts) / parts)

    def infer(self, model: nn.Module, batch: Batch, is_final: bool = True) -> list[Ranked]:
        return scoring.ranked(model(*batch.inputs), batch.targets)

    def score(self, dataset: ClassFeed, predictions: list[Ranked]) -> Evaluation:
        return scoring.score(dataset.truth, predictions)

    def baselines(self, train: ClassFeed, test: ClassFeed) -> dict[str, Evaluation]:
        found = classify_with_baselines(
            self.features, train.features, train.truth.labels, test.features
        )
        truth = torch.from_numpy(test.truth.labels)
        logits = {name: torch.from_numpy(x).clamp(min=1e-12).log() for name, x in found.items()}
        return {name: self.score(test, scoring.ranked(x, truth)) for name, x in logits.items()}

    def illustrate(self, dataset: ClassFeed, predictions: list[Ranked], folder: Path) -> None:
        scoring.draw_confusions(dataset.truth, predictions, folder, "rows")

    def explain(
        self, dataset: ClassFeed, predictions: list[Ranked], results: Mapping[str, float | None]
    ) -> Findings:
        predicted = np.array([each.labels[0] for each in predictions])
        return error_analysis.explain_classes(
            dataset.truth, predicted, results, "rows", dataset.data.group_ids
        )

    def networks(self, model: nn.Module, are_many: bool) -> dict[str, Network]:
        def run(features: np.ndarray) -> list[np.ndarray]:
            logits = model(torch.from_numpy(features).to(device_of(model)))
            return [logits.softmax(1).detach().cpu().numpy()]

        return {MAIN: run}

    def export(self, model: nn.Module) -> dict[str, Export]:
        module = nn.Sequential(model, nn.Softmax(dim=1))
        return {
            MAIN: Export(module, example_rows(self.features), {0: "batch"}, "features", ["scores"])
        }
