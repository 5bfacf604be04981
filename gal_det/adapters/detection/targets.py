"""All that a detector's batch holds besides its pixels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from detr import Targets
from gal_det.adapters.transfers import to_device
from gal_det.structures.geometry import Affine, Size
from gal_det.structures.objects import Objects


class Original(NamedTuple):
    """The part of an image that the detector saw, with its surroundings."""

    pixels: Tensor  # (H, W, 3), on the host
    objects: Objects  # in its pixels
    origin: Affine  # from shares of the detector's input to its pixels
    inputs: int = 1  # the tiles that scoring cuts it into
    seed: int = 0  # of its training crops
    unlabelled: np.ndarray | None = None  # true for each class that it is not labelled for

    @property
    def size(self) -> Size:
        return self.pixels.shape[1], self.pixels.shape[0]

    def image(self) -> Image.Image:
        return Image.fromarray(self.pixels.numpy())


class FullTargets(NamedTuple):
    """The fields of `Targets`, and what only some runs need."""

    labels: Tensor
    boxes: Tensor
    counts: list[int]
    originals: Sequence[Original] = ()  # for the second look; they stay on the host
    unlabelled: Tensor | None = None  # (B, classes)

    @classmethod
    def of(cls, targets: "Targets | FullTargets") -> "FullTargets":
        return cls(*targets)

    @property
    def plain(self) -> Targets:
        return Targets(self.labels, self.boxes, self.counts)

    def to(self, device: torch.device) -> "FullTargets":
        unlabelled = None if self.unlabelled is None else to_device(self.unlabelled, device)
        return FullTargets(*self.plain.to(device), self.originals, unlabelled)
