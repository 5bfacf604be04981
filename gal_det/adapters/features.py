"""Batches of what a network's frozen layers make of the images, computed once."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor, nn

from detr import Targets
from gal_det.adapters.transfers import to_device


class Features(NamedTuple):
    """These stand in a batch in the place of its pixels."""

    tensors: tuple[Tensor, ...]
    shape: tuple[int, ...]  # of those pixels

    def to(self, device: torch.device) -> "Features":
        return Features(tuple(to_device(x, device) for x in self.tensors), self.shape)


Target = int | tuple[Tensor, Tensor]  # a sample's class, or its labels and boxes
Pixels = Tensor | Features
Extract = Callable[[Tensor], Sequence[Tensor]]


@runtime_checkable
class Caching(Protocol):
    """An adapter whose batches may hold `Features`."""

    def frozen_layers(self, model: nn.Module) -> Extract:
        """Return the function from pixels to features, for the model in `eval()`. It raises if
        nothing is frozen."""


def per_sample(targets: Tensor | Targets) -> list[Target]:
    if isinstance(targets, Tensor):
        return targets.tolist()
    return [(labels[:n], boxes[:n]) for labels, boxes, n in zip(*targets, strict=True)]


def joined(samples: list[Target]) -> Tensor | Targets:
    boxes = [sample for sample in samples if isinstance(sample, tuple)]
    return Targets.pad(*zip(*boxes, strict=True)) if boxes else torch.tensor(samples)
