"""Learning and scoring rotated boxes."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from detr.reaches import ReachHead, reach_loss
from gal_det.adapters.detection.roi_heads.head import HeadTraining, side_by_side
from gal_det.adapters.detection.roi_heads.proposals import CropProposals
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.rectangles import rectangles_of
from gal_det.errors import UserError
from gal_det.evaluation.results import Evaluation
from gal_det.evaluation.rotated import PREFIX, score_rotated
from gal_det.pipeline.heads.rotated import AXES, RotatedBoxPredictor, directions
from gal_det.reporting.pages import PageTable, Section
from gal_det.structures.objects import Objects

_LEAST_IOU = 0.5  # of a crop's box with its object, from which the crop teaches its rotated box
_LOSS_WEIGHT = 20.0
_DIRECTIONS = directions(2 * AXES, 2 * math.pi, np.zeros(0))


class RotatedBoxTraining(HeadTraining):
    predictor = RotatedBoxPredictor
    module = "rotated"
    key = "MODEL.ROTATED_ON"
    size_key, crops_key = "MODEL.ROTATED_SIZE", "SOLVER.ROTATED_CROPS"

    def taught(self, train: BoxSet) -> BoxSet:
        if not train.is_outlined[~train.crowd].any():
            raise UserError(
                "MODEL.ROTATED_ON needs rotated boxes or outlines, and the training split has only"
                " upright boxes. Set MODEL.ROTATED_ON False."
            )
        return train

    def build(self, width: int, early: int, classes: int) -> nn.Module:
        return ReachHead(width, torch.tensor(_DIRECTIONS, dtype=torch.float32))

    def targets(self, proposals: CropProposals) -> list[np.ndarray]:
        reaches = np.zeros((len(proposals.labels), len(_DIRECTIONS)), np.float32)
        is_shown = np.zeros(len(reaches), np.float32)
        for row, shown, placing in proposals.placed_objects(_LEAST_IOU):
            corners = placing.of_points(rectangles_of(shown)[0]) / proposals.size - 0.5
            reaches[row] = (corners @ _DIRECTIONS.T).max(axis=0)
            is_shown[row] = 1
        return [reaches, is_shown]

    def loss(self, output: Tensor, targets: Sequence[Tensor], count: float) -> Tensor:
        reaches, is_shown = targets
        return _LOSS_WEIGHT * reach_loss(output, reaches, is_shown, count)

    def deployed(self, output: Tensor) -> Tensor:
        return output

    def evaluate(self, truth: BoxSet, found: Sequence[Objects], limit: int) -> Evaluation | None:
        return score_rotated(truth, found, limit)

    def section(
        self, truth: BoxSet, shown: Sequence[Objects], results: Mapping[str, float | None]
    ) -> Section | None:
        if results.get(f"{PREFIX}AP") is None:
            return None
        kinds = {"exact IoU": "", "Gaussians, as in Ultralytics": "_gaussian"}
        rows = [
            [kind, *(f"{results[PREFIX + name + ending]:.1f}" for name in ("AP", "AP50"))]
            for kind, ending in kinds.items()
        ]
        text = "In the pictures, the labels are on the left and the model's boxes on the right."
        table = PageTable(["compared by", "AP", "AP50"], rows)
        pairs = side_by_side(truth, shown, truth.images[truth.is_outlined])
        headline = f"The rotated boxes' AP is {rows[0][1]}."
        return Section("Rotated boxes", text, table, pairs, headline=headline)
