"""Building, training and deploying the box refiner with its per-object heads."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from detr import BoxLoss
from detr.backbone import build_backbone
from detr.boxes import corners
from detr.second_look import CropTargets, LookCriterion, SecondLook
from gal_det.adapters.detection.augment import Augmentation
from gal_det.adapters.detection.dataset import centred
from gal_det.adapters.detection.ensemble import whole_refiner
from gal_det.adapters.detection.roi_heads.cropping import cut, varied
from gal_det.adapters.detection.roi_heads.head import HeadTraining
from gal_det.adapters.detection.roi_heads.proposals import draw_proposals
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
    head_targets: list[list[Tensor]]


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

    def __init__(self, refiner: nn.Module, head: HeadTraining) -> None:
        super().__init__()
        self.refiner, self.head = refiner, head

    def forward(self, crops: Tensor, labels: Tensor) -> tuple[Tensor]:
        return (self.head.deployed(self.refiner(crops, labels).heads[self.head.module]),)


@dataclass(frozen=True)
class RoiHeads:
    """See `MODEL.SECOND_LOOK` in config/keys.py. `cache_mb` is the room for its images."""

    network: str
    size: int
    crops: int
    cache_mb: int
    heads: Sequence[HeadTraining] = ()

    def build_model(self, classes: int) -> SecondLook:
        """Build it on the network's maps of strides 8 and 16, and for heads 4."""
        is_trained = self.network not in OWN_NETWORKS
        try:
            backbone = build_backbone(
                self.network,
                levels=3 if self.heads else 2,
                skip=1,
                freeze_at=_FROZEN_STAGES if is_trained else 0,
                freeze_norm=is_trained,
                freeze_depthwise=is_trained,
                widths=_TINY_WIDTHS,
                depth=_TINY_DEPTH,
            )
        except ValueError as error:
            raise UserError(f"MODEL.SECOND_LOOK.NETWORK: {error}.") from error
        mean, std = pixel_scale(self.network) or _TINY_SCALE
        heads = {head.module: head.build for head in self.heads}
        return SecondLook(backbone, classes, self.size, MARGIN, mean, std, heads)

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
        proposals = draw_proposals(originals, found, self.crops, self.size, augmentation)
        is_fitted = proposals.overlaps > _FITTED_IOU
        order = np.argsort(~is_fitted, kind="stable")

        def fitted_first(rows: np.ndarray | Tensor) -> Tensor:
            return to_device(rows[order], device)

        boxes = fitted_first(centred(proposals.box_shares()))
        targets = CropTargets(boxes, fitted_first(proposals.labels), int(is_fitted.sum()))
        if originals[0].unlabelled is not None:
            unlabelled = np.array([each.unlabelled for each in originals]).repeat(
                self.crops, axis=0
            )
            unlabelled[is_fitted] = False  # such a crop shows an object of a known class
            targets = targets._replace(unlabelled=fitted_first(unlabelled))
        of_heads = [list(map(fitted_first, head.targets(proposals))) for head in self.heads]
        pixels = varied(cut(originals, proposals.windows, self.size, device), proposals.variations)
        return TrainingCrops(pixels.index_select(0, to_device(order, device)), targets, of_heads)

    def losses(
        self, model: nn.Module, criterion: nn.Module, crops: TrainingCrops, samples: float
    ) -> dict[str, Tensor]:
        """Return the losses, as one part of a batch that has so many `samples` to a part."""
        count = samples * self.crops
        output = refiner_of(model)(crops.pixels, crops.targets.labels.clamp(min=0))
        losses = getattr(criterion, SECOND_LOOK)(output, crops.targets, count)
        for head, own in zip(self.heads, crops.head_targets, strict=True):
            losses[f"loss_{head.predictor.name}"] = head.loss(output.heads[head.module], own, count)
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

    def export(self, network: nn.Module) -> Export:
        """Describe one of the `deployed` networks for tracing."""
        crops = [torch.rand(count, 3, self.size, self.size) * 255 for count in (2, 1, 5)]
        if not isinstance(network, _DeployedHead):
            outputs = ["boxes", "scores"]
            return Export(network, crops, {0: "batch"}, "crops", outputs, is_ranked=False)
        classes = network.refiner(crops[0]).logits.shape[1]
        labels = [torch.arange(len(each)) % classes for each in crops]
        outputs = [network.head.module]
        return Export(network, crops, {0: "batch"}, "crops", outputs, more={"labels": labels})
