"""GAL on upstream Detectron2's own detectors, and its users' habits."""

import importlib.util
import logging
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from engines import ENGINE, needs_detectron2
from PIL import Image
from support import checkpoint, read_json

import gal_det

pytestmark = needs_detectron2
FASTER = "COCO-Detection/faster_rcnn_R_50_FPN_1x.yaml"
FILES = [FASTER, "COCO-InstanceSegmentation/mask_rcnn_R_50_FPN_1x.yaml"]
FILES += ["Misc/cascade_mask_rcnn_R_50_FPN_1x.yaml", "COCO-Detection/retinanet_R_50_FPN_1x.yaml"]
SMALL = """MODEL.RESNETS.DEPTH 18 MODEL.RESNETS.RES2_OUT_CHANNELS 64 MODEL.FPN.OUT_CHANNELS 16
MODEL.ROI_BOX_HEAD.FC_DIM 32 MODEL.ROI_MASK_HEAD.CONV_DIM 8 MODEL.ROI_HEADS.BATCH_SIZE_PER_IMAGE 16
MODEL.RPN.POST_NMS_TOPK_TEST 20 INPUT.MIN_SIZE_TRAIN (96,) INPUT.MIN_SIZE_TEST 96 SOLVER.MAX_ITER 3
MODEL.PIXEL_STD [58.,58.,58.] MODEL.RESNETS.NORM GN SOLVER.IMS_PER_BATCH 2 DATALOADER.NUM_WORKERS 0
SOLVER.WARMUP_ITERS 0 SOLVER.BASE_LR 0.001 MODEL.DEVICE cpu"""
SMALL = [*SMALL.split(), "MODEL.WEIGHTS", ""]


def upstream(name):
    return str(Path(importlib.util.find_spec("detectron2").origin).parents[1] / "configs" / name)


@pytest.fixture
def registered(scenes, request):
    """With each box as a mask too."""
    from detectron2.data import DatasetCatalog, MetadataCatalog
    from detectron2.data.datasets import load_coco_json

    name = f"{request.node.name} with masks"
    records = load_coco_json(scenes / "annotations/test.json", str(scenes / "test"), name)
    for note in (note for record in records for note in record["annotations"]):
        x, y, w, h = note["bbox"]
        note["segmentation"] = [[x, y, x + w, y, x + w, y + h, x, y + h]]
    DatasetCatalog.register(name, lambda: records)
    assert MetadataCatalog.get(name).thing_classes
    return name


def stock_run(file, data, *keys, with_gal=True, knows_us=True):
    from detectron2.config import get_cfg
    from detectron2.engine import DefaultTrainer
    from detectron2.utils.env import seed_all_rng

    from gal_det.d2 import WithGal, add_gal_config

    own = get_cfg()
    if knows_us:
        add_gal_config(own)
    own.merge_from_file(upstream(file))
    own.merge_from_list([*SMALL, "DATASETS.TRAIN", (data,), "DATASETS.TEST", (), *keys])
    Path(own.OUTPUT_DIR).mkdir(exist_ok=True, parents=True)
    seed_all_rng(0)
    trainer = type("Trainer", (WithGal,) * with_gal + (DefaultTrainer,), {})(own)
    with torch.jit.optimized_execution(False):  # else its focal loss rounds anew once it is warm
        trainer.train()
    return trainer


@pytest.mark.parametrize("file", FILES)
def test_at_alpha_zero_it_is_the_plain_run_and_its_weights_fit_a_plain_model(file, registered):
    plain = stock_run(file, registered, with_gal=False, knows_us=False).model
    still = stock_run(file, registered, "GAL.ALPHA", 0.0).model
    torch.testing.assert_close(dict(still.state_dict()), dict(plain.state_dict()), rtol=0, atol=0)
    adjusted = stock_run(file, registered, "GAL.ALPHA", 0.5, "GAL.POLICY", "always")
    assert {x for key, (x, _) in adjusted.storage.latest().items() if "gal/acc" in key} == {1}
    saved = torch.load(Path(adjusted.cfg.OUTPUT_DIR, "model_final.pth"))["model"]
    assert any(not saved[name].equal(x) for name, x in plain.state_dict().items())
    plain.load_state_dict(saved, strict=True)
    still.load_state_dict(saved)
    for ours, theirs in zip(still.parameters(), adjusted.model.parameters(), strict=True):
        assert ours.equal(theirs)  # the head's too


