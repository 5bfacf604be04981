"""Building, training and deploying the box refiner with its per-object heads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from detr import BoxLoss
from detr.backbone import build_backbone
from detr.boxes import corners
from detr.crop_encoder import HeadNetwork
from detr.second_look import CropTargets, LookCriterion, SecondLook
from gal_det.adapters.detection.augment import Augmentation
from gal_det.adapters.detection.dataset import centred
from gal_det.adapters.detection.ensemble import EnsembleRefiner, whole_refiner
from gal_det.adapters.detection.roi_heads.cropping import cut, varied
from gal_det.adapters.detection.roi_heads.head import HeadTraining
from gal_det.adapters.detection.roi_heads.proposals import CropProposals, CropShape, draw_proposals
from gal_det.adapters.detection.targets import Original
from gal_det.adapters.protocol import Export, Wrap
from gal_det.adapters.transfers import to_device
from gal_det.checkpoint.fitting import SECOND_LOOK
from gal_det.checkpoint.imagenet import OWN_NETWORKS, pixel_scale
from gal_det.errors import UserError, unlogged
from gal_det.pipeline.box_refiner import BoxRefiner
from gal_det.pipeline.crops import MARGIN
from gal_det.pipeline.preprocessing import Preprocessing
from gal_det.structures.objects import Objects

_FROZEN_STAGES = 2
_TINY_WIDTHS, _TINY_DEPTH = (16, 48, 96, 128), 2
_TINY_SCALE = (128.0,) * 3, (64.0,) * 3
_FITTED_IOU = 0.4  # from here on, a crop shows enough of its object to learn that object's box


def refiner_of(model: nn.Module) -> SecondLook:
    return cast(SecondLook, getattr(model, SECOND_LOOK))


class TrainingCrops(NamedTuple):
    pixels: Tensor
    targets: CropTargets
    head_targets: dict[str, list[Tensor]]
    head_crops: dict[str, tuple[Tensor, Tensor]]  # the pixels and labels of those with their own


class _DeployedRefiner(nn.Module):
    """Crops of 0..255 in; corners in shares of them, and a score for each class, out."""

    def __init__(self, refiner: nn.Module) -> None:
        super().__init__()
        self.refiner = refiner

    def forward(self, crops: Tensor) -> tuple[Tensor, Tensor]:
        boxes, logits, _ = self.refiner(crops)
        return corners(boxes.unflatten(1, (-1, 4))).flatten(1), logits.sigmoid()


class _DeployedHead(nn.Module):
    """Crops of 0..255 and their labels in; one head's output out."""

    def __init__(self, refiner: SecondLook | EnsembleRefiner, head: HeadTraining) -> None:
        super().__init__()
        self.refiner, self.head = refiner, head

    def forward(self, crops: Tensor, labels: Tensor) -> tuple[Tensor]:
        return (self.head.deployed(self.refiner.head_output(self.head.module, crops, labels)),)


def _pixels(
    originals: Sequence[Original], proposals: CropProposals, device: torch.device
) -> Tensor:
    return varied(cut(originals, proposals.windows, proposals.size, device), proposals.variations)


