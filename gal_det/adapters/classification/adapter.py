"""Image classification behind the adapter protocol."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from detr.freezing import Freezing, folded, freeze
from gal_det.adapters.classification import error_analysis, scoring
from gal_det.adapters.classification.dataset import LabelDataset, Transform
from gal_det.adapters.classification.halves import Halves
from gal_det.adapters.classification.models import ClassifierOptions, build_classifier
from gal_det.adapters.classification.scoring import Labels, Ranked
from gal_det.adapters.features import Extract, Features, Pixels
from gal_det.adapters.own_augmentation import Augment
from gal_det.adapters.own_model import BuildModel, built, with_rows
from gal_det.adapters.pixels import Normalise
from gal_det.adapters.precision import in_bfloat16
from gal_det.adapters.protocol import Batch, Export, RowCriterion, Wrap, device_of
from gal_det.adapters.row_losses import CrossEntropy
from gal_det.data.facts import Facts, InputFacts
from gal_det.data.images.labelled import LabelledImages
from gal_det.errors import UserError, some
from gal_det.evaluation.results import Evaluation
from gal_det.pipeline.networks import MAIN, Network
from gal_det.pipeline.preprocessing import Levels
from gal_det.reporting.findings import Findings

log = logging.getLogger(__name__)


@dataclass
class Classification:
    class_names: list[str]
    network: ClassifierOptions
    transform: Transform
    mean: tuple[float, ...]
    std: tuple[float, ...]
    smoothing: float = 0.0
    cache_mb: int = 0
    metric: str = "top1"
    higher_is_better: bool = True
    test_batch: int = 256
    freezing: Freezing = field(default_factory=Freezing)
    levels: Levels | None = None  # for images of more than 8 bits
    class_counts: Sequence[int] | None = None  # in training; if given, the loss evens them out
    zero_head: bool = False
    test_amp: bool = False
    own: BuildModel | None = None  # the user's, in place of `network`
    normalise: Normalise = field(init=False)
    _halves: Halves | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        if len(self.class_names) < 2:
            raise UserError(
                f"Classification needs two classes, but there is only {self.class_names}."
            )
        self.normalise = Normalise(self.mean, self.std)

    @property
    def facts(self) -> Facts:
        inputs = InputFacts(mean=list(self.mean), std=list(self.std), size=self.transform.size)
        inputs["centre_crop"] = self.transform.test_crop
        if self.levels:
            inputs["levels"] = list(self.levels)
        names = self.class_names
        return Facts(class_names=names, class_ids=list(range(len(names))), preprocessing=inputs)

    def build_model(self) -> nn.Module:
        if self.own:
            classes = len(self.class_names)
            size = self.transform.size
            return with_rows(built(self.own, classes), (2, 3, size, size), classes)
        model = build_classifier(len(self.class_names), size=self.transform.size, **self.network)
        head = model.get_submodule(self._head_name(model))
        if self.zero_head:  # timm's start is so large, with few classes, that it drowns the signal
            for parameter in head.parameters():
                nn.init.zeros_(parameter)
        freeze(model, self.freezing, self.transform.size, spared=[head])
        return model.to(memory_format=torch.channels_last)

    def _head_name(self, model: nn.Module) -> str:
        layers = [(n, m) for n, m in model.named_modules() if isinstance(m, nn.Linear | nn.Conv2d)]
        return [n for n, m in layers if len(m.weight) == len(self.class_names)][-1]

    def class_rows(self, model: nn.Module) -> dict[str, list[str]]:
        if self.own:
            return {}
        name = self._head_name(model)
        return {f"{name}.{key}": self.class_names for key in model.get_submodule(name).state_dict()}

    def build_criterion(self, wrap: Wrap) -> nn.Module:
        loss = CrossEntropy(self.smoothing, self.class_counts)
        return RowCriterion(wrap(loss, len(self.class_names)))

    def dataset(
        self, data: LabelledImages, *, training: bool = False, augment: Augment | None = None
    ) -> LabelDataset:
        unknown = [name for name in data.class_names if name not in self.class_names]
        if len(unknown) == len(data.class_names):
            raise UserError(
                f"The model's classes ({some(self.class_names)}) and the data's ({some(unknown)})"
                " have no name in common. Rename them, or fine-tune."
            )
        if unknown:
            log.warning(
                "Classes that the model was not trained on count as wrong: %s", some(unknown)
            )
        counts = np.bincount(data.labels)
        if training and self.class_counts is None and counts.max() >= 5 * counts[counts > 0].min():
            log.warning(
                "The classes are imbalanced, from %d images to %d: look at each one's recall."
                " MODEL.CLASSIFIER.CLASS_WEIGHTS balanced makes them count the same.",
                *(counts[counts > 0].min(), counts.max()),
            )
        aligned = replace(data.with_classes(self.class_names), levels=self.levels)
        return LabelDataset(aligned, self.transform, self.cache_mb, augment)

    def _images(self, pixels: Tensor) -> Tensor:
        layout = torch.contiguous_format if self.own else torch.channels_last  # for their `view`
        return self.normalise(pixels).contiguous(memory_format=layout)

    def frozen_layers(self, model: nn.Module) -> Extract:
        self._halves = Halves(model)
        frozen = self._halves.frozen
        return lambda pixels: frozen(self._images(pixels))

    def _run(self, model: nn.Module, pixels: Pixels) -> Tensor:
        if self._halves and isinstance(pixels, Features):
            return self._halves.rest(model, pixels)
        assert isinstance(pixels, Tensor)
        return model(self._images(pixels))

    def losses(
        self, model: nn.Module, criterion: nn.Module, batch: Batch, counts: list[int], parts: int
    ) -> dict[str, Tensor]:
        return criterion(self._run(model, batch.inputs[0]), batch.targets, len(counts) / parts)

    def _tested(self, model: nn.Module, pixels: Pixels) -> Tensor:
        with in_bfloat16(self.test_amp, device_of(model)):
            return self._run(model, pixels).float()

    def infer(self, model: nn.Module, batch: Batch, is_final: bool = True) -> list[Ranked]:
        return scoring.ranked(self._tested(model, batch.inputs[0]), batch.targets)

    def score(self, dataset: LabelDataset, predictions: list[Ranked]) -> Evaluation:
        return scoring.score(Labels(dataset.data.class_names, dataset.data.labels), predictions)

    def illustrate(self, dataset: LabelDataset, predictions: list[Ranked], folder: Path) -> None:
        truth = Labels(dataset.data.class_names, dataset.data.labels)
        scoring.draw_confusions(truth, predictions, folder, "images")

    def explain(
        self, dataset: LabelDataset, predictions: list[Ranked], results: Mapping[str, float | None]
    ) -> Findings:
        predicted = np.array([p.labels[0] for p in predictions])
        losses = np.array([p.loss for p in predictions])
        return error_analysis.explain(dataset.data, predicted, losses, results)

    def networks(self, model: nn.Module, are_many: bool) -> dict[str, Network]:
        quickest = folded(model, self.transform.size) if are_many and not self.own else model

        def run(pixels: np.ndarray) -> list[np.ndarray]:
            logits = self._tested(quickest, torch.from_numpy(pixels).to(device_of(model)))
            return [logits.softmax(1).detach().cpu().numpy()]

        return {MAIN: run}

    def export(self, model: nn.Module) -> dict[str, Export]:
        size = self.transform.size
        module = nn.Sequential(self.normalise, model, nn.Softmax(dim=1)).eval()
        shapes = [(2, 3, size, size), (1, 3, size, size), (3, 3, size + 32, size + 64)]
        axes = {0: "batch", 2: "height", 3: "width"}
        try:
            module(torch.zeros(shapes[2]))
        except (AssertionError, RuntimeError):
            log.warning(
                "%s takes one image size only, so that size is fixed.", self.network["name"]
            )
            shapes, axes = shapes[:2], {0: axes[0]}
        return {
            MAIN: Export(module, [torch.rand(s) * 255 for s in shapes], axes, "images", ["scores"])
        }
