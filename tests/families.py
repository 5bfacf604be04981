"""A tiny detector of each of transformers' families, saved as the hub serves them."""

import torch
import transformers as tf

CLASSES = ["zero", "cat", "aeroplane", "one"]
_WIDTHS = [8, 16, 32, 32]
_STAGES = {"out_indices": [2, 3, 4], "hidden_sizes": _WIDTHS, "depths": [1, 1, 1, 1]}
_RESNET = _STAGES | {"embedding_size": 8, "layer_type": "basic"}
_HGNET = _STAGES | {
    "model_type": "hgnet_v2",
    "embedding_size": 8,
    "stem_channels": [3, 8, 8],
    "stage_in_channels": [8, *_WIDTHS[:3]],
    "stage_mid_channels": [8] * 4,
    "stage_out_channels": _WIDTHS,
    "stage_num_blocks": [1] * 4,
    "stage_numb_of_layers": [1] * 4,
}
_SMALL = {"d_model": 32, "decoder_layers": 2, "decoder_ffn_dim": 32, "num_queries": 12}
_ENCODER = _SMALL | {"encoder_layers": 1, "encoder_ffn_dim": 32, "dropout": 0.0}
_ENCODER |= {"encoder_attention_heads": 2, "decoder_attention_heads": 2}
_HYBRID = _ENCODER | {"encoder_hidden_dim": 32, "encoder_in_channels": _WIDTHS[1:]}
_HYBRID |= {"decoder_in_channels": [32] * 3, "num_denoising": 8}
_HYBRID |= {"freeze_backbone_batch_norms": False}
_GROUPS = _SMALL | {"group_detr": 2, "c2f_num_blocks": 1, "dropout": 0.0}
_GROUPS |= {"decoder_self_attention_heads": 2, "decoder_cross_attention_heads": 2}
_VIT = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2, "patch_size": 16}
_VIT |= {"out_indices": [1, 2]}
_PLAIN = _ENCODER | {"backbone_config": _RESNET | {"model_type": "resnet"}, "auxiliary_loss": True}
_RT = _HYBRID | {"backbone_config": _RESNET | {"model_type": "rt_detr_resnet"}}
_DINO = _VIT | {"model_type": "rf_detr_dinov2", "num_windows": 2, "image_size": 64}
_WINDOWS = _VIT | {"model_type": "lw_detr_vit", "num_windows": 4, "window_block_indices": [0]}

_SQUARE = {"size": {"height": 96, "width": 128}}
_SIDES = {"size": {"shortest_edge": 96, "longest_edge": 130}}
FAMILIES = {
    "rt_detr": (_RT, "RTDetr", _SQUARE),
    "rt_detr_v2": (_RT, "RTDetr", _SQUARE),
    "d_fine": (_HYBRID | {"backbone_config": _HGNET}, "RTDetr", _SQUARE),
    "deimv2": (_HYBRID | {"backbone_config": _HGNET}, "RTDetr", _SQUARE | {"do_normalize": True}),
    "rf_detr": (_GROUPS | {"backbone_config": _DINO}, "RfDetr", _SQUARE),
    "lw_detr": (
        _GROUPS | {"backbone_config": _WINDOWS, "projector_scale_factors": [1.0]},
        "DeformableDetr",
        _SQUARE,
    ),
    "detr": (_PLAIN, "Detr", _SIDES),
    "conditional_detr": (_PLAIN, "ConditionalDetr", _SIDES),
    "deformable_detr": (_PLAIN, "DeformableDetr", _SIDES),
}


@torch.no_grad()
def _as_if_trained(model):
    """As the library starts a model, its output hardly depends on the image, and scores tie."""
    for name, tensor in model.state_dict().items():
        if "reference_point_embed" in name:  # shifts of whole boxes
            tensor.zero_()
        elif tensor.ndim > 1 and tensor.is_floating_point():
            tensor.normal_(0, tensor[0].numel() ** -0.5 * (0.3 if "bbox" in name else 1))
        elif name.endswith("weight"):
            tensor.fill_(1)


def save(folder, kind, **changes):
    options, processor, processing = FAMILIES[kind]
    torch.manual_seed(0)
    labels = {"id2label": dict(enumerate(CLASSES))}
    config = tf.CONFIG_MAPPING[kind].from_dict(options | labels | changes)
    model = tf.AutoModelForObjectDetection.from_config(config)
    _as_if_trained(model)
    model.save_pretrained(folder)
    getattr(tf, f"{processor}ImageProcessor")(**processing).save_pretrained(folder)
    return folder
