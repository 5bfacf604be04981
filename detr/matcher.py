"""One-to-one assignment of predictions to objects."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # its `optimize` loads on first use, which spares prediction
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from detr.architecture import ClassLoss
from detr.boxes import compare


class Targets(NamedTuple):
    """A batch's objects, padded to the fullest image."""

    labels: Tensor  # (B, T)
    boxes: Tensor  # (B, T, 4): centre and size, as shares of the unpadded image
    counts: list[int]  # real objects per image

    @classmethod
    def pad(cls, labels: Sequence[Tensor], boxes: Sequence[Tensor]) -> "Targets":
        return cls(
            pad_sequence(list(labels), batch_first=True),
            pad_sequence(list(boxes), batch_first=True, padding_value=0.5),
            [len(x) for x in labels],
        )

    def to(self, device: torch.device) -> "Targets":
        later = torch.device(device).type == "cuda"
        labels, boxes = (x.to(device, non_blocking=later) for x in (self.labels, self.boxes))
        return Targets(labels, boxes, self.counts)


class Matches(NamedTuple):
    """Indices of the matched pairs, (M,) each. Every layer has equally many, in layer order."""

    layer: Tensor
    image: Tensor
    query: Tensor
    target: Tensor


@dataclass(frozen=True)
class HungarianMatcher:
    class_weight: float = 1.0
    l1_weight: float = 5.0
    giou_weight: float = 2.0
    class_loss: ClassLoss = "softmax"

    def costs(self, logits: Tensor, boxes: Tensor, targets: Targets) -> Tensor:
        """Return the (layers, B, T, Q) costs of giving each object to each query of its own
        image."""
        labels = targets.labels[None, :, None].expand(*logits.shape[:3], -1)
        if self.class_loss == "softmax":
            wrong_class = -logits.softmax(-1).gather(-1, labels)
        else:  # the focal loss of calling it this class, less that of not doing so
            x = logits.gather(-1, labels)
            p = x.sigmoid()
            wrong_class = 0.25 * (1 - p).square() * F.softplus(-x) - 0.75 * p * p * F.softplus(x)
        _, giou, distance = compare(boxes[:, :, None], targets.boxes[None, :, :, None])
        return (
            self.class_weight * wrong_class.transpose(-1, -2)
            + self.l1_weight * distance
            - self.giou_weight * giou
        )

    @torch.no_grad()
    def __call__(self, logits: Tensor, boxes: Tensor, targets: Targets, copies: int = 1) -> Matches:
        """Match (layers, B, Q, ·) predictions, giving each object `copies` queries.

        The costs of all layers and images reach the host in one transfer. Costs that are not
        finite are matched somehow, so that the loss is what shows a diverged model.
        """
        costs = self.costs(logits, boxes, targets).nan_to_num(0, 0, 0).cpu().numpy()
        places, queries, objects = [], [], []
        for layer, per_image in enumerate(costs):
            for image, count in enumerate(targets.counts):
                cost = per_image[image, :count].repeat(copies, axis=0)
                rows, columns = scipy.optimize.linear_sum_assignment(cost)
                places.append((layer, image))
                objects.append(rows)
                queries.append(columns)
        place = np.repeat(places, [len(q) for q in queries], axis=0).T
        found = np.vstack([place, np.concatenate(queries), np.concatenate(objects) // copies])
        return Matches(*torch.from_numpy(found).to(logits.device, non_blocking=logits.is_cuda))
