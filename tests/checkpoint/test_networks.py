"""Other projects' networks and weight files."""

import argparse
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
import torchvision
from foreign import FROZEN, Payload, original_name
from support import checkpoint, make_folders

from detr import DETR, Architecture, published
from detr.backbone import build_backbone
from gal_det import Predictor
from gal_det.checkpoint.imagenet import pixel_scale

pytestmark = pytest.mark.no_curves

FAMILIES = ["mnasnet0_5", "densenet121", "shufflenet_v2_x0_5", "squeezenet1_1"]
FAMILIES += ["test_vit", "test_convnext", "test_efficientnet", "test_nfnet", "test_byobnet"]
FAMILIES += ["vit_small_patch14_dinov2", "pvt_v2_b0"]


def published_weights(name):
    if name in torchvision.models.list_models():
        weights = torchvision.models.get_model(name).state_dict()
    else:
        weights = timm.create_model(name).state_dict()
    # torchvision's DenseNet files have the names of its first release.
    torch.save(
        {re.sub(r"(denselayer\d+\.[a-z]+)(\d)", r"\1.\2", k): v for k, v in weights.items()},
        "w.pth",
    )
    return weights


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("task", ["detection", "classification"])
def test_a_family_loads_trains_resumes_and_predicts(cli, tasks, scenes, task, name):
    weights = published_weights(name)
    key = "MODEL.BACKBONE.NAME" if task == "detection" else "MODEL.CLASSIFIER.NAME"
    data = scenes if task == "detection" else make_folders(Path("set"))
    words = ["train", *tasks[task], "--data", data, key, name, "MODEL.WEIGHTS", "w.pth", *FROZEN]
    words += ["INPUT.SIZE", 64, "SOLVER.IMS_PER_BATCH", 2, "DATASETS.TEST_FRACTION", 0.3]
    words += ["DATASETS.TRAIN", f"{data}#test"] if task == "detection" else []
    cli(*words)
    saved = checkpoint("out")
    kernels = [tensor for tensor in weights.values() if tensor.ndim in (2, 4)][:12]
    for kernel in kernels[:-1]:
        assert any(t.shape == kernel.shape and t.equal(kernel) for t in saved["model"].values())
    assert saved["preprocessing"]["mean"] == list(pixel_scale(name)[0])
    assert Predictor("out/model_final.pth")(scenes / "test/00001.png", threshold=0)
    if name == "mnasnet0_5":
        assert "Resuming" in cli(*words, "SOLVER.MAX_ITER", 2, "--resume")


def test_the_weights_pixel_scale_is_used_unless_given_or_stored(cli, tasks, lite0):
    words = ["train", *tasks["classification"], "MODEL.CLASSIFIER.NAME", "tf_efficientnet_lite0"]
    words = [*words, "MODEL.WEIGHTS", lite0, "--resume", *FROZEN[:-1]]
    Path("c.yaml").write_text("TASK: classification\nINPUT: {SIZE: 32}")
    words += ["own", "--config-file", "c.yaml"]
    usual = [123.675, 116.28, 103.53]
    cli(*words)
    cli(*words, "SOLVER.MAX_ITER", 2)
    assert checkpoint("own")["preprocessing"]["mean"] == [127.5] * 3

    cli(*words, "MODEL.PIXEL_MEAN", usual, "OUTPUT_DIR", "old")
    content = checkpoint("old")
    assert content["preprocessing"]["mean"] == usual
    del content["config"]["MODEL"]["PIXELS_GIVEN"]
    torch.save(content, "old/model_final.pth")
    tagged = ["MODEL.CLASSIFIER.NAME", "tf_efficientnet_lite0.in1k"]
    cli(*words, *tagged, "OUTPUT_DIR", "old", "SOLVER.MAX_ITER", 2)
    assert checkpoint("old")["preprocessing"]["mean"] == usual


