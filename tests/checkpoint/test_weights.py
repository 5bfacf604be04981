"""MODEL.WEIGHTS: published checkpoints, backbones and fine-tuning."""

import argparse
import re
import shutil
from pathlib import Path

import pytest
import torch
import torchvision
from foreign import FROZEN, Payload, original_name
from support import checkpoint, make_arrays, read_json, write_json

from detr import DETR, Architecture
from detr.backbone import build_backbone
from gal_det import Predictor

pytestmark = pytest.mark.no_curves

CONFIG = """
_BASE_: detection/detr_r50.yaml
MODEL:
  BACKBONE: {NAME: resnet18}
  DETR: {HIDDEN_DIM: 32, DIM_FEEDFORWARD: 32, ENC_LAYERS: 1, DEC_LAYERS: 1, NUM_OBJECT_QUERIES: 9}
INPUT: {MIN_SIZE_TRAIN: 64, MIN_SIZE_TEST: 64}
DATALOADER: {NUM_WORKERS: 0}
"""
GAPS = (0, 12, 26, 29, 30, 45, 66, 68, 69, 71, 83)


def wrapper_name(name):
    name = (
        original_name(name)
        .replace("body.conv1", "body.stem.conv1")
        .replace("body.bn1", "body.stem.bn1")
    )
    name = re.sub(r"body\.layer(\d)", lambda m: f"body.res{int(m[1]) + 1}", name)
    name = re.sub(r"\.bn(\d)", r".conv\1.norm", name).replace(".body.", ".backbone.")
    return "detr." + name.replace("downsample.0", "shortcut").replace(
        "downsample.1", "shortcut.norm"
    )


@pytest.fixture
def published():
    """A DETR that sees a stop sign (id 13) everywhere, saved in both published layouts."""
    Path("small.yaml").write_text(CONFIG)
    weights = DETR(build_backbone("resnet18"), 91, Architecture(32, 8, 32, 1, 1, 9)).state_dict()
    weights["class_embed.bias"][13] = 20
    original = {original_name(name): tensor for name, tensor in weights.items()}
    torch.save({"model": original, "args": argparse.Namespace(lr=1e-4)}, "original.pth")
    rows = [row for row in range(92) if row not in GAPS]
    converted = {wrapper_name(n): t[rows] if "class_embed" in n else t for n, t in weights.items()}
    torch.save({"model": converted}, "converted.pth")
    return weights


@pytest.mark.parametrize("file", ["original.pth", "converted.pth"])
def test_a_published_checkpoint_predicts_coco_classes(cli, published, scenes, file):
    image = scenes / "test/00001.png"
    assert "--config-file" in cli("predict", file, image, "--output", "out", status=2)
    cli("predict", file, image, "--output", "out", "--config-file", "small.yaml")
    found = read_json("out/predictions.json")
    assert {(r["category_id"], r["category"]) for r in found} == {(13, "stop sign")}
    loaded = Predictor(file, "small.yaml").model.state_dict()
    assert all(torch.equal(loaded[n], t) for n, t in published.items() if "class_embed" not in n)


@pytest.mark.parametrize("file", ["original.pth", "converted.pth"])
def test_fine_tuning_keeps_class_rows_by_name_and_the_first_queries(cli, published, scenes, file):
    document = read_json(scenes / "annotations/test.json")
    document["categories"][4]["name"] = "toothbrush"
    data = [
        "--data",
        write_json(Path("own.json"), document),
        "DATASETS.IMAGE_ROOT",
        scenes / "test",
    ]
    more = ["MODEL.WEIGHTS", file, "MODEL.DETR.NUM_OBJECT_QUERIES", 12]
    printed = cli("train", "--config-file", "small.yaml", *data, *more, *FROZEN)
    assert "reset the classes zero, one, two, three, five" in printed
    assert "kept 9 of its 9 queries" in printed
    assert "from scratch" not in printed
    weights = checkpoint("out")["model"]
    assert torch.equal(
        weights["class_embed.weight"][[4, 10]], published["class_embed.weight"][[90, 91]]
    )
    assert torch.equal(weights["query_embed.weight"][:9], published["query_embed.weight"])
    evaluated = cli(
        "train",
        "--eval-only",
        "--config-file",
        "small.yaml",
        *data,
        "MODEL.WEIGHTS",
        file,
        "OUTPUT_DIR",
        "eval",
    )
    assert "not trained on" in evaluated
    assert "AP-N/A" not in read_json("eval/results.json")


@pytest.mark.parametrize("by_name", [False, True])
def test_imagenet_weights_by_name_or_from_a_file(cli, scenes, monkeypatch, by_name):
    Path("small.yaml").write_text(CONFIG)
    network = torchvision.models.resnet18().state_dict()
    torch.save(network, "resnet.pth")
    monkeypatch.setenv("TORCH_HOME", "hub")
    Path("hub/hub/checkpoints").mkdir(parents=True)
    shutil.copy("resnet.pth", "hub/hub/checkpoints/resnet18-f37072fd.pth")
    source = "imagenet" if by_name else "resnet.pth"
    cli("train", "--config-file", "small.yaml", "--data", scenes, "MODEL.WEIGHTS", source, *FROZEN)
    assert torch.equal(
        checkpoint("out")["model"]["backbone.body.layer4.1.conv2.weight"],
        network["layer4.1.conv2.weight"],
    )


def test_imagenet_weights_that_cannot_be_had_are_an_error(cli, scenes, monkeypatch):
    def offline(*_, **__):
        raise OSError("no network")

    monkeypatch.setenv("TORCH_HOME", "hub")
    monkeypatch.delenv("HF_HUB_OFFLINE", raising=False)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", False)
    monkeypatch.setattr(torch.hub, "download_url_to_file", offline)
    printed = cli("train", "--config-file", "detection/detr_r50.yaml", "--data", scenes, status=2)
    assert "ImageNet weights of resnet50: no network" in printed


def test_weights_that_mostly_do_not_fit_are_an_error(cli, tasks, trained):
    weights = ["MODEL.WEIGHTS", trained("detection") / "model_final.pth"]
    wider = ["MODEL.DETR.HIDDEN_DIM", 32, "MODEL.BACKBONE.WIDTHS", "8,16,24"]
    assert "fits the configured model" in cli(
        "train", *tasks["detection"], *weights, *wider, status=2
    )
    assert "only 0%" in cli("train", *tasks["regression"], *weights, status=2)


def test_a_classifier_keeps_class_rows_by_name(cli, tasks, trained):
    data = make_arrays(Path("more.npz"), classes=5)
    source = trained("classification") / "model_final.pth"
    printed = cli(
        "train", *tasks["classification"], "--data", data, "MODEL.WEIGHTS", source, *FROZEN
    )
    assert "reset the classes class 3, class 4" in printed
    old, new = (list(checkpoint(f)["model"].values())[-2] for f in (source.parent, "out"))
    assert torch.equal(new[:3], old)


def test_loading_runs_no_code(cli, scenes):
    torch.save({"model": {}, "extra": Payload()}, "bad.pth")
    assert "could run code" in cli("predict", "bad.pth", scenes, "--output", "out", status=2)
    Path("bad.yaml").write_text("SEED: !!python/object/apply:os.mkdir [ran]")
    assert "bad.yaml" in cli("train", "--config-file", "bad.yaml", status=2)
    assert not Path("ran").exists()
