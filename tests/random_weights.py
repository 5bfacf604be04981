"""Hub caches that hold the starts' networks with random weights."""

import torch
from safetensors.torch import save_file
from support import write_json

from detr import DETR, dinov2, published
from detr.backbone import build_backbone
from gal_det.checkpoint.hub import COCO_DETR, DINOV2

COMMIT = "0" * 40


def save(cache, name, tensors, config=None):
    repository = cache / f"models--{name.replace('/', '--')}"
    file = repository / "snapshots" / COMMIT / "model.safetensors"
    file.parent.mkdir(parents=True)
    (repository / "refs").mkdir()
    (repository / "refs/main").write_text(COMMIT)
    save_file(tensors, file)
    if config:
        write_json(file.with_name("config.json"), config)
    return file


def save_lite0(cache):
    import timm

    network = timm.create_model("tf_efficientnet_lite0")
    with torch.no_grad():
        for _ in range(30):  # so that its batch norm has statistics to freeze
            network(torch.rand(4, 3, 64, 64) * 2 - 1)
    return save(cache, "timm/tf_efficientnet_lite0.in1k", network.state_dict())


def save_large_starts(cache):
    tensors = DETR(build_backbone("resnet50"), 91).state_dict()
    for name, tensor in tensors.items():
        if name.endswith("bn3.weight"):
            tensor.fill_(0.1)  # else sixteen random blocks overflow float16
    save(cache, COCO_DETR, published.for_transformers(tensors), {"model_type": "detr"})
    config = {"model_type": "dinov2", "hidden_size": 384, "num_hidden_layers": 12}
    save(cache, DINOV2, dinov2.VisionTransformer().state_dict(), config)
