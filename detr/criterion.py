"""The set-prediction loss."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from detr.architecture import Outputs
from detr.box_gradient import loss_and_gradient
from detr.boxes import compare
from detr.matcher import HungarianMatcher, Matches, Targets

__all__ = ["BoxLoss", "SetCriterion", "Targets"]


@dataclass(frozen=True)
class BoxLoss:
    """(l1_weight · L1 + giou_weight · (1 − GIoU)) / count, summed over (M, 4) pairs of boxes."""

    l1_weight: float = 5.0
    giou_weight: float = 2.0

    def __call__(self, predicted: Tensor, true: Tensor, count: float) -> Tensor:
        _, giou, distance = compare(predicted, true)
        return (self.l1_weight * distance + self.giou_weight * (1 - giou)).sum() / count

    def with_gradient(self, predicted: Tensor, true: Tensor, count: float) -> tuple[Tensor, Tensor]:
        """For float64 boxes."""
        return loss_and_gradient(predicted, true, self.l1_weight / count, self.giou_weight / count)


class SetCriterion(nn.Module):
    """Matches predictions to objects and gives weighted losses, to be summed.

    `box_loss(predicted, true, count)` scores the last decoder layer's matched boxes, or with
    `box_loss_on_all_layers` those of every decoder layer in one call. All other boxes get a plain
    `BoxLoss`. Losses are weighted as the matcher's costs are.
    """

    def __init__(
        self,
        matcher: HungarianMatcher,
        box_loss: Callable[[Tensor, Tensor, float], Tensor] | None = None,
        *,
        no_object_weight: float = 0.1,
        auxiliary: bool = True,
        box_loss_on_all_layers: bool = False,
        dense_matches: int = 3,
    ) -> None:
        super().__init__()
        self.matcher = matcher
        self.plain_box_loss = BoxLoss(matcher.l1_weight, matcher.giou_weight)
        self.box_loss = self.plain_box_loss if box_loss is None else box_loss
        self.no_object_weight = no_object_weight
        self.auxiliary = auxiliary
        self.box_loss_on_all_layers = box_loss_on_all_layers
        self.dense_matches = dense_matches

    def forward(
        self,
        outputs: Outputs,
        targets: Targets,
        whole_batch: Sequence[int] | None = None,
        parts: int = 1,
    ) -> dict[str, Tensor]:
        """Where this is one of several `parts` of a batch, `whole_batch` counts the objects of each
        of that batch's images. The mean of the parts' losses is then the whole batch's loss."""
        counts = targets.counts if whole_batch is None else whole_batch
        objects = max(sum(counts), 1) / parts
        first = 0 if self.auxiliary else -1
        logits, boxes = outputs.logits[first:], outputs.boxes[first:]
        with torch.autocast(logits.device.type, enabled=False):
            per_layer, predicted, true = self._match(logits, boxes, targets, counts, 1)
            per_layer = per_layer * parts
            earlier = len(predicted) // len(logits) * (len(logits) - 1)
            split = 0 if self.box_loss_on_all_layers else earlier
            losses = {
                "loss_class": per_layer[-1],
                "loss_box": self.box_loss(predicted[split:], true[split:], objects),
            }
            if len(logits) > 1:
                earlier_boxes = self.plain_box_loss(predicted[:split], true[:split], objects)
                losses["loss_auxiliary"] = per_layer[:-1].sum() + earlier_boxes
            if outputs.proposals is not None:
                cells = outputs.proposals
                for name, scores, copies in (
                    ("loss_proposal", cells.logits, 1),
                    ("loss_dense", cells.dense_logits, self.dense_matches),
                ):
                    if scores is None:
                        continue
                    classes, *pairs = self._match(
                        scores[None], cells.boxes[None], targets, counts, copies
                    )
                    placed = self.plain_box_loss(pairs[0], pairs[1], objects * copies)
                    losses[name] = classes[0] * parts + placed
        return losses

    def _match(
        self, logits: Tensor, boxes: Tensor, targets: Targets, counts: Sequence[int], copies: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Each layer's class loss, and the matched predicted and true boxes."""
        found = self.matcher(logits, boxes, targets, copies)
        predicted = boxes[found.layer, found.image, found.query]
        true = targets.boxes[found.image, found.target]
        labels = targets.labels[found.image, found.target]
        if self.matcher.class_loss == "softmax":
            queries = logits.shape[2]
            matched = sum(min(count * copies, queries) for count in counts)
            total = matched + self.no_object_weight * (len(counts) * queries - matched)
            loss = _cross_entropy(logits, found, labels, self.no_object_weight) / (total or 1)
        else:
            quality = compare(predicted.detach(), true)[0]
            loss = _focal(logits, found, labels, quality) / (max(sum(counts), 1) * copies)
        return self.matcher.class_weight * loss, predicted, true


def _cross_entropy(logits: Tensor, found: Matches, labels: Tensor, no_object: float) -> Tensor:
    """Per layer, the summed cross-entropy; unmatched queries are "no object", at that weight."""
    wanted = torch.full(logits.shape[:3], logits.shape[3] - 1, device=logits.device)
    wanted[found.layer, found.image, found.query] = labels
    weights = torch.where(wanted == logits.shape[3] - 1, no_object, 1.0)
    each = F.cross_entropy(logits.flatten(0, 2), wanted.flatten(), reduction="none")
    return (each.view_as(weights) * weights).sum((1, 2))


def _focal(logits: Tensor, found: Matches, labels: Tensor, quality: Tensor) -> Tensor:
    """Per layer, the summed focal loss. A matched query's target is its IoU, so that scores rank
    boxes by how well they fit."""
    place = (found.layer, found.image, found.query, labels)
    wanted = torch.zeros_like(logits).index_put_(place, quality.square())
    weights = logits.detach().sigmoid().pow(1.5).index_put_(place, torch.ones_like(quality))
    return F.binary_cross_entropy_with_logits(logits, wanted, weights, reduction="none").sum(
        (1, 2, 3)
    )
