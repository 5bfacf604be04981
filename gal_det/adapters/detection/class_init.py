"""Starting new classes from the classes of a trained detector that they resemble."""

from collections.abc import Sequence

import numpy as np
import scipy  # its `optimize` loads on first use, which spares prediction
import torch
from torch import Tensor, nn

from detr.boxes import compare
from gal_det.adapters.detection.adapter import DetectionAdapter
from gal_det.adapters.detection.dataset import BoxDataset
from gal_det.adapters.protocol import device_of
from gal_det.data.images.boxes import BoxSet

_IMAGES_TO_A_CLASS, _MOST_IMAGES = 12, 36


def _showing(data: BoxSet, labels: Sequence[int]) -> list[int]:
    """Choose images that show these classes, taking the classes in turn."""
    rng = np.random.default_rng(0)
    each = [rng.permutation(np.unique(data.images[data.labels == k])).tolist() for k in labels]
    turns = (own[turn] for turn in range(_IMAGES_TO_A_CLASS) for own in each if turn < len(own))
    return [*dict.fromkeys(turns)][: max(_MOST_IMAGES, len(labels))]


@torch.no_grad()
def resemblance(
    adapter: DetectionAdapter, model: nn.Module, train: BoxDataset, labels: Sequence[int]
) -> dict[int, Tensor]:
    """Return for each of these labels a weight for each class of a `model` that has other classes.

    Objects are matched to queries by their boxes, and by how sure a query is of any object. A class
    weighs as much as the probability that the matched queries give it.
    """
    data = train.data.subset(np.flatnonzero(~train.data.is_set_aside))
    augmentation = adapter.augmentation if adapter.preprocessing.tiling else None
    dataset = adapter.aligned_dataset(data, augmentation)
    class_loss = adapter.detector.class_loss
    totals: dict[int, Tensor] = {}
    for index in _showing(dataset.data, labels):
        batch = dataset.load([index], [index] if augmentation else None)
        classes, boxes = batch.targets.labels[0], batch.targets.boxes[0]
        outputs = adapter.runner.run(model, batch.inputs[0].to(device_of(model)))
        logits = outputs.logits[-1, 0].float().cpu()
        found = outputs.boxes[-1, 0].float().cpu()
        chances = logits.softmax(1)[:, :-1] if class_loss == "softmax" else logits.sigmoid()
        _, giou, distance = compare(found[:, None], boxes[None])
        costs = 5 * distance - 2 * giou - chances.sum(1, keepdim=True).clamp(max=1)
        for query, row in zip(
            *scipy.optimize.linear_sum_assignment(costs.nan_to_num()), strict=True
        ):
            label = int(classes[row])
            totals[label] = totals.get(label, torch.zeros(())) + chances[query]
    return {k: totals[k] / totals[k].sum() for k in labels if k in totals and totals[k].sum() > 0}
