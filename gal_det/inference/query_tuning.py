"""Tuning an open-vocabulary detector's queries on a few labelled images."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torchvision.ops import box_iou

from gal_det.checkpoint.pretrained.open_vocabulary import Candidates
from gal_det.data.images.boxes import BoxSet

_MATCHES, _MISSES = 0.5, 0.4  # a candidate with an IoU between these teaches nothing
_STEPS = 100
_DECAY = 0.01  # it keeps a class near what its words mean


class Lesson(NamedTuple):
    """One labelled image's candidates, and what each should score for each class."""

    candidates: Candidates
    targets: Tensor
    is_taught: Tensor


class QueryShift(NamedTuple):
    """What is added to each class's query, and to its logit."""

    queries: Tensor  # (width, classes)
    biases: Tensor

    def applied(self, candidates: Candidates) -> Candidates:
        logits = candidates.logits + candidates.features @ self.queries + self.biases
        return candidates._replace(logits=logits)


def lesson_of(examples: BoxSet, index: int, candidates: Candidates, is_shown: Tensor) -> Lesson:
    """Each object teaches its best candidate. Its others teach nothing, since NMS removes them. A
    class that no example shows, as `is_shown` tells, keeps what its words mean."""
    truth = examples[index]
    fits = box_iou(torch.tensor(truth.boxes, dtype=torch.float32), candidates.boxes)
    targets = torch.zeros_like(candidates.logits)
    is_labelled = is_shown & ~torch.from_numpy(examples.unlabelled(index))
    is_taught = is_labelled.expand_as(targets).clone()
    for fit, label in zip(fits, truth.labels, strict=True):
        is_taught[fit > _MISSES, label] = False
    for fit, each in zip(fits, truth, strict=True):
        label = int(each.labels[0])
        merit = (fit > _MATCHES) * (fit + candidates.logits[:, label].sigmoid())
        if merit.any() and not len(each.crowds()):
            best = merit.argmax()
            targets[best, label], is_taught[best, label] = 1, True
    return Lesson(candidates, targets, is_taught)


@torch.enable_grad()
def fitted_shift(lessons: Sequence[Lesson]) -> QueryShift:
    """Fit a logistic regression, which begins at the words' own scores."""
    candidates = Candidates(*map(torch.cat, zip(*(x.candidates for x in lessons), strict=True)))
    targets = torch.cat([each.targets for each in lessons])
    is_taught = torch.cat([each.is_taught for each in lessons])
    width, classes = candidates.features.shape[1], targets.shape[1]
    shift = QueryShift(torch.zeros(width, classes), torch.zeros(classes))
    weights = [each.requires_grad_() for each in shift]
    optimizer = torch.optim.LBFGS(weights, max_iter=_STEPS, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        total = nn.functional.binary_cross_entropy_with_logits(
            shift.applied(candidates).logits, targets, is_taught, reduction="sum"
        )
        total += _DECAY * sum(each.square().sum() for each in shift)
        total.backward()
        return total

    optimizer.step(loss)
    return QueryShift(*(each.detach() for each in shift))
