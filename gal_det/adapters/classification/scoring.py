"""A classifier's scores, whatever it classifies."""

from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import torch
import torch.nn.functional as F
from tabulate import tabulate
from torch import Tensor

from gal_det.adapters.protocol import Dataset
from gal_det.evaluation.results import Evaluation
from gal_det.files import write_json
from gal_det.reporting import fonts, pictures
from gal_det.reporting.class_table import class_table


class Labels(NamedTuple):
    class_names: list[str]
    labels: np.ndarray  # each sample's index into those


def labels_in(dataset: Dataset) -> Labels:
    """Return the classes of a dataset of images, or of a table's rows."""
    source = cast(Labels, getattr(dataset, "truth", dataset.data))
    return Labels(source.class_names, source.labels)


class Ranked(NamedTuple):
    labels: list[int]  # the five likeliest
    loss: float  # NaN for a class that the model does not have


def ranked(logits: Tensor, labels: Tensor) -> list[Ranked]:
    classes = logits.shape[1]
    losses = F.cross_entropy(logits, labels.clamp(max=classes - 1), reduction="none")
    losses = losses.where(labels < classes, torch.nan)
    return list(map(Ranked, logits.topk(min(5, classes)).indices.tolist(), losses.tolist()))


def score(truth: Labels, predictions: list[Ranked]) -> Evaluation:
    hits = np.array([p.labels for p in predictions]) == truth.labels[:, None]
    loss = float(np.nanmean([p.loss for p in predictions]))
    top1 = 100 * float(hits[:, 0].mean())
    top5 = 100 * float(hits.any(axis=1).mean())
    names, labels = truth.class_names, truth.labels
    counts, right = (np.bincount(labels, w, len(names)).tolist() for w in (None, hits[:, 0]))
    recalls = {c: 100 * r / n if n else None for c, r, n in zip(names, right, counts, strict=True)}
    balanced = float(np.mean([recall for recall in recalls.values() if recall is not None]))
    overall = {"top1": top1, "top5": top5, "loss": loss, "balanced_accuracy": balanced}
    text = tabulate([overall], "keys", floatfmt=(".2f", ".2f", ".4f", ".2f"))
    results = {**overall, **{f"recall-{name}": recall for name, recall in recalls.items()}}
    return Evaluation(results, loss, f"{text}\n\n{class_table(recalls, 'recall')}")


def draw_confusions(truth: Labels, predictions: list[Ranked], folder: Path, unit: str) -> None:
    names = truth.class_names
    counts = np.zeros((len(names), len(names)), dtype=int)
    np.add.at(counts, (truth.labels, np.array([p.labels[0] for p in predictions])), 1)
    table = {
        "classes": names,
        "rows": "true",
        "columns": "predicted",
        "counts": counts.tolist(),
    }
    write_json(folder / "confusion_matrix.json", table, indent=None)
    side = min(max(3.5, 2 + 0.45 * len(names)), 9)
    with pictures.figure(1, 1, (side + 1, side)) as (canvas, (axes,)):
        canvas.colorbar(axes.imshow(counts, cmap="Blues", vmin=0), label=unit, shrink=0.8)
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
