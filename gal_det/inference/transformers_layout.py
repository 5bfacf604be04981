"""Writing our own plain DETR as transformers saves one. That needs no transformers."""

from pathlib import Path

from safetensors.torch import save_file
from torch import nn

from detr import published
from detr.resnet import RESNETS
from gal_det.adapters.detection.adapter import DetectionAdapter
from gal_det.adapters.detection.detector import OwnDetector
from gal_det.files import write_json
from gal_det.weights.fitting import without_look


def is_plain_detr(detector: object) -> bool:
    if not isinstance(detector, OwnDetector):
        return False
    shape, backbone = detector.architecture, detector.backbone.keywords
    is_usual = backbone["levels"] == 1 and not (backbone["skip"] or backbone["stride_in_1x1"])
    is_plain = not shape.proposals and shape.class_loss == "softmax"
    return is_plain and is_usual and backbone["name"] in RESNETS


def write_plain_detr(adapter: DetectionAdapter, model: nn.Module, folder: Path) -> None:
    assert isinstance(adapter.detector, OwnDetector)
    shape, backbone = adapter.detector.architecture, adapter.detector.backbone.keywords
    layers = {"encoder": shape.encoder_layers, "decoder": shape.decoder_layers}
    config = {
        "model_type": "detr",
        "architectures": ["DetrForObjectDetection"],
        "backbone": backbone["name"],
        "use_pretrained_backbone": False,
        "dilation": backbone["dilation"],
        "d_model": shape.width,
        "num_queries": shape.queries,
        **{f"{part}_layers": count for part, count in layers.items()},
        **{f"{part}_ffn_dim": shape.hidden for part in layers},
        **{f"{part}_attention_heads": shape.heads for part in layers},
        "id2label": dict(enumerate(adapter.class_names)),
    }
    kind = {"image_processor_type": "DetrImageProcessor"}
    write_json(folder / "config.json", config, own=False)
    write_json(
        folder / "preprocessor_config.json", kind | adapter.preprocessing.as_processor(), own=False
    )
    tensors = published.for_transformers(without_look(model.state_dict()))
    save_file(tensors, folder / "model.safetensors", {"format": "pt"})