def test_inceptions_own_transform_is_part_of_its_pixel_scale():
    network, pixels = torchvision.models.Inception3(init_weights=False), torch.rand(1, 3, 2, 2)
    network.transform_input = True
    usual = torchvision.transforms.Normalize((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
    mean, std = (torch.tensor(x)[:, None, None] for x in pixel_scale("inception_v3"))
    torch.testing.assert_close((255 * pixels - mean) / std, network._transform_input(usual(pixels)))


SMALL_R50 = """
_BASE_: detection/detr_r50.yaml
MODEL:
  DETR: {HIDDEN_DIM: 32, DIM_FEEDFORWARD: 32, ENC_LAYERS: 1, DEC_LAYERS: 1, NUM_OBJECT_QUERIES: 9}
INPUT: {MIN_SIZE_TRAIN: 64, MIN_SIZE_TEST: 64, CROP: {ENABLED: false}}
DATALOADER: {NUM_WORKERS: 0}
SOLVER: {IMS_PER_BATCH: 2}
"""


def test_dc5_is_followed_where_the_file_says_so_and_else_the_assumption_is_told(
    cli, scenes, caplog
):
    Path("r50.yaml").write_text(SMALL_R50)
    weights = DETR(build_backbone("resnet50"), 91, Architecture(32, 8, 32, 1, 1, 9)).state_dict()
    content = {"model": {original_name(name): tensor for name, tensor in weights.items()}}
    arguments = argparse.Namespace(dilation=True, output_dir=Path("/runs/a"))
    for name, more, stride in (
        ("checkpoint.pth", {"args": arguments}, 16),
        ("mine.pth", {}, 32),
    ):
        torch.save(content | more, name)
        assert Predictor(name, "r50.yaml").model.stride == stride
        assert ("taken to be not DC5" in caplog.text) == (name == "mine.pth")
    words = ["train", "--config-file", "r50.yaml", "--data", scenes, *FROZEN, "--resume"]
    cli(*words, "MODEL.WEIGHTS", "checkpoint.pth")
    cli(*words, "MODEL.WEIGHTS", "checkpoint.pth", "SOLVER.MAX_ITER", 2)
    assert Predictor("out/model_final.pth").model.stride == 16


def test_published_file_names_tell_dc5():
    names = (
        "detr-r101-dc5-a2e86def.pth",
        "detr-r50-e632da11.pth",
        "detr-r50-a1dc5b00.pth",
        "a.pth",
    )
    assert list(map(published.is_dilated, names)) == [True, False, False, None]


def write_caffe_resnet(path):
    """With the names of Detectron2's R-50.pkl, in Python 2's protocol."""
    rng, blobs = np.random.default_rng(0), {"fc1000_w": np.ones((1000, 2048), np.float32)}
    parts = {"conv1": "branch2a", "conv2": "branch2b", "conv3": "branch2c", "downsample": "branch1"}
    for name, tensor in torchvision.models.resnet50().state_dict().items():
        if tensor.ndim == 4:
            conv, norm = "conv1", "res_conv1"
            if name.startswith("layer"):
                layer, block, part = name.split(".")[:3]
                conv = norm = f"res{int(layer[-1]) + 1}_{block}_{parts[part]}"
            blobs[f"{conv}_w"] = tensor.numpy()
            blobs[f"{norm}_bn_s"] = rng.uniform(0.3, 0.6, len(tensor)).astype(np.float32)
            blobs[f"{norm}_bn_b"] = rng.uniform(0, 0.1, len(tensor)).astype(np.float32)
    blobs["conv1_b"] = np.zeros(64, np.float32)
    path.write_bytes(pickle.dumps(blobs, 2))


def test_a_caffe_resnet_computes_what_it_does_in_detectron2(cli, scenes):
    Path("r50.yaml").write_text(SMALL_R50)
    write_caffe_resnet(Path("R-50.pkl"))
    cli(
        "train", "--config-file", "r50.yaml", "--data", scenes, *FROZEN, "MODEL.WEIGHTS", "R-50.pkl"
    )
    predictor, pixels = Predictor("out/model_final.pth"), torch.rand(1, 3, 64, 64) * 255
    assert predictor.model.backbone.body.layer2[0].conv1.stride == (2, 2)
    assert predictor.adapter.preprocessing.std == (1, 1, 1)
    keys = ["MODEL.BACKBONE.NAME", "resnet50", "MODEL.WEIGHTS", "R-50.pkl", "OUTPUT_DIR", "planned"]
    cli("train", "--data", scenes, *FROZEN, *keys)
    assert checkpoint("planned")["preprocessing"]["std"] == [1, 1, 1]

    pytest.importorskip("detectron2")
    from detectron2.checkpoint import DetectionCheckpointer
    from detectron2.config import get_cfg
    from detectron2.modeling import build_backbone as their_backbone

    cfg = get_cfg()
    cfg.MODEL.RESNETS.OUT_FEATURES = ["res5"]
    theirs = their_backbone(cfg).eval()
    DetectionCheckpointer(theirs).load("R-50.pkl")
    wanted = theirs(pixels.flip(1) - torch.tensor(cfg.MODEL.PIXEL_MEAN)[:, None, None])["res5"]
    (found,) = predictor.model.backbone(predictor.adapter.runner.normalise(pixels))
    assert (found - wanted).norm() < 1e-4 * wanted.norm()


def test_a_pkl_file_runs_no_code(cli, scenes):
    Path("bad.pkl").write_bytes(pickle.dumps({"model": {"a": Payload()}}))
    assert "could run code" in cli("predict", "bad.pkl", scenes, "--output", "out", status=2)
    assert not Path("ran").exists()
