"""All that the engine knows of a task."""

from collections.abc import Callable, Sequence, Sized
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, NamedTuple, Protocol, TypeVar, runtime_checkable

import numpy as np
import torch
from torch import Tensor, nn

from gal_det.adapters.transfers import to_device
from gal_det.data.facts import Facts
from gal_det.evaluation.results import Evaluation
from gal_det.pipeline.networks import Network

Loss = Callable[..., Tensor]
Wrap = Callable[[Loss, int], Loss]
"""Given a loss and the width of its rows, gives the one to train with: itself, or GAL."""
Settings = dict[str, float]  # that are chosen for a trained model, such as its threshold

D = TypeVar("D", contravariant=True)
F = TypeVar("F", bound="Dataset")
G = TypeVar("G", bound="Dataset", contravariant=True)
P = TypeVar("P")
T = TypeVar("T")


SEEDS = 2**31  # of one kind; with a feature cache, each further lot of them names new views


class Batch(NamedTuple, Generic[T]):
    inputs: tuple[Tensor, *tuple[Tensor | None, ...]]
    targets: T  # a tensor, or anything else with `to(device)`
    counts: list[int]  # per sample, how many rows it adds to the loss
    size_divisibility: int = 0  # for images whose size varies: a GPU pads them to this multiple

    def to(self, device: torch.device) -> "Batch[T]":
        def moved(x: Any) -> Any:
            if isinstance(x, Tensor):
                return to_device(x, device)
            return x if x is None else x.to(device)

        return self._replace(inputs=tuple(map(moved, self.inputs)), targets=moved(self.targets))


class Dataset(Protocol):
    """A split, ready to be batched."""

    @property
    def data(self) -> Sized: ...

    @property
    def groups(self) -> np.ndarray | None:
        """Return for each sample a number that the samples of one batch had better share."""

    def name(self, index: int) -> str: ...

    def load(self, indices: Sequence[int], seeds: Sequence[int] | None) -> Batch:
        """Return a batch. With `seeds`, each sample is augmented, depending on its own seed
        alone."""


@runtime_checkable
class Completing(Protocol[T]):
    """A dataset whose batches have a part that is too large to cache, and is added at each load."""

    def views(self, indices: Sequence[int], seeds: Sequence[int] | None) -> tuple[Batch, list[T]]:
        """Return a batch without that part, and a small note on each sample."""

    def completed(
        self, batch: Batch, indices: Sequence[int], seeds: Sequence[int] | None, notes: Sequence[T]
    ) -> Batch: ...


@dataclass(frozen=True)
class Export:
    """A model with its pre- and post-processing, for ONNX."""

    module: nn.Module
    examples: list[Tensor]  # the first is traced; the others, of other shapes, are the check
    free_axes: dict[int, str]
    input_name: str
    output_names: list[str]
    tracing: Callable[[], AbstractContextManager[None]] = nullcontext  # what it is exported inside
    is_ranked: bool = True  # several outputs are the columns of a ranked list
    more: dict[str, list[Tensor]] = field(default_factory=dict)  # further inputs, for each example