@pytest.mark.parametrize("loss", ["smooth_l1", "giou"])
def test_only_the_foreground_deltas_gradient_changes_and_by_alpha(loss):
    from detectron2.modeling.roi_heads import FastRCNNOutputLayers

    from gal_det.d2 import attach_gal
    from gal_det.d2.config import stock_config

    own = stock_config()
    own.merge_from_list(["GAL.ALPHA", 0.25, "MODEL.ROI_BOX_HEAD.BBOX_REG_LOSS_TYPE", loss])
    own.merge_from_list(["MODEL.ROI_HEADS.NUM_CLASSES", 2])
    layers, classes = FastRCNNOutputLayers(own, 4), torch.tensor([1, 2, 0])
    boxes, deltas = torch.tensor([[0.0, 0, 9, 9]] * 3), torch.randn(3, 8, requires_grad=True)

    def gradient():
        value = layers.box_reg_loss(boxes, boxes + 1, deltas, classes)
        return torch.autograd.grad(value, deltas)[0].view(3, 2, 4)

    plain = gradient()
    attach_gal(layers, own)
    assert plain.norm(dim=2).nonzero().tolist() == [[0, 1], [2, 0]]
    torch.testing.assert_close((gradient() - plain).norm(dim=2), 0.25 * plain.norm(dim=2))
    with pytest.raises(gal_det.UserError, match="cannot be attached to this Linear"):
        attach_gal(torch.nn.Linear(1, 1), own)


def test_a_stock_trainer_without_the_mixin_says_so(registered):
    with pytest.warns(UserWarning, match="trains without GAL.*WithGal"):
        stock_run(FASTER, registered, "SOLVER.MAX_ITER", 1, with_gal=False)


def test_the_command_trains_resumes_and_scores_a_faster_rcnn(cli, scenes, monkeypatch):
    from detectron2.config import get_cfg
    from detectron2.engine import DefaultPredictor

    from gal_det.d2 import GalTrainer

    words = ["--config-file", upstream(FASTER), "--data", scenes, *SMALL, "OUTPUT_DIR", "r"]
    assert "Add --engine detectron2" in cli("train", *words, status=2)
    with monkeypatch.context() as patch:
        step = GalTrainer.run_step
        patch.setattr(GalTrainer, "run_step", lambda self: (step(self), signal.raise_signal(15)))
        cli("train", *ENGINE, *words, status=143)
    cli("train", *ENGINE, "--resume", "OUTPUT_DIR", "r", "--num-gpus", 2)
    assert checkpoint("r")["model"]["roi_heads.box_predictor.cls_score.bias"].shape == (11,)
    assert "gal/remainder" in Path("r/metrics.json").read_text()
    assert Path("r/report.html").exists()
    logging.getLogger("detectron2.utils.events").warning("another trainer's line")
    assert "total_loss" in Path("r/log.txt").read_text()
    assert "another trainer" not in Path("r/log.txt").read_text()
    cli("train", *ENGINE, "--eval-only", "MODEL.WEIGHTS", "r/model_final.pth", "OUTPUT_DIR", "e")
    assert read_json("e/results.json") == read_json("r/results.json")
    assert "DefaultPredictor" in cli("predict", "r/model_final.pth", scenes / "test", status=2)
    (plain := get_cfg()).merge_from_file("r/detectron2.yaml")
    assert (plain.INPUT.FORMAT, plain.MODEL.RESNETS.STRIDE_IN_1X1) == ("BGR", True)
    found = DefaultPredictor(plain)(np.array(Image.open(scenes / "test/00001.png").convert("RGB")))
    assert len(found["instances"])


def test_compare_pairs_its_runs(cli, scenes):
    words = ["--config-file", upstream(FASTER), "--data", scenes, *SMALL, "GAL.ALPHA", 0]
    cli("compare", *ENGINE, *words, "--seeds", 2, "--jobs", 1, "--output", "s")
    runs = [
        checkpoint(f"s/runs/{run}")["model"]
        for run in ("baseline/seed_0", "gal/seed_0", "gal/seed_1")
    ]
    torch.testing.assert_close(runs[0], runs[1], rtol=0, atol=0)
    assert any(not runs[1][name].equal(runs[2][name]) for name in runs[1])
    assert read_json("s/compare.json")["metric"] == "AP"


