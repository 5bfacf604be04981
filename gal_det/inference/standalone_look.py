"""The second look as one graph, from a whole image and its detections. See vision/looking.py."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torchvision.ops import roi_align

from gal_det.data.facts import Facts
from gal_det.inference.tracing import traced
from gal_det.vision.crops import LEAST_SIDE, MARGIN
from gal_det.vision.kept import part_of, setting_for
from gal_det.vision.looking import (
    DISTINCT_IOU,
    DUPLICATE_IOU,
    DUPLICATE_SCORE,
    SCORE_SHARE,
)
from gal_det.vision.outlining import EDGE_HIGH, EDGE_LOW
from gal_det.vision.preprocessing import Preprocessing


def _sides(boxes: Tensor) -> Tensor:
    return boxes[..., 2:] - boxes[..., :2]


def _areas(sides: Tensor) -> Tensor:
    return sides[..., 0] * sides[..., 1]


def _without_duplicates(boxes: Tensor, scores: Tensor, labels: Tensor) -> Tensor:
    low = torch.maximum(boxes[:, None, :2], boxes[:, :2])
    high = torch.minimum(boxes[:, None, 2:], boxes[:, 2:])
    shared = _areas((high - low).clamp(min=0))
    areas = _areas(_sides(boxes))
    ious = shared / (areas[:, None] + areas - shared).clamp(min=1e-12)
    is_rival = (labels[:, None] == labels) & (scores[:, None] < scores)
    overlaps = (ious * is_rival).amax(dim=1)
    shares = ((overlaps - DISTINCT_IOU) / (DUPLICATE_IOU - DISTINCT_IOU)).clamp(0, 1)
    return scores * (1 - shares * (1 - DUPLICATE_SCORE))


def _crops(image: Tensor, boxes: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Return the crops around the boxes, and their windows."""
    margins = MARGIN * _sides(boxes).clamp(min=LEAST_SIDE)
    windows = boxes + torch.cat([-margins, margins], dim=1)
    regions = torch.cat([torch.zeros_like(windows[:, :1]), windows], dim=1)
    return roi_align(image, regions, size, aligned=True), windows


def _empty_shares(profiles: Tensor, reaches: Tensor) -> Tensor:
    """Return the share of each (n, 2, size) row that lies outside the object, on one side."""
    inside = ((profiles - EDGE_LOW) / (EDGE_HIGH - EDGE_LOW)).clamp(0, 1)
    return 1 - (inside[:, :, None] * reaches).amax(dim=3).mean(dim=2)


def _by_class(facts: Facts, name: str, newest: float) -> Tensor:
    """Return each class's value of a setting in which the kept classes may differ."""
    kept = Preprocessing.of(facts["preprocessing"]).kept
    return torch.from_numpy(setting_for(kept, name, newest, np.arange(len(facts["class_names"]))))


