"""Building, training and running a model's second look."""

from collections.abc import Sequence
from dataclasses import dataclass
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
from gal_det.adapters.detection.look.examples import training_crops
from gal_det.adapters.detection.look.feed import Original
from gal_det.adapters.precision import in_bfloat16
from gal_det.adapters.protocol import Export, Wrap, device_of
from gal_det.errors import UserError, unlogged
from gal_det.vision.crops import MARGIN
from gal_det.vision.geometry import UNIT
from gal_det.vision.looking import Look, Looking
from gal_det.vision.objects import Objects
from gal_det.weights.fitting import SECOND_LOOK
from gal_det.weights.imagenet import OWN_NETWORKS, pixel_scale

_FROZEN_STAGES = 2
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
        boxes, logits = self.look(crops)
        return corners(boxes), logits.sigmoid()


@dataclass(frozen=True)
class Looker:
    """See `MODEL.SECOND_LOOK` in config/keys.py. `cache_mb` is the room for its images."""

    network: str
    size: int
    crops: int
    cache_mb: int

    def build_model(self, classes: int) -> SecondLook:
        """Build it on the network's maps of strides 8 and 16."""
        is_trained = self.network not in OWN_NETWORKS
        try:
            backbone = build_backbone(
                self.network,
                levels=2,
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
            return LookCriterion(wrap(BoxLoss(), 4))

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
        device = device_of(look)
        pixels, targets = training_crops(originals, found, self.crops, self.size, augmentation)
        corrections = look(pixels.to(device))
        return getattr(criterion, SECOND_LOOK)(
            corrections, targets.to(device), samples * self.crops
        )

    def export(self, model: nn.Module) -> Export:
        examples = [torch.rand(count, 3, self.size, self.size) * 255 for count in (2, 1, 5)]
        deployed = DeployedLook(look_of(model))
        return Export(
            deployed, examples, {0: "batch"}, "crops", ["boxes", "scores"], is_ranked=False
        )


def as_function(look: nn.Module, prefers_bfloat16: bool) -> Look:
    deployed = DeployedLook(look)
    device = device_of(look)

    @torch.no_grad()
    def run(crops: np.ndarray) -> list[np.ndarray]:
        with in_bfloat16(prefers_bfloat16, device):
            outputs = deployed(torch.from_numpy(crops).to(device))
        return [x.cpu().numpy() for x in outputs]

    return run


def looked_again(
    detected: Detected, original: Original, how: Looking, look: Look, weight: float
) -> Detected:
    size = original.image.size
    found = detected.objects.resized(UNIT, size)
    opinions = how.opinions(original.image, found, look, original.inputs).resized(size, UNIT)
    return Detected(opinions.joined(weight), detected.loss, opinions)
