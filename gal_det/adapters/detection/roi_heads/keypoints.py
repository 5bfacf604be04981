"""Learning and scoring keypoints."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from torch import Tensor, nn

from detr.keypoints import KeypointHead, keypoint_loss, located
from gal_det.adapters.detection.roi_heads.head import HeadTraining, side_by_side
from gal_det.adapters.detection.roi_heads.proposals import CropProposals
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.skeletons import checked_skeletons, posed_boxes
from gal_det.errors import UserError
from gal_det.evaluation.keypoints import PREFIX, point_errors, score_keypoints
from gal_det.evaluation.results import Evaluation
from gal_det.pipeline.heads.keypoints import KeypointPredictor, Skeletons, skeletons_in
from gal_det.reporting.pages import PageTable, Section
from gal_det.structures.keypoints import KEYPOINTS
from gal_det.structures.objects import Objects

_LEAST_IOU = 0.5  # of a crop's box with its object, from which the crop teaches its points


def _error_table(truth: BoxSet, shown: Sequence[Objects]) -> PageTable:
    pixels = defaultdict(list)
    swaps = defaultdict[str, Counter[str]](Counter)
    for error in point_errors(truth, shown):
        pixels[error.name].append(error.pixels)
        swaps[error.name].update(filter(None, [error.swapped_with]))
    rows = []
    for name, own in pixels.items():
        swapped = ", ".join(f"{other} ({count})" for other, count in swaps[name].most_common(2))
        rows.append(
            [name, f"{len(own):,}", *(f"{x:.1f}" for x in np.percentile(own, [50, 90])), swapped]
        )
    header = ["point", "found", "median error, px", "nine in ten are within", "swapped with"]
    return PageTable(header, rows, words=[4])


@dataclass(frozen=True)
class KeypointTraining(HeadTraining):
    predictor = KeypointPredictor
    module = "keypoints"
    key = "MODEL.KEYPOINT_ON"
    size_key, crops_key = "MODEL.KEYPOINT_SIZE", "SOLVER.KEYPOINT_CROPS"
    takes_added_classes = False  # each part would have its own number of points

    skeletons: Skeletons = field(default_factory=dict)

    def learn_facts(self, train: BoxSet) -> dict[str, Any]:
        if not posed_boxes(train).any():
            raise UserError(
                "MODEL.KEYPOINT_ON needs keypoints, and the training split has none. Label some, or"
                " set MODEL.KEYPOINT_ON False."
            )
        return {"skeletons": {name: x.stored for name, x in checked_skeletons(train).items()}}

    def with_facts(self, facts: Mapping[str, Any]) -> Self:
        return replace(self, skeletons=skeletons_in(facts))

    def taught(self, train: BoxSet) -> BoxSet:
        pairs = zip(train.shapes(KEYPOINTS), train.labels.tolist(), strict=True)
        own = [x and x.under(self.skeletons[train.class_names[label]]) for x, label in pairs]
        return train.with_shapes(KEYPOINTS, own)

    def build(self, width: int, early: int, classes: int) -> nn.Module:
        starts: dict[Sequence[str], int] = {}  # classes with the same points share their outputs
        for skeleton in self.skeletons.values():
            starts.setdefault(skeleton.names, sum(map(len, starts)))
        each = (skeleton.names for skeleton in self.skeletons.values())
        return KeypointHead(width, [range(starts[x], starts[x] + len(x)) for x in each])

    def targets(self, proposals: CropProposals) -> list[np.ndarray]:
        shape = len(proposals.labels), max(len(each.names) for each in self.skeletons.values())
        points = np.zeros((*shape, 2), np.float32)
        is_labelled = np.zeros(shape, np.float32)
        for row, shown in proposals.shown_objects(_LEAST_IOU):
            if own := shown.shapes(KEYPOINTS)[0]:
                shares = own.points / proposals.size
                is_inside = own.is_labelled & ((shares >= 0) & (shares <= 1)).all(axis=1)
                points[row, : len(shares)] = shares * is_inside[:, None]
                is_labelled[row, : len(shares)] = is_inside
        return [points, is_labelled]

    def loss(self, output: Tensor, targets: Sequence[Tensor], count: float) -> Tensor:
        points, is_labelled = targets
        return keypoint_loss(output, points, is_labelled, count)

    def deployed(self, output: Tensor) -> Tensor:
        return located(output)

    def evaluate(self, truth: BoxSet, found: Sequence[Objects], limit: int) -> Evaluation | None:
        return score_keypoints(truth, found)

    def section(
        self, truth: BoxSet, shown: Sequence[Objects], results: Mapping[str, float | None]
    ) -> Section | None:
        if (ap := results.get(f"{PREFIX}AP")) is None:
            return None
        text = (
            "Errors are those of the objects that were found. Two points are swapped if each lies"
            " nearest to the other's place. The labels are on the left, and the model's points on"
            " the right."
        )
        pairs = side_by_side(truth, shown, truth.images[posed_boxes(truth)])
        headline = f"The keypoints' AP is {ap:.1f}."
        return Section("Keypoints", text, _error_table(truth, shown), pairs, headline=headline)