class _Outlining(nn.Module):
    def __init__(self, outliner: nn.Module, facts: Facts) -> None:
        super().__init__()
        self.outliner = outliner
        self.how = Preprocessing.of(facts["preprocessing"])
        self.is_fitted = _by_class(facts, "boxes_from_masks", self.how.boxes_from_masks)

    def forward(
        self, image: Tensor, limits: Tensor, boxes: Tensor, labels: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        size = self.how.mask_size
        crops, windows = _crops(image, boxes, size)
        (masks,) = self.outliner(crops, labels)
        profiles = torch.stack([masks.amax(dim=1), masks.amax(dim=2)], dim=1)
        earlier = torch.ones(size, size).tril()
        empty = torch.cat(
            [_empty_shares(profiles, earlier), -_empty_shares(profiles, earlier.T)], 1
        )
        fitted = torch.minimum(windows + empty * _sides(windows).repeat(1, 2), limits).relu()
        is_used = (_sides(fitted).amin(dim=1, keepdim=True) > 0) & self.is_fitted[labels, None]
        return masks, windows, torch.where(is_used, fitted, boxes)


class _Looking(nn.Module):
    def __init__(self, look: nn.Module, facts: Facts) -> None:
        super().__init__()
        how = Preprocessing.of(facts["preprocessing"]).looking
        assert how
        self.look, self.how = look, how
        self.parts = torch.from_numpy(part_of(how.kept, np.arange(len(facts["class_names"]))))
        self.mirrors = _by_class(facts, "mirrors", how.mirrors)
        self.weights = _by_class(facts, "look_weight", facts["second_look_weight"]).float()

    def _asked(self, crops: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        shares, scores = self.look(crops)
        return shares.gather(1, 4 * self.parts[labels, None] + torch.arange(4)), scores

    def _in_mirror(self, crops: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        is_mirrored = self.mirrors[labels, None]
        crops = torch.where(is_mirrored[..., None, None], crops.flip(3), crops)
        shares, scores = self._asked(crops, labels)
        left, top, right, bottom = shares.unbind(1)
        mirrored = torch.stack([1 - right, top, 1 - left, bottom], dim=1)
        return torch.where(is_mirrored, mirrored, shares), scores

    def _once(
        self, image: Tensor, limits: Tensor, boxes: Tensor, labels: Tensor, number: int
    ) -> tuple[Tensor, Tensor]:
        crops, windows = _crops(image, boxes, self.how.size)
        shares, scores = (self._in_mirror if number % 2 else self._asked)(crops, labels)
        corrected = windows[:, :2].repeat(1, 2) + shares * _sides(windows).repeat(1, 2)
        corrected = torch.minimum(corrected, limits).relu()
        has_area = _sides(corrected).amin(dim=1, keepdim=True) > 0
        return torch.where(has_area, corrected, boxes), scores

    def forward(
        self, image: Tensor, limits: Tensor, boxes: Tensor, scores: Tensor, labels: Tensor
    ) -> tuple[Tensor, Tensor]:
        corrected = boxes
        passes = []
        for number in range(self.how.passes):
            corrected, own_scores = self._once(image, limits, corrected, labels, number)
            passes.append((corrected, own_scores))
        corrected, own_scores = (torch.stack(each).mean(0) for each in zip(*passes, strict=True))
        weights = self.weights[labels]
        boxes = boxes + weights[:, None] * (corrected - boxes)
        shares = weights * SCORE_SHARE
        scores = scores ** (1 - shares) * own_scores.gather(1, labels[:, None])[:, 0] ** shares
        return boxes, torch.where(weights > 0, _without_duplicates(boxes, scores, labels), scores)


def _example() -> dict[str, Tensor]:
    return {
        "image": torch.zeros(1, 3, 40, 50),
        "limits": torch.tensor([50.0, 40, 50, 40]),
        "boxes": torch.tensor([[5.0, 5, 20, 20]]).repeat(7, 1),
        "scores": torch.ones(7),
        "labels": torch.zeros(7, dtype=torch.int64),
    }


def outlining_graph(outliner: nn.Module, facts: Facts) -> Any:
    """Return the ONNX model that gives `masks`, their `windows` and `new_boxes`, for an `image` and
    at least one of its `boxes` with their `labels`."""
    inputs = {name: _example()[name] for name in ("image", "limits", "boxes", "labels")}
    module = _Outlining(outliner, facts)
    return traced(module, inputs, [(2, 3), (), (0,), (0,)], ["masks", "windows", "new_boxes"])


def looking_graph(look: nn.Module, facts: Facts) -> Any:
    """Return the ONNX model that gives `new_boxes` and `new_scores`. It takes a (1, 3, H, W) float
    `image`, the `limits` of a box's four numbers, and at least one detection."""
    module = _Looking(look, facts)
    return traced(module, _example(), [(2, 3), (), (0,), (0,), (0,)], ["new_boxes", "new_scores"])
