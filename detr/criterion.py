"""The set-prediction loss."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from detr.architecture import Outputs, Proposals
from detr.box_gradient import WithClosedGradient, loss_and_gradient
from detr.boxes import compare
from detr.matcher import HungarianMatcher, Matches, Targets
from detr.unlabelled import excused

__all__ = ["BoxLoss", "SetCriterion", "Targets"]

_STRICTNESS = 3.0  # times the usual weight of "no object"; ten times costs points of AP


@dataclass(frozen=True)
class BoxLoss:
    """(l1_weight · L1 + giou_weight · (1 − GIoU)) / count, summed over (M, 4) pairs of boxes.

    With `closed_form`, a GPU launches under half of the kernels. Only `predicted` then has a
    gradient, and there is no second derivative.
    """

    l1_weight: float = 5.0
    giou_weight: float = 2.0
    closed_form: bool = False

    def __call__(self, predicted: Tensor, true: Tensor, count: float) -> Tensor:
        if self.closed_form and predicted.is_cuda:
            weights = self.l1_weight / count, self.giou_weight / count
            return WithClosedGradient.apply(predicted, true, *weights)
        _, giou, distance = compare(predicted, true)
        return (self.l1_weight * distance + self.giou_weight * (1 - giou)).sum() / count

    def with_gradient(self, predicted: Tensor, true: Tensor, count: float) -> tuple[Tensor, Tensor]:
        """Return the loss and its gradient, for float64 boxes."""
        return loss_and_gradient(predicted, true, self.l1_weight / count, self.giou_weight / count)


class _Whole(NamedTuple):
    """A step's batch, of which the criterion may see only a part."""

    counts: Sequence[int]  # of each image's objects
    parts: int

    @property
    def objects(self) -> float:
        """Return one part's share of the objects."""
        return max(sum(self.counts), 1) / self.parts


