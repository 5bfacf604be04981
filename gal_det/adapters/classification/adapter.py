"""Image classification behind the adapter protocol."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from tabulate import tabulate
from torch import Tensor, nn

from detr.freezing import Freezing, folded, freeze
from gal_det.adapters.classification import explaining, predicting
from gal_det.adapters.classification.feed import LabelFeed, Transform
from gal_det.adapters.classification.halves import Halves
from gal_det.adapters.classification.models import ClassifierOptions, build_classifier
from gal_det.adapters.features import Extract, Features, Pixels
from gal_det.adapters.pixels import Normalise
from gal_det.adapters.protocol import (
    Batch,
    Evaluation,
    Export,
    Predict,
    RowCriterion,
    Wrap,
    device_of,
)
from gal_det.adapters.row_losses import CrossEntropy
from gal_det.data.images.decoding import Levels
from gal_det.data.images.labelled import LabelledImages
from gal_det.errors import UserError, some
from gal_det.files import write_json
from gal_det.reporting import fonts, pictures
from gal_det.reporting.class_table import class_table
from gal_det.reporting.findings import Findings
from gal_det.weights.checkpoints import Facts, InputFacts

log = logging.getLogger(__name__)


class Ranked(NamedTuple):
    labels: list[int]  # the five likeliest
    loss: float  # NaN for a class that the model does not have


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
        name = self._head_name(model)
        return {f"{name}.{key}": self.class_names for key in model.get_submodule(name).state_dict()}

    def build_criterion(self, wrap: Wrap) -> nn.Module:
        loss = CrossEntropy(self.smoothing, self.class_counts)
        return RowCriterion(wrap(loss, len(self.class_names)))

    def feed(self, data: LabelledImages, *, training: bool = False) -> LabelFeed:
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
        return LabelFeed(aligned, self.transform, self.cache_mb)

    def _images(self, pixels: Tensor) -> Tensor:
        return self.normalise(pixels).contiguous(memory_format=torch.channels_last)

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

    def infer(self, model: nn.Module, batch: Batch) -> list[Ranked]:
        logits, classes = self._run(model, batch.inputs[0]), len(self.class_names)
        losses = F.cross_entropy(logits, batch.targets.clamp(max=classes - 1), reduction="none")
        losses = losses.where(batch.targets < classes, torch.nan)
        return list(map(Ranked, logits.topk(min(5, classes)).indices.tolist(), losses.tolist()))

    def score(self, feed: LabelFeed, predictions: list[Ranked]) -> Evaluation:
        hits = np.array([p.labels for p in predictions]) == feed.data.labels[:, None]
        loss = float(np.nanmean([p.loss for p in predictions]))
        top1, top5 = 100 * float(hits[:, 0].mean()), 100 * float(hits.any(axis=1).mean())
        names, labels = feed.data.class_names, feed.data.labels
        counts, right = (np.bincount(labels, w, len(names)).tolist() for w in (None, hits[:, 0]))
        recalls = {
            c: 100 * r / n if n else None for c, r, n in zip(names, right, counts, strict=True)
        }
        balanced = float(np.mean([recall for recall in recalls.values() if recall is not None]))
        overall = {"top1": top1, "top5": top5, "loss": loss, "balanced_accuracy": balanced}
        text = tabulate([overall], "keys", floatfmt=(".2f", ".2f", ".4f", ".2f"))
        results = {**overall, **{f"recall-{name}": recall for name, recall in recalls.items()}}
        return Evaluation(results, loss, f"{text}\n\n{class_table(recalls, 'recall')}")

    def illustrate(self, feed: LabelFeed, predictions: list[Ranked], folder: Path) -> None:
        names = feed.data.class_names
        counts = np.zeros((len(names), len(names)), dtype=int)
        np.add.at(counts, (feed.data.labels, np.array([p.labels[0] for p in predictions])), 1)
        table = {
            "classes": names,
            "rows": "true",
            "columns": "predicted",
            "counts": counts.tolist(),
        }
        write_json(folder / "confusion_matrix.json", table, indent=None)
        side = min(max(3.5, 2 + 0.45 * len(names)), 9)
        with pictures.figure(1, 1, (side + 1, side)) as (canvas, (axes,)):
            canvas.colorbar(axes.imshow(counts, cmap="Blues", vmin=0), label="images", shrink=0.8)
            axes.set(xlabel="predicted", ylabel="true")
            if len(names) <= 30:
                names = [fonts.legible(name, label) for label, name in enumerate(names)]
                font = {"family": fonts.font_family("".join(names))}
                axes.set_xticks(range(len(names)), names, rotation=45, ha="right", **font)
                axes.set_yticks(range(len(names)), names, **font)
                for (row, column), count in np.ndenumerate(counts):
                    colour = "white" if count > counts.max() / 2 else "black"
                    axes.text(column, row, count or "", ha="center", va="center", c=colour, size=8)
            pictures.save_figure(canvas, folder / "confusion_matrix.png")

    def explain(
        self, feed: LabelFeed, predictions: list[Ranked], results: Mapping[str, float | None]
    ) -> Findings:
        predicted, losses = (
            np.array([p.labels[0] for p in predictions]),
            np.array([p.loss for p in predictions]),
        )
        return explaining.explain(feed.data, predicted, losses, results)

    def predicting(self, model: nn.Module) -> Predict:
        def scorer(are_many: bool) -> Callable[[Tensor], Tensor]:
            used = folded(model, self.transform.size) if are_many else model
            return lambda pixels: self._run(used, pixels.to(device_of(used))).softmax(1).cpu()

        return partial(predicting.predict_classes, self.facts, scorer)

    def export(self, model: nn.Module) -> Export:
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
        return Export(module, [torch.rand(s) * 255 for s in shapes], axes, "images", ["scores"])
