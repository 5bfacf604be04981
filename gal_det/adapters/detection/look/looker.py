"""Building, training and running a model's second look."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from detr import BoxLoss
from detr.backbone import build_backbone
from detr.boxes import corners
from detr.second_look import LookCriterion, SecondLook
from gal_det.adapters.detection.augment import Augmentation
from gal_det.adapters.detection.detected import Detected
from gal_det.adapters.detection.kept import whole_look
from gal_det.adapters.detection.look.examples import training_crops
from gal_det.adapters.detection.targets import Original
from gal_det.adapters.precision import in_bfloat16
from gal_det.adapters.protocol import Export, Wrap, device_of
from gal_det.adapters.shapes import padded_rows
from gal_det.adapters.transfers import to_device, to_host
from gal_det.errors import UserError, unlogged
from gal_det.vision.batching import GPU_CROP_COUNTS, BatchLimits
from gal_det.vision.crops import MARGIN
from gal_det.vision.geometry import UNIT
from gal_det.vision.looking import ImageDetections, Look, Looking, Opinions
from gal_det.vision.objects import Objects
from gal_det.vision.outlines import Patch
from gal_det.vision.outlining import Outliner, outlined
from gal_det.vision.preprocessing import Preprocessing
from gal_det.weights.fitting import SECOND_LOOK
from gal_det.weights.imagenet import OWN_NETWORKS, pixel_scale

_FROZEN_STAGES = 2
_LEAST_PEAK = 1e-6
_TINY_WIDTHS, _TINY_DEPTH = (16, 48, 96, 128), 2
_TINY_SCALE = (128.0,) * 3, (64.0,) * 3


def look_of(model: nn.Module) -> SecondLook:
    return cast(SecondLook, getattr(model, SECOND_LOOK))


class DeployedLook(nn.Module):
    """Crops of 0..255 in; corners in shares of them, and a score for each class, out."""

    def __init__(self, look: nn.Module) -> None:
        super().__init__()
        self.look = look

    def forward(self, crops: Tensor) -> tuple[Tensor, Tensor]:
        boxes, logits, _ = self.look(crops)
        return corners(boxes.unflatten(1, (-1, 4))).flatten(1), logits.sigmoid()


class DeployedOutliner(nn.Module):
    """Crops of 0..255 and their labels in; masks out. A mask's surest pixel is 1, so that none is
    empty."""

    def __init__(self, look: nn.Module) -> None:
        super().__init__()
        self.look = look

    def forward(self, crops: Tensor, labels: Tensor) -> tuple[Tensor]:
        shares = self.look(crops, labels).masks.sigmoid()
        return (shares / shares.amax(dim=(1, 2), keepdim=True).clamp(min=_LEAST_PEAK),)


@dataclass(frozen=True)
class Looker:
    """See `MODEL.SECOND_LOOK` in config/keys.py. `cache_mb` is the room for its images."""

    network: str
    size: int
    crops: int
    cache_mb: int
    has_masks: bool = False

    def build_model(self, classes: int) -> SecondLook:
        """Build it on the network's maps of strides 8 and 16, and for masks 4."""
        is_trained = self.network not in OWN_NETWORKS
        try:
            backbone = build_backbone(
                self.network,
                levels=3 if self.has_masks else 2,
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
        return SecondLook(backbone, classes, self.size, MARGIN, mean, std)

    def build_criterion(self, wrap: Wrap) -> LookCriterion:
        with unlogged():  # the detector's GAL has been announced, and this one is like it
            return LookCriterion(wrap(BoxLoss(closed_form=True), 4))

    def losses(
        self,
        model: nn.Module,
        criterion: nn.Module,
        originals: Sequence[Original],
        found: Sequence[Objects],
        augmentation: Augmentation,
        samples: float,
    ) -> dict[str, Tensor]:
        """Return the losses on what the detector `found`, as one part of a batch that has so many
        `samples` to a part."""
        look = look_of(model)
        pixels, targets = training_crops(
            originals, found, self.crops, self.size, augmentation, self.has_masks, device_of(look)
        )
        corrections = look(pixels, targets.labels.clamp(min=0))
        return getattr(criterion, SECOND_LOOK)(corrections, targets, samples * self.crops)

    def _examples(self) -> list[Tensor]:
        return [torch.rand(count, 3, self.size, self.size) * 255 for count in (2, 1, 5)]

    def export(self, model: nn.Module) -> Export:
        deployed = DeployedLook(whole_look(model))
        outputs = ["boxes", "scores"]
        return Export(deployed, self._examples(), {0: "batch"}, "crops", outputs, is_ranked=False)

    def export_outliner(self, model: nn.Module) -> Export:
        look = look_of(model)
        examples = self._examples()
        labels = [torch.arange(len(crops)) % look.class_embed.out_features for crops in examples]
        deployed = DeployedOutliner(whole_look(model))
        return Export(deployed, examples, {0: "batch"}, "crops", ["masks"], more={"labels": labels})


def as_function(deployed: nn.Module, prefers_bfloat16: bool) -> Callable[..., list[np.ndarray]]:
    device = device_of(deployed)

    @torch.no_grad()
    def run(*inputs: np.ndarray) -> list[np.ndarray]:
        batch = [padded_rows(to_device(x, device), GPU_CROP_COUNTS) for x in inputs]
        with in_bfloat16(prefers_bfloat16, device):
            outputs = deployed(*batch)
        return [x.numpy() for x in to_host(x[: len(inputs[0])] for x in outputs)]

    return run


def _in_originals(
    found: Sequence[Detected], originals: Sequence[Original]
) -> list[ImageDetections]:
    return [
        ImageDetections(each.image(), detected.objects.resized(UNIT, each.size), each.inputs)
        for detected, each in zip(found, originals, strict=True)
    ]


def looked_again(
    found: Sequence[Detected],
    originals: Sequence[Original],
    how: Looking,
    look: Look,
    weight: float,
    limits: BatchLimits,
) -> list[Detected]:
    results = []
    all_opinions = how.opinions(_in_originals(found, originals), look, limits)
    for detected, original, opinions in zip(found, originals, all_opinions, strict=True):
        opinions = opinions.resized(original.size, UNIT)
        results.append(Detected(opinions.joined(weight, how.kept), detected.loss, opinions))
    return results


def with_masks(
    found: Sequence[Detected],
    originals: Sequence[Original],
    outliner: Outliner,
    how: Preprocessing,
    look_weight: float,
    limits: BatchLimits,
) -> list[Detected]:
    """Add the masks to the opinions, and the boxes around them. A detection that is too unlikely
    for the look keeps its box as its mask."""
    opinions = [each.opinions or Opinions(each.objects, each.objects[:0]) for each in found]
    corrected = [Detected(each.corrected(look_weight, how.kept)) for each in opinions]
    detections = _in_originals(corrected, originals)
    least = how.looking.min_score if how.looking else 0
    likely = [each._replace(found=each.found.above(least)) for each in detections]
    masked = outlined(likely, outliner, how.mask_size, how.boxes_from_masks, limits, how.kept)
    results = []
    for detected, (first, second), each, own in zip(
        found, opinions, detections, masked, strict=True
    ):
        is_likely = each.found.reach(least)
        rest = each.found[~is_likely]
        rest = rest.with_outlines([Patch.of(np.ones((1, 1)), box) for box in rest.boxes])
        rows = np.argsort(np.argsort(~is_likely, kind="stable"))
        objects = Objects.joined([own, rest])[rows].resized(each.image.size, UNIT)
        with_outlines = Opinions(replace(first, outlines=objects.outlines), second)
        around_masks = objects.boxes if how.boxes_from_masks or how.kept else None
        results.append(Detected(objects.best_first(), detected.loss, with_outlines, around_masks))
    return results
