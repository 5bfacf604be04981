"""The losses of tasks with one row per sample. Each divides by a given count of rows, and has its
gradient in closed form, for GAL."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor


class SquaredError:
    def __call__(self, predicted: Tensor, true: Tensor, count: float) -> Tensor:
        return (predicted - true).square().sum() / (count * predicted.shape[1])

    def with_gradient(self, predicted: Tensor, true: Tensor, count: float) -> tuple[Tensor, Tensor]:
        errors = predicted - true
        gradient = errors * (2 / (count * predicted.shape[1]))
        return torch.dot(errors.flatten(), gradient.flatten()).div_(2), gradient


class CrossEntropy:
    """With the training split's `class_counts`, every class weighs the same."""

    def __init__(self, smoothing: float = 0.0, class_counts: Sequence[int] | None = None) -> None:
        self.smoothing = smoothing
        self._counts = None if class_counts is None else torch.tensor(class_counts).float()

    def _weights(self, labels: Tensor) -> Tensor | None:
        """Return each class's weight. Their mean over the training split is 1."""
        if self._counts is None:
            return None
        self._counts = counts = self._counts.to(labels.device)
        return counts.sum() / (counts.count_nonzero() * counts[labels])

    def __call__(self, logits: Tensor, labels: Tensor, count: float) -> Tensor:
        weights = self._weights(labels)
        reduction = "sum" if weights is None else "none"
        loss = F.cross_entropy(logits, labels, reduction=reduction, label_smoothing=self.smoothing)
        return (loss if weights is None else (loss * weights).sum()) / count

    def with_gradient(self, logits: Tensor, labels: Tensor, count: float) -> tuple[Tensor, Tensor]:
        spread = self.smoothing / logits.shape[1]
        wanted = torch.full_like(logits, spread / count)
        wanted.scatter_(1, labels[:, None], (1 - self.smoothing + spread) / count)
        logs = logits.log_softmax(1)
        gradient = logs.exp().div_(count).sub_(wanted)
        if (weights := self._weights(labels)) is not None:
            wanted, gradient = wanted * weights[:, None], gradient * weights[:, None]
        return torch.dot(logs.flatten(), wanted.flatten()).neg_(), gradient
