"""The half of a per-object head that builds, trains and scores its network."""

import os
from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import Any, Protocol, Self

import numpy as np
from fvcore.common.config import CfgNode
from torch import Tensor, nn

from gal_det.adapters.detection.roi_heads.proposals import CropProposals, CropShape
from gal_det.data.images.boxes import BoxSet
from gal_det.evaluation.results import Evaluation
from gal_det.pipeline.heads.head import ObjectHead
from gal_det.reporting import pictures
from gal_det.reporting.pages import Picture, Section
from gal_det.structures.objects import Objects

_SHOWN_IMAGES, _PANEL = 4, 500


class HeadTraining(Protocol):
    predictor: type[ObjectHead]  # its other half
    module: str  # its name in the box refiner, and so in checkpoints
    key: str  # the config key that turns it on
    size_key: str = ""  # with a value, this key gives it a network and crops of its own
    crops_key: str = ""  # the number of those for each sample
    takes_added_classes: bool = True

    def is_trained(self, cfg: CfgNode) -> bool:
        return bool(attrgetter(self.key)(cfg))

    def is_predicted(self, cfg: CfgNode) -> bool:
        return True

    def own_crops(self, cfg: CfgNode) -> CropShape | None:
        """Return its own crops, unless it shares those of the box refiner."""
        size = self.size_key and attrgetter(self.size_key)(cfg)
        return CropShape(size, attrgetter(self.crops_key)(cfg)) if size else None

    def learn_facts(self, train: BoxSet) -> dict[str, Any]:
        """Return what the training split decides about it, for the model's `preprocessing`."""
        return {}

    def with_facts(self, facts: Mapping[str, Any]) -> Self:
        return self

    def taught(self, train: BoxSet) -> BoxSet:
        """Return the labels as it learns them, or raise a `UserError` if it cannot."""
        return train

    def build(self, width: int, early: int, classes: int) -> nn.Module:
        """Build it. It is called with the crops' pixels, the refiner's maps at strides 4 and 8,
        which have `early` and `width` channels, and the labels."""

    def targets(self, proposals: CropProposals) -> list[np.ndarray]:
        """Return arrays with a row for each crop."""

    def loss(self, output: Tensor, targets: Sequence[Tensor], count: float) -> Tensor:
        """Return the loss, divided by the `count` of crops."""

    def deployed(self, output: Tensor) -> Tensor:
        """Return what the other half decodes."""

    def evaluate(self, truth: BoxSet, found: Sequence[Objects], limit: int) -> Evaluation | None:
        """Score its field of the objects, if both the labels and the detections have it."""

    def section(
        self, truth: BoxSet, shown: Sequence[Objects], results: Mapping[str, float | None]
    ) -> Section | None:
        """Return its section of the report, if it was scored."""


def side_by_side(truth: BoxSet, shown: Sequence[Objects], images: np.ndarray) -> list[Picture]:
    """Draw the labelled shapes beside the predicted ones, for a few of these images."""
    pairs = []
    images = np.unique(images)
    for index in images[pictures.spread(len(images), _SHOWN_IMAGES)].tolist():
        image = pictures.fit(truth.image(index), _PANEL)
        both = truth[index].without_crowds(), shown[index]
        drawn = [pictures.draw_shapes(image, objects, truth.size(index)) for objects in both]
        pairs.append(Picture.of_image(pictures.beside(*drawn), os.path.basename(truth.file(index))))
    return pairs