class SetCriterion(nn.Module):
    """Matches predictions to objects and gives weighted losses, to be summed.

    `box_loss(predicted, true, count)` scores the last decoder layer's matched boxes, or with
    `box_loss_on_all_layers` those of every decoder layer in one call. All other boxes get a plain
    `BoxLoss`. Losses are weighted as the matcher's costs are.

    With `class_loss_per_part`, each part of a batch averages the softmax loss over its own queries,
    as each GPU does in the published DETR. With `strict_when_empty`, the queries of an image
    without objects weigh more in that loss, since none of them is a near miss. `closed_form` is
    that of the plain `BoxLoss`.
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
        class_loss_per_part: bool = False,
        strict_when_empty: bool = False,
        closed_form: bool = False,
    ) -> None:
        super().__init__()
        self.matcher = matcher
        self.plain_box_loss = BoxLoss(matcher.l1_weight, matcher.giou_weight, closed_form)
        self.box_loss = self.plain_box_loss if box_loss is None else box_loss
        self.no_object_weight = no_object_weight
        self.auxiliary = auxiliary
        self.box_loss_on_all_layers = box_loss_on_all_layers
        self.dense_matches = dense_matches
        self.class_loss_per_part = class_loss_per_part
        self.strict_when_empty = strict_when_empty

    def forward(
        self,
        outputs: Outputs,
        targets: Targets,
        whole_batch: Sequence[int] | None = None,
        parts: int = 1,
        unlabelled: Tensor | None = None,
    ) -> dict[str, Tensor]:
        """Return the losses. Where this is one of several `parts` of a batch, `whole_batch` counts
        the objects of each of that batch's images. The mean of the parts' losses is then the whole
        batch's loss. `unlabelled` (B, classes) marks those that an image is not labelled for."""
        if unlabelled is not None:
            outputs = self._excused(outputs, unlabelled)
        whole = _Whole(targets.counts if whole_batch is None else whole_batch, parts)
        first = 0 if self.auxiliary else -1
        with torch.autocast(outputs.logits.device.type, enabled=False):
            losses = self._of_decoder(outputs.logits[first:], outputs.boxes[first:], targets, whole)
            if outputs.proposals is not None:
                losses |= self._of_proposals(outputs.proposals, targets, whole)
        return losses

    def _excused(self, outputs: Outputs, unlabelled: Tensor) -> Outputs:
        def of(logits: Tensor) -> Tensor:
            return excused(logits, unlabelled, self.matcher.class_loss)

        if cells := outputs.proposals:
            sparse = None if cells.logits is None else of(cells.logits)
            cells = Proposals(sparse, of(cells.dense_logits), cells.boxes)
        return Outputs(of(outputs.logits), outputs.boxes, cells)

    def _of_decoder(
        self, logits: Tensor, boxes: Tensor, targets: Targets, whole: _Whole
    ) -> dict[str, Tensor]:
        class_losses, predicted, true = self._match(logits, boxes, targets, whole, 1)
        layers = len(logits)
        pairs = len(predicted)
        plain = 0 if self.box_loss_on_all_layers else pairs // layers * (layers - 1)
        earlier_predicted, last_predicted = predicted.split([plain, pairs - plain])
        earlier_classes, last_class = class_losses.split([layers - 1, 1])
        losses = {
            "loss_class": last_class.squeeze(0),
            "loss_box": self.box_loss(last_predicted, true[plain:], whole.objects),
        }
        if layers > 1:
            earlier_boxes = self.plain_box_loss(earlier_predicted, true[:plain], whole.objects)
            losses["loss_auxiliary"] = earlier_classes.sum() + earlier_boxes
        return losses

    def _of_proposals(self, cells: Proposals, targets: Targets, whole: _Whole) -> dict[str, Tensor]:
        losses = {}
        for name, logits, copies in (
            ("loss_proposal", cells.logits, 1),
            ("loss_dense", cells.dense_logits, self.dense_matches),
        ):
            if logits is not None:
                matched = self._match(logits[None], cells.boxes[None], targets, whole, copies)
                class_losses, predicted, true = matched
                box_loss = self.plain_box_loss(predicted, true, whole.objects * copies)
                losses[name] = class_losses.squeeze(0) + box_loss
        return losses

    def _match(
        self, logits: Tensor, boxes: Tensor, targets: Targets, whole: _Whole, copies: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return each layer's class loss, and the matched predicted and true boxes."""
        found = self.matcher(logits, boxes, targets, copies)
        # The gradient of indexing by three tensors would sort them, in some thirty kernels.
        _, images, queries, _ = boxes.shape
        rows = (found.layer * images + found.image) * queries + found.query
        predicted = boxes.flatten(0, 2).index_select(0, rows)
        true = targets.boxes[found.image, found.target]
        labels = targets.labels[found.image, found.target]
        if self.matcher.class_loss == "softmax":
            summed = _cross_entropy(logits, found, labels, self._no_object_weights(targets))
            averaged = _Whole(targets.counts, 1) if self.class_loss_per_part else whole
            divisor = self._query_weight(averaged, queries, copies)
        else:
            quality = compare(predicted.detach(), true)[0]
            summed = _focal(logits, found, labels, quality)
            divisor = whole.objects * copies
        return summed * (self.matcher.class_weight / divisor), predicted, true

    def _no_object_weights(self, targets: Targets) -> float | Tensor:
        if not self.strict_when_empty:
            return self.no_object_weight
        factors = [[1.0 if count else _STRICTNESS] for count in targets.counts]
        device = targets.boxes.device
        weights = self.no_object_weight * torch.tensor(factors, dtype=targets.boxes.dtype)
        return weights.to(device, non_blocking=device.type == "cuda")

    def _query_weight(self, whole: _Whole, queries: int, copies: int) -> float:
        """Return one part's share of the weights that the cross-entropy gives all queries."""
        matched = sum(min(count * copies, queries) for count in whole.counts)
        unmatched = len(whole.counts) * queries - matched
        return (matched + self.no_object_weight * unmatched or 1) / whole.parts


def _cross_entropy(
    logits: Tensor, found: Matches, labels: Tensor, no_object: float | Tensor
) -> Tensor:
    """Return each layer's summed cross-entropy; unmatched queries are "no object", at that
    weight."""
    wanted = torch.full(logits.shape[:3], logits.shape[3] - 1, device=logits.device)
    wanted[found.layer, found.image, found.query] = labels
    weights = torch.where(wanted == logits.shape[3] - 1, no_object, 1.0)
    each = F.cross_entropy(logits.flatten(0, 2), wanted.flatten(), reduction="none")
    return (each.view_as(weights) * weights).sum((1, 2))


def _focal(logits: Tensor, found: Matches, labels: Tensor, quality: Tensor) -> Tensor:
    """Return each layer's summed focal loss. A matched query's target is its IoU, so that scores
    rank boxes by how well they fit."""
    place = (found.layer, found.image, found.query, labels)
    wanted = torch.zeros_like(logits).index_put_(place, quality.square())
    weights = logits.detach().sigmoid().pow(1.5).index_put_(place, torch.ones_like(quality))
    return F.binary_cross_entropy_with_logits(logits, wanted, weights, reduction="none").sum(
        (1, 2, 3)
    )
