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
from gal_det.vision.running import Runner

Loss = Callable[..., Tensor]
Wrap = Callable[[Loss, int], Loss]
"""Given a loss and the width of its rows, gives the one to train with: itself, or GAL."""
Scores = dict[str, float | None]  # None where a figure is not defined
Settings = dict[str, float]  # that are chosen for a trained model, such as its threshold

D = TypeVar("D", contravariant=True)
F = TypeVar("F", bound="Feed")
P = TypeVar("P")
T = TypeVar("T")


SEEDS = 2**31  # of one kind; with a bank of views, each further lot of them names a new bank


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


class Feed(Protocol):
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
    """A feed whose batches have a part that is too large for a bank, and is added at each load."""

    def views(self, indices: Sequence[int], seeds: Sequence[int] | None) -> tuple[Batch, list[T]]:
        """Return a batch without that part, and a small note on each sample."""

    def completed(
        self, batch: Batch, indices: Sequence[int], seeds: Sequence[int] | None, notes: Sequence[T]
    ) -> Batch: ...


@dataclass(frozen=True)
class Evaluation:
    results: Scores
    loss: float | None
    text: str
    predictions: list[object] = field(default_factory=list, repr=False)  # on the main rank only


@dataclass(frozen=True)
class Export:
    """A model with its pre- and post-processing, for ONNX."""

    module: nn.Module
    examples: list[Tensor]  # the first is traced; the others, of other shapes, are the check
    free_axes: dict[int, str]
    input_name: str
    output_names: list[str]
    tracing: Callable[[], AbstractContextManager[None]] = nullcontext  # what it is exported inside
    second_look: "Export | None" = None  # a detector's second network
    is_ranked: bool = True  # several outputs are the columns of a ranked list
    outliner: "Export | None" = None  # a detector's network for masks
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

    def feed(self, data: D, *, training: bool = False) -> F:
        """Return the data's feed. An adapter of images also takes the user's `augment`."""

    def losses(
        self, model: nn.Module, criterion: nn.Module, batch: Batch, counts: list[int], parts: int
    ) -> dict[str, Tensor]:
        """Return the terms to be summed, for one of the `parts` of a step whose samples have these
        `counts`. The mean over the parts must be the loss of the whole."""

    def infer(self, model: nn.Module, batch: Batch) -> list[P]:
        """Return one picklable prediction per sample."""

    def score(self, feed: F, predictions: list[P]) -> Evaluation: ...

    def illustrate(self, feed: F, predictions: list[P], folder: Path) -> None:
        """Write the pictures and files that show a finished model's predictions."""

    def runner(self, model: nn.Module, are_many: bool) -> Runner:
        """Return the model as a function. For many inputs it may prepare a quicker form."""

    def export(self, model: nn.Module) -> Export: ...


@runtime_checkable
class Grouping(Protocol[D]):
    """An adapter that may choose which samples are scored together."""

    def test_batches(self, feed: D, device: torch.device) -> list[list[int]] | None:
        """Return each batch's samples, or None for batches of `test_batch` in the feed's order."""


@runtime_checkable
class Tunable(Protocol[F, P]):
    """An adapter with settings, such as a threshold, that are chosen for the trained model."""

    metric: str

    def score(self, feed: F, predictions: list[P]) -> Evaluation: ...

    def is_set_aside(self, train: F) -> np.ndarray:
        """Tell which training samples are kept from the model until its settings are chosen."""

    def set_aside_feed(self, train: F) -> F:
        """Return those samples, not augmented."""

    def usual_settings(self, train: F) -> Settings:
        """Return the settings that hold where none has been chosen."""

    def best_settings(self, feed: F, predictions: list[P]) -> Settings:
        """Choose, from predictions that were made under the usual settings."""

    def settled(self, predictions: list[P], settings: Settings) -> list[P]:
        """Return the predictions as they would be under these settings."""

    def is_clearly_better(self, feed: F, predictions: list[P], usual: list[P]) -> bool: ...

    def take_settings(self, settings: Settings, evidence: str = "") -> None:
        """Take them into use, and into `facts`. `evidence` names what they were chosen on."""


@runtime_checkable
class Emphasising(Protocol[F, P]):
    """An adapter that draws some training samples more often than others."""

    def probing_feed(self, train: F) -> F | None:
        """Return the samples that are drawn by the model's errors on them, if there are any."""

    def errors(self, predictions: list[P]) -> list[float]: ...

    def turns(self, train: F, errors: Sequence[float]) -> np.ndarray | None:
        """Return each sample's weight in the draw, or None if all have the same."""


@runtime_checkable
class Rivalled(Protocol[D]):
    """An adapter for whose task there are quick models that need no tuning."""

    def baselines(self, train: D, test: D) -> dict[str, Evaluation]:
        """Fit the quick models to one feed, and return by name their scores on the other."""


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