class Adapter(Protocol[D, F, P]):
    """For a split of data `D`, fed by `F`, with a prediction `P` for each sample."""

    metric: str  # the key in `Evaluation.results` that ranks models
    higher_is_better: bool
    test_batch: int

    @property
    def facts(self) -> Facts: ...

    def build_model(self) -> nn.Module:
        """Build a model with random weights. Parameters under `backbone.`, or under the model's own
        `backbone_prefix`, get the backbone's learning rate."""

    def class_rows(self, model: nn.Module) -> dict[str, list[str]]:
        """Return the tensors that have a row per class, and each one's row names."""

    def build_criterion(self, wrap: Wrap) -> nn.Module: ...

    def dataset(self, data: D, *, training: bool = False) -> F:
        """Return the data's dataset. An adapter of images also takes the user's `augment`."""

    def losses(
        self, model: nn.Module, criterion: nn.Module, batch: Batch, counts: list[int], parts: int
    ) -> dict[str, Tensor]:
        """Return the terms to be summed, for one of the `parts` of a step whose samples have these
        `counts`. The mean over the parts must be the loss of the whole."""

    def infer(self, model: nn.Module, batch: Batch, is_final: bool = True) -> list[P]:
        """Return one picklable prediction per sample. Unless they are for the final score, work
        that hardly changes a score may be left out."""

    def score(self, dataset: F, predictions: list[P]) -> Evaluation: ...

    def illustrate(self, dataset: F, predictions: list[P], folder: Path) -> None:
        """Write the pictures and files that show a finished model's predictions."""

    def networks(self, model: nn.Module, are_many: bool) -> dict[str, Network]:
        """Return the model as functions of arrays. For many inputs it may prepare quicker ones."""

    def export(self, model: nn.Module) -> dict[str, Export]: ...


@runtime_checkable
class Grouping(Protocol[D]):
    """An adapter that may choose which samples are scored together."""

    def test_batches(self, dataset: D, device: torch.device) -> list[list[int]] | None:
        """Return each batch's samples, or None for batches of `test_batch` in order."""


class Tuner(Protocol[G, P]):
    """It chooses settings, such as a threshold, for a trained model."""

    def is_set_aside(self, train: G) -> np.ndarray:
        """Tell which training samples are kept from the model until its settings are chosen."""

    def steady_sample(self, dataset: G, rows: np.ndarray) -> np.ndarray:
        """Return as few of the rows as give a steady score, or none if all are too few."""

    def usual_settings(self, train: G) -> Settings:
        """Return the settings that hold where none has been chosen."""

    def best_settings(self, dataset: G, predictions: list[P]) -> Settings:
        """Choose, from predictions that were made under the usual settings."""

    def settled(self, predictions: list[P], settings: Settings) -> list[P]:
        """Return the predictions as they would be under these settings."""

    def is_clearly_better(self, dataset: G, predictions: list[P], usual: list[P]) -> bool: ...


@runtime_checkable
class Tunable(Protocol[F]):
    """An adapter with settings that are chosen for the trained model."""

    @property
    def tuner(self) -> Tuner: ...

    def take_settings(self, settings: Settings, evidence: str = "") -> None:
        """Take them into use, and into `facts`. `evidence` names what they were chosen on."""

    def subset(self, dataset: F, rows: np.ndarray) -> F:
        """Return these samples, not augmented."""


@runtime_checkable
class Weighting(Protocol[F, P]):
    """An adapter that draws some training samples more often than others."""

    def probed(self, train: F) -> np.ndarray:
        """Return the samples that are drawn by the model's errors on them."""

    def subset(self, dataset: F, rows: np.ndarray) -> F: ...

    def errors(self, predictions: list[P]) -> list[float]: ...

    def sample_weights(self, train: F, errors: Sequence[float]) -> np.ndarray | None:
        """Return each sample's weight in the draw, or None if all have the same."""


@runtime_checkable
class HasBaselines(Protocol[D]):
    """An adapter for whose task there are quick models that need no tuning."""

    def baselines(self, train: D, test: D) -> dict[str, Evaluation]:
        """Fit the quick models to one dataset, and return by name their scores on the other."""


class RowCriterion(nn.Module):
    """For tasks with one row per sample. `loss(z, targets, count)` divides by the count."""

    def __init__(self, loss: Loss) -> None:
        super().__init__()
        self.loss = loss

    def forward(self, z: Tensor, targets: Tensor, count: float) -> dict[str, Tensor]:
        with torch.autocast(z.device.type, enabled=False):
            return {"loss": self.loss(z.float(), targets, count)}


def device_of(model: nn.Module) -> torch.device:
    return next((parameter.device for parameter in model.parameters()), torch.device("cpu"))
