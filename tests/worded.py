"""Tiny open-vocabulary detectors and a tiny SAM 2, with random weights."""

import tokenizers
import torch
import transformers as hf

WORDS = ["a", "photo", "of", "cat", "trash", "can", "red", "dog"]
_LAYER = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1}
_LAYER |= {"num_attention_heads": 2}
_VOCABULARY = 1100


def _tokenizer():
    """Grounding DINO knows BERT's special tokens by their numbers."""
    numbers = {"[PAD]": 0, "[UNK]": 100, "[CLS]": 101, "[SEP]": 102, ".": 1012}
    numbers |= {word: 1050 + place for place, word in enumerate(WORDS)}
    plain = tokenizers.Tokenizer(tokenizers.models.WordLevel(numbers, "[UNK]"))
    plain.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    ends = [("[CLS]", 101), ("[SEP]", 102)]
    plain.post_processor = tokenizers.processors.TemplateProcessing("[CLS] $A [SEP]", None, ends)
    return hf.PreTrainedTokenizerFast(tokenizer_object=plain, pad_token="[PAD]")


def _owl(name):
    config = getattr(hf, f"{name}Config")(
        text_config=_LAYER | {"vocab_size": _VOCABULARY},
        vision_config=_LAYER | {"image_size": 64, "patch_size": 8},
        projection_dim=32,
    )
    model = getattr(hf, f"{name}ForObjectDetection")(config)
    for head in (model.box_head, model.class_head):
        for weight in head.parameters():
            torch.nn.init.normal_(weight, std=0.1)
    return model, getattr(hf, f"{name}ImageProcessor")(size={"height": 64, "width": 64})


def _grounding_dino():
    stages = {"depths": [1, 1, 1], "num_heads": [1, 1, 1], "out_indices": [2, 3]}
    config = hf.GroundingDinoConfig(
        backbone_config=hf.SwinConfig(embed_dim=8, window_size=2, **stages),
        text_config=_LAYER | {"model_type": "bert", "vocab_size": _VOCABULARY},
        **{"d_model": 32, "encoder_ffn_dim": 32, "decoder_ffn_dim": 32, "num_queries": 20},
        **{"encoder_layers": 1, "decoder_layers": 2, "num_feature_levels": 2},
    )
    model = hf.GroundingDinoForObjectDetection(config)
    torch.nn.init.constant_(model.model.decoder.layer_norm.weight, 0.1)  # else scores saturate
    return model, hf.GroundingDinoImageProcessor(size={"shortest_edge": 64, "longest_edge": 128})


def save_detector(kind, folder):
    torch.manual_seed(0)
    parts = _grounding_dino() if kind == "GroundingDino" else _owl(kind)
    for part in (*parts, _tokenizer()):
        part.save_pretrained(folder)
    return folder


def save_segmenter(folder):
    torch.manual_seed(0)
    widths = [8, 16, 32, 64]
    backbone = hf.Sam2HieraDetConfig(
        hidden_size=8, embed_dim_per_stage=widths, blocks_per_stage=[1, 1, 1, 1]
    )
    vision = {"backbone_config": backbone, "backbone_channel_list": widths[::-1]}
    config = hf.Sam2Config(
        vision_config=vision | {"fpn_hidden_size": 32},
        prompt_encoder_config={"hidden_size": 32},
        mask_decoder_config={"hidden_size": 32, "mlp_dim": 32, "num_attention_heads": 2},
    )
    hf.Sam2Model(config).save_pretrained(folder)
    hf.Sam2ImageProcessor().save_pretrained(folder)
    return folder
