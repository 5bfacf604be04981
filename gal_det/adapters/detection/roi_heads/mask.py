"""Learning and scoring masks."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch.nn.functional as F
from fvcore.common.config import CfgNode
from PIL import Image
from torch import Tensor, nn

from detr.masks import MaskHead, mask_loss
from gal_det.adapters.detection.roi_heads.head import HeadTraining, side_by_side
from gal_det.adapters.detection.roi_heads.proposals import CropProposals
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.results import Masks, Results
from gal_det.errors import UserError
from gal_det.evaluation.coco import MASK, as_text, mask_precision
from gal_det.evaluation.results import Evaluation
from gal_det.pipeline.heads.mask import MaskPredictor
from gal_det.reporting.pages import PageTable, Section
from gal_det.structures.geometry import Affine
from gal_det.structures.objects import UNUSED_CLASS, Objects
from gal_det.structures.outlines import Outline

_LEAST_IOU = 0.5  # of a crop's box with its object, from which the crop teaches a mask
_SAMPLES = 2  # along each side of a pixel, from which a mask's share of it follows
_LOSS_WEIGHT = 3.0
_MOST_CLASSES = 20


def _covered_shares(outline: Outline, size: int) -> np.ndarray:
    """Return the share of each pixel of a crop that the outline covers."""
    finer = _SAMPLES * size, _SAMPLES * size
    drawn = outline.moved(Affine.resizing((size, size), finer)).drawn(finer)
    return np.asarray(Image.fromarray(drawn.astype(np.float32)).reduce(_SAMPLES))


class MaskTraining(HeadTraining):
    predictor = MaskPredictor
    module = "masks"
    key = "MODEL.MASK_ON"
    size_key, crops_key = "MODEL.MASK_SIZE", "SOLVER.MASK_CROPS"

    def is_predicted(self, cfg: CfgNode) -> bool:
        return cfg.TEST.MASKS

    def taught(self, train: BoxSet) -> BoxSet:
        if not train.is_outlined[~train.crowd].any():
            raise UserError(
                "MODEL.MASK_ON needs outlines, and the training split has only boxes. Label it with"
                " polygons or masks, or set MODEL.MASK_ON False."
            )
        return train

    def build(self, width: int, early: int, classes: int) -> nn.Module:
        return MaskHead(width, early, classes)

    def targets(self, proposals: CropProposals) -> list[np.ndarray]:
        size = proposals.size
        shares = np.zeros((len(proposals.labels), size, size), np.float32)
        is_outlined = np.zeros(len(shares), np.float32)
        for row, shown in proposals.shown_objects(_LEAST_IOU):
            if outline := shown.each_outline()[0]:
                shares[row] = _covered_shares(outline, size)
                is_outlined[row] = 1
        return [shares, is_outlined]

    def loss(self, output: Tensor, targets: Sequence[Tensor], count: float) -> Tensor:
        shares, is_outlined = targets
        return _LOSS_WEIGHT * mask_loss(output, shares, is_outlined, count)

    def deployed(self, output: Tensor) -> Tensor:
        """A mask's surest pixel becomes 1, so that no mask is empty. That is done in logarithms,
        since onnxruntime's sigmoid is too coarse near 0."""
        logs = -F.softplus(-output)
        return (logs - logs.amax(dim=(1, 2), keepdim=True)).exp()

    def evaluate(self, truth: BoxSet, found: Sequence[Objects], limit: int) -> Evaluation | None:
        if not truth.is_outlined.any() or any(each.outlines is None for each in found):
            return None
        found = [each[np.not_equal(each.outlines, None)] for each in found]  # type: ignore[call-overload]
        scores = mask_precision(truth, Results.of(found), Masks.of(found), limit)
        scores.pop(f"{MASK}AP-{UNUSED_CLASS}", None)
        return Evaluation(scores, None, as_text(scores))

    def section(
        self, truth: BoxSet, shown: Sequence[Objects], results: Mapping[str, float | None]
    ) -> Section | None:
        if results.get(f"{MASK}AP") is None:
            return None
        names = ["AP", "AP50", "AP75"]
        if len(truth.class_names) > 1:
            names += [f"AP-{name}" for name in truth.class_names[:_MOST_CLASSES]]
        rows = [
            [
                name.replace("AP-", "AP of ", 1),
                f"{results[MASK + name]:.1f}",
                f"{results[name]:.1f}",
            ]
            for name in names
            if results.get(MASK + name) is not None
        ]
        pairs = side_by_side(truth, shown, truth.images[truth.is_outlined])
        text = "In the pictures, the labels are on the left and the model's masks on the right."
        table = PageTable(["", "masks", "boxes"], rows)
        return Section("Masks", text, table, pairs, headline=f"The masks' AP is {rows[0][1]}.")