def test_every_overridden_build_method_is_used(cfg):
    from gal_det.d2 import GalTrainer

    names, used = [name for name in dir(GalTrainer) if name.startswith("build_")], set()

    def noting(name):
        def method(own, *args):
            used.add(name)
            return getattr(super(trainer, own), name)(*args)

        return method if name in ("build_hooks", "build_writers") else classmethod(method)

    cfg.DATALOADER.NUM_WORKERS = 0
    trainer = type("Trainer", (GalTrainer,), {name: noting(name) for name in names})
    batch = next(iter(trainer.build_train_loader(cfg)))
    batch[0]["image"] = "from the subclass's loader"
    run = type("Own", (trainer,), {"build_train_loader": lambda *_: [batch]})(cfg)
    with pytest.raises(AttributeError, match="'str' object"):
        run.train()
    trainer(cfg).train()
    assert used == set(names)


@pytest.mark.parametrize("keys", ["INPUT.FRAME 64,48", "INPUT.TILE.SIZE 64 INPUT.TILE.OVERLAP 16"])
def test_the_default_predictor_agrees_with_predict(cli, tasks, scenes, keys):
    from detectron2.config import get_cfg
    from detectron2.engine import DefaultPredictor

    from gal_det.d2 import add_gal_config

    cli("train", *tasks["detection"], *keys.split(), "OUTPUT_DIR", "r")
    add_gal_config(own := get_cfg())
    own.merge_from_file("r/config.yaml")
    own.MODEL.WEIGHTS, image = "r/model_final.pth", scenes / "test/00001.png"
    found = DefaultPredictor(own)(np.array(Image.open(image).convert("RGB"))[..., ::-1])[
        "instances"
    ]
    records = gal_det.Predictor(own.MODEL.WEIGHTS)(image, threshold=0)
    for record, box in zip(records[:5], found.pred_boxes[:5], strict=True):
        x, y, w, h = record["bbox"]
        assert box.tolist() == pytest.approx([x, y, x + w, y + h], abs=0.02)


def test_registered_data_a_shipped_base_and_a_pyramid(registered):
    from detectron2.config import get_cfg

    from gal_det.d2 import add_gal_config

    Path("own.yaml").write_text("""_BASE_: detection/fast_tiny.yaml
MODEL:
  BACKBONE: {NAME: build_resnet_fpn_backbone}
  RESNETS: {DEPTH: 18, RES2_OUT_CHANNELS: 64, OUT_FEATURES: [res3, res4, res5]}
  FPN: {IN_FEATURES: [res3, res4, res5], OUT_CHANNELS: 16}
INPUT: {FRAME: [100, 72]}
SOLVER: {MAX_ITER: 2, IMS_PER_BATCH: 2}""")
    add_gal_config(own := get_cfg())
    own.merge_from_file("own.yaml")
    assert own.MODEL.DETR.PROPOSALS
    assert "AP" in gal_det.train(registered, "own.yaml", "a", engine="detectron2").results
    assert gal_det.train(registered, None, "b", {"SOLVER.MAX_ITER": 1}, engine="detectron2").results


def test_mask_r_cnn_trains_from_a_path_and_reports_mask_ap(cli, shapes, scenes):
    words = ["train", "--engine", "detectron2", "--config-file", upstream(FILES[1]), *SMALL]
    cli(*words, "--data", shapes, "OUTPUT_DIR", "out")
    found = read_json("out/inference/test/0/coco_instances_results.json")
    assert found
    assert all("segmentation" in record for record in found)
    assert read_json("out/results.json")["mask_AP"] <= read_json("out/results.json")["mask_AP50"]
    assert "loss_mask" in Path("out/metrics.json").read_text()
    assert "labels are on the left and the model" in Path("out/report.html").read_text()
    cli(*words, "--data", shapes, "--resume", "SOLVER.MAX_ITER", 4, "OUTPUT_DIR", "out")
    said = cli(*words, "--data", scenes, "OUTPUT_DIR", "bare", status=2)
    assert "MODEL.MASK_ON needs outlines" in said
