"""The names in published DETR checkpoints, and the COCO classes they predict."""

import re
from collections.abc import Callable, Iterable, Mapping

import torch
from torch import Tensor
from torchvision.models.detection import FasterRCNN_ResNet50_FPN_Weights

UNUSED_CLASS = "N/A"

_Replacement = str | Callable[[re.Match[str]], str]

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
_FROM_TRANSFORMERS = (
    (r"^model\.", ""),
    (r"^backbone\.(conv_encoder\.)?model\.(_backbone\.)?", "backbone.body."),
    # Its own ResNet; timm's has our names.
    (r"embedder\.embedder\.convolution", "conv1"),
    (r"embedder\.embedder\.normalization", "bn1"),
    (r"encoder\.stages\.(\d)\.layers", lambda found: f"layer{int(found[1]) + 1}"),
    (r"layer\.(\d)\.convolution", lambda found: f"conv{int(found[1]) + 1}"),
    (r"layer\.(\d)\.normalization", lambda found: f"bn{int(found[1]) + 1}"),
    (r"shortcut\.convolution", "downsample.0"),
    (r"shortcut\.normalization", "downsample.1"),
    (r"^(encoder|decoder)\.layers", r"\1"),
    (r"self_attn_layer_norm", "norm1"),
    (r"encoder_attn_layer_norm", "norm2"),
    (r"^(encoder\.\d+)\.final_layer_norm", r"\1.norm2"),
    (r"final_layer_norm", "norm3"),
    (r"encoder_attn", "cross_attn"),
    (r"\.o_proj", ".out_proj"),
    (r"\.(mlp\.)?fc(\d)", r".linear\2"),
    (r"^decoder\.layernorm", "decoder_norm"),
    (r"^input_projection", "input_proj"),
    (r"^query_position_embeddings", "query_embed"),
    (r"^class_labels_classifier", "class_embed"),
    (r"^bbox_predictor", "bbox_embed"),
)


def substituted(name: str, table: Iterable[tuple[str, _Replacement]]) -> str:
    """Replace each of the table's patterns in turn."""
    for pattern, replacement in table:
        name = re.sub(pattern, replacement, name)
    return name


def resnet_name(name: str) -> str:
    """Return torchvision's name for a tensor of a Detectron2 ResNet; other names stay as they
    are."""
    return substituted(name, _FROM_DETECTRON2_RESNET)


def _is_transformers(weights: Mapping[str, Tensor]) -> bool:
    return "class_labels_classifier.weight" in weights and (
        "model.decoder.layers.0.self_attn.q_proj.weight" in weights
    )


def _with_packed_projections(weights: dict[str, Tensor]) -> dict[str, Tensor]:
    for name in [name for name in weights if ".q_proj." in name]:
        parts = [weights.pop(name.replace(".q_proj.", f".{letter}_proj.")) for letter in "qkv"]
        weights[name.replace(".q_proj.", ".in_proj_")] = torch.cat(parts)
    return weights


def is_published(weights: Mapping[str, Tensor]) -> bool:
    return _is_transformers(weights) or any(
        "transformer.decoder.layers." in name for name in weights
    )


def is_dilated(file_name: str) -> bool | None:
    """Tell whether a published file's name says DC5; None if it is not such a name."""
    if re.search(r"(?<![a-z0-9])dc5(?![a-z0-9])", file_name.lower()):
        return True
    return False if re.fullmatch(r"detr-r(50|101)-[0-9a-f]{8}\.pth", file_name) else None


def rename(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return weights in the original layout, the official Detectron2 wrapper's or transformers',
    under our names."""
    is_transformers = _is_transformers(weights)
    table = _FROM_TRANSFORMERS if is_transformers else _FROM_DETR
    renamed = {substituted(name, table): tensor for name, tensor in weights.items()}
    return _with_packed_projections(renamed) if is_transformers else renamed


def coco_classes(logits: int) -> dict[int, str] | None:
    """Return the category id and name of each logit but "no object", or None if they cannot be
    COCO's.

    The original has 92 logits, indexed by raw id with `UNUSED_CLASS` in the gaps. The Detectron2
    wrapper keeps 81.
    """
    names = [UNUSED_CLASS, *FasterRCNN_ResNet50_FPN_Weights.COCO_V1.meta["categories"][1:]]
    if logits == 92:
        return dict(enumerate(names))
    if logits == 81:
        return {index: name for index, name in enumerate(names) if name != UNUSED_CLASS}
    return None


_TO_TRANSFORMERS = (
    (r"^backbone\.body", "model.backbone.conv_encoder.model"),
    (r"^(encoder\.\d+)\.norm2|^(decoder\.\d+)\.norm3", r"\1\2.final_layer_norm"),
    (r"\.norm1", ".self_attn_layer_norm"),
    (r"\.norm2", ".encoder_attn_layer_norm"),
    (r"^(encoder|decoder)\.", r"model.\1.layers."),
    (r"cross_attn", "encoder_attn"),
    (r"\.linear(\d)", r".fc\1"),
    (r"^decoder_norm", "model.decoder.layernorm"),
    (r"^input_proj", "model.input_projection"),
    (r"^query_embed", "model.query_position_embeddings"),
    (r"^class_embed", "class_labels_classifier"),
    (r"^bbox_embed", "bbox_predictor"),
)


def for_transformers(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return a plain DETR's weights, under the names that transformers' published files have."""
    tensors = {}
    for name, tensor in weights.items():
        name = substituted(name, _TO_TRANSFORMERS)
        parts = zip("qkv", tensor.chunk(3), strict=True) if ".in_proj_" in name else [("", tensor)]
        for letter, part in parts:
            own = part.clone(memory_format=torch.contiguous_format)
            tensors[name.replace(".in_proj_", f".{letter}_proj.")] = own
    return tensors
