"""The names in published DETR checkpoints, and the COCO classes they predict."""

import re
from collections.abc import Mapping

from torch import Tensor
from torchvision.models.detection import FasterRCNN_ResNet50_FPN_Weights

UNUSED_CLASS = "N/A"

_FROM_DETECTRON2_RESNET = (
    (r"^stem\.", ""),
    (r"^res(\d)", lambda found: f"layer{int(found[1]) - 1}"),
    (r"conv(\d)\.norm", r"bn\1"),
    (r"shortcut\.norm", "downsample.1"),
    (r"shortcut", "downsample.0"),
)
_FROM_DETR = (
    (r"^(module\.|detr\.)+", ""),
    (
        r"^backbone\.0\.(body|backbone)\.(.*)",
        lambda found: f"backbone.body.{resnet_name(found[2])}",
    ),
    (r"^transformer\.(encoder|decoder)\.layers", r"\1"),
    (r"^transformer\.decoder\.norm", "decoder_norm"),
    (r"multihead_attn", "cross_attn"),
)


def resnet_name(name: str) -> str:
    """torchvision's name for a tensor of a Detectron2 ResNet; other names stay as they are."""
    for pattern, replacement in _FROM_DETECTRON2_RESNET:
        name = re.sub(pattern, replacement, name)
    return name


def is_published(weights: Mapping[str, Tensor]) -> bool:
    return any("transformer.decoder.layers." in name for name in weights)


def is_dilated(file_name: str) -> bool | None:
    """Whether a published file's name says DC5; None if it is not such a name."""
    if re.search(r"(?<![a-z0-9])dc5(?![a-z0-9])", file_name.lower()):
        return True
    return False if re.fullmatch(r"detr-r(50|101)-[0-9a-f]{8}\.pth", file_name) else None


def rename(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Weights in the original layout, or the official Detectron2 wrapper's, under our names."""
    renamed = {}
    for name, tensor in weights.items():
        for pattern, replacement in _FROM_DETR:
            name = re.sub(pattern, replacement, name)
        renamed[name] = tensor
    return renamed


def coco_classes(logits: int) -> dict[int, str] | None:
    """The category id and name of each logit but "no object", or None if they cannot be COCO's.

    The original has 92 logits, indexed by raw id with `UNUSED_CLASS` in the gaps. The Detectron2
    wrapper keeps 81.
    """
    names = [UNUSED_CLASS, *FasterRCNN_ResNet50_FPN_Weights.COCO_V1.meta["categories"][1:]]
    if logits == 92:
        return dict(enumerate(names))
    if logits == 81:
        return {index: name for index, name in enumerate(names) if name != UNUSED_CLASS}
    return None