@dataclass(frozen=True)
class RoiHeads:
    """See `MODEL.SECOND_LOOK` in config/keys.py. `cache_mb` is the room for its images.
    `own_crops` has, by their modules' names, the heads that do not share the refiner's crops."""

    network: str
    crops: CropShape
    cache_mb: int
    heads: Sequence[HeadTraining]
    own_crops: Mapping[str, CropShape]

    def size_of(self, head: HeadTraining) -> int:
        return self.own_crops.get(head.module, self.crops).size

    def _backbone(self, is_for_heads: bool) -> nn.Module:
        """Build the network up to its maps of strides 8 and 16, and for heads 4."""
        is_trained = self.network not in OWN_NETWORKS
        try:
            return build_backbone(
                self.network,
                levels=3 if is_for_heads else 2,
                skip=1,
                freeze_at=_FROZEN_STAGES if is_trained else 0,
                freeze_norm=is_trained,
                freeze_depthwise=is_trained,
                widths=_TINY_WIDTHS,
                depth=_TINY_DEPTH,
            )
        except ValueError as error:
            raise UserError(f"MODEL.SECOND_LOOK.NETWORK: {error}.") from error

    def build_model(self, classes: int) -> SecondLook:
        shared = {x.module: x.build for x in self.heads if x.module not in self.own_crops}
        backbone = self._backbone(bool(shared))
        mean, std = pixel_scale(self.network) or _TINY_SCALE
        own = {
            x.module: HeadNetwork(
                self._backbone(True), self.size_of(x), mean, std, x.build, classes
            )
            for x in self.heads
            if x.module in self.own_crops
        }
        return SecondLook(backbone, classes, self.crops.size, MARGIN, mean, std, shared, own)

    def build_criterion(self, wrap: Wrap) -> LookCriterion:
        with unlogged():  # the detector's GAL has been announced, and this one is like it
            return LookCriterion(wrap(BoxLoss(closed_form=True), 4))

    def training_crops(
        self,
        originals: Sequence[Original],
        found: Sequence[Objects],
        augmentation: Augmentation,
        device: torch.device,
    ) -> TrainingCrops:
        """Draw crops around what the detector `found`. Those that teach a box come first."""
        proposals = draw_proposals(originals, found, self.crops, augmentation)
        is_fitted = proposals.overlaps > _FITTED_IOU
        order = np.argsort(~is_fitted, kind="stable")

        def fitted_first(rows: np.ndarray | Tensor) -> Tensor:
            return to_device(rows[order], device)

        boxes = fitted_first(centred(proposals.box_shares()))
        targets = CropTargets(boxes, fitted_first(proposals.labels), int(is_fitted.sum()))
        if originals[0].unlabelled is not None:
            unlabelled = np.array([each.unlabelled for each in originals])
            unlabelled = unlabelled.repeat(self.crops.per_sample, axis=0)
            unlabelled[is_fitted] = False  # such a crop shows an object of a known class
            targets = targets._replace(unlabelled=fitted_first(unlabelled))
        pixels = _pixels(originals, proposals, device).index_select(0, to_device(order, device))
        head_targets, head_crops = {}, {}
        for head in self.heads:
            if shape := self.own_crops.get(head.module):
                own = draw_proposals(originals, [None] * len(originals), shape, augmentation)
                labels = to_device(own.labels.clip(min=0), device)
                head_crops[head.module] = _pixels(originals, own, device), labels
                head_targets[head.module] = [to_device(x, device) for x in head.targets(own)]
            else:
                head_targets[head.module] = list(map(fitted_first, head.targets(proposals)))
        return TrainingCrops(pixels, targets, head_targets, head_crops)

    def losses(
        self, model: nn.Module, criterion: nn.Module, crops: TrainingCrops, samples: float
    ) -> dict[str, Tensor]:
        """Return the losses, as one part of a batch that has so many `samples` to a part."""
        labels = crops.targets.labels.clamp(min=0)
        output = refiner_of(model)(crops.pixels, labels, crops.head_crops)
        count = samples * self.crops.per_sample
        losses = getattr(criterion, SECOND_LOOK)(output, crops.targets, count)
        for head in self.heads:
            name = head.module
            count = samples * self.own_crops.get(name, self.crops).per_sample
            loss = head.loss(output.heads[name], crops.head_targets[name], count)
            losses[f"loss_{head.predictor.name}"] = loss
        return losses

    def deployed(
        self, model: nn.Module, how: Preprocessing, look_weight: float, is_folded: bool = False
    ) -> dict[str, nn.Module]:
        """Return by name the networks that the pipeline calls. Folded ones are quicker, but take
        time to make."""
        used = {head.name for head in how.heads}
        if not (used or how.uses_refiner(look_weight)):
            return {}
        refiner = whole_refiner(model).folded() if is_folded else whole_refiner(model)
        networks: dict[str, nn.Module] = {}
        if how.uses_refiner(look_weight):
            networks[BoxRefiner.name] = _DeployedRefiner(refiner)
        for head in self.heads:
            if head.predictor.name in used:
                networks[head.predictor.name] = _DeployedHead(refiner, head)
        return networks

    def export(self, network: nn.Module, classes: int) -> Export:
        """Describe one of the `deployed` networks for tracing."""
        size = self.size_of(network.head) if isinstance(network, _DeployedHead) else self.crops.size
        crops = [torch.rand(count, 3, size, size) * 255 for count in (2, 1, 5)]
        if not isinstance(network, _DeployedHead):
            outputs = ["boxes", "scores"]
            return Export(network, crops, {0: "batch"}, "crops", outputs, is_ranked=False)
        labels = [torch.arange(len(each)) % classes for each in crops]
        outputs = [network.head.module]
        return Export(network, crops, {0: "batch"}, "crops", outputs, more={"labels": labels})
