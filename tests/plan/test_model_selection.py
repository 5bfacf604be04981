"""The weights that a plan starts from. Tests of the real ones skip where they cannot be had."""

import signal
import sys
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import timm
import torch
from PIL import Image
from safetensors.torch import load_file
from support import (
    assert_onnx_predicts_the_same,
    assert_same_run,
    checkpoint,
    make_arrays,
    read_json,
    use_hub_cache,
    write_json,
)

from detr import dinov2
from detr.backbone import build_backbone, describe
from gal_det import Predictor
from gal_det.checkpoint.downloads import NoWeightsError
from gal_det.checkpoint.fitting import load_what_fits
from gal_det.checkpoint.hub import COCO_DETR, DINOV2
from gal_det.checkpoint.sources import read_weights
from gal_det.config.data_options import read_splits
from gal_det.config.written import load_config
from gal_det.engine.learner import Learner
from gal_det.engine.world import World
from gal_det.plan import model_selection, planner, time_budget, trials
from gal_det.plan.context import Machine
from gal_det.plan.recipe import with_recipe
from gal_det.recipes.choices import Trial

pytestmark = pytest.mark.no_curves
CPU = torch.device("cpu")
SHORT = ["SOLVER.MAX_ITER", 3, "SOLVER.AMP.ENABLED", False]


@pytest.fixture
def raccoons(real_data):
    """Four photographs to train on, and three others to test on."""
    data = read_splits(
        load_config("detection/demo.yaml", ["DATASETS.TRAIN", str(real_data / "raccoon")])
    ).train
    for name, chosen in {"train": range(4), "test": range(4, 7)}.items():
        images = [{"id": i, "file_name": data.file(i)} for i in chosen]
        rows = (row for row, image in enumerate(data.images) if image in chosen)
        notes = [
            {
                "id": row,
                "image_id": int(data.images[row]),
                "category_id": 1,
                "bbox": data.boxes[row].tolist(),
            }
            for row in rows
        ]
        classes = [{"id": 1, "name": "raccoon"}]
        write_json(
            Path(f"{name}.json"), {"images": images, "annotations": notes, "categories": classes}
        )
    return ["--data", "train.json", "DATASETS.TEST", "test.json"]


@pytest.mark.parametrize(
    ("figures", "more", "chosen"),
    [
        ({"coco": 38}, [], "coco"),
        ({"coco": 53}, [], "coco"),
        ({"coco": 28}, [], "dinov2"),
        ({}, ["MODEL.BACKBONE.FREEZE_AT", 3], "imagenet"),
        ({}, ["PLAN.MINUTES", 0.01], "dinov2"),
    ],
)
def test_the_trials_that_there_is_time_for_choose_the_start(
    scenes, monkeypatch, figures, more, chosen
):
    left = dict(figures)
    monkeypatch.setattr("gal_det.plan.candidates.read_for", lambda network, _: network.start)
    monkeypatch.setattr(model_selection, "tried", lambda *arguments: ("AP", left.pop(arguments[3])))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    assert (plan_for(scenes, *more).weights, left) == (chosen, {})


def plan_for(scenes, *more, device="cpu"):
    words = ["DATASETS.TRAIN", scenes, "PLAN.ENABLED", True, "INPUT.FRAME", "320,320", *more]
    cfg = load_config(None, list(map(str, words)))
    machine = Machine(World(torch.device(device)), ranks=1)
    return with_recipe(cfg, read_splits(cfg).train, None, machine)


@pytest.mark.parametrize(("absent", "chosen"), [("", "imagenet"), ("imagenet", "dinov2")])
def test_lone_objects_start_from_imagenet_if_it_can_be_had(raccoons, monkeypatch, absent, chosen):
    def read(network, _):
        if network.start == absent:
            raise NoWeightsError("No weights.", "the hub is away")
        return network.start

    monkeypatch.setattr("gal_det.plan.candidates.read_for", read)
    monkeypatch.setattr(model_selection, "tried", lambda *_: ("AP", 20))
    planned = plan_for("train.json", "DATASETS.TEST", "test.json")
    assert planned.weights == chosen
    assert ("far quicker than dinov2" in str(planned.plan)) == (not absent)


@pytest.mark.parametrize(("nearest", "is_refused"), [([3, 5, 3], True), ([3, 5, 4], False)])
def test_a_trial_may_refuse_classes_that_resemble_the_same_one(
    scenes, monkeypatch, nearest, is_refused
):
    cfg = load_config("detection/demo.yaml", ["DATASETS.TRAIN", str(scenes)])
    train = read_splits(cfg).train
    monkeypatch.setattr(trials, "class_mixes", lambda *_: dict(enumerate(torch.eye(6)[nearest])))
    names = f"{train.class_names[0]}.*{train.class_names[2]}"
    with pytest.raises(trials.LookAlikeError, match=names) if is_refused else nullcontext():
        trials.tried(cfg, Trial(8, 5, 0, refuses_look_alikes=True), train, None, CPU)


def test_look_alikes_go_to_dinov2_with_the_reason(scenes, monkeypatch):
    def refusing(*_):
        raise trials.LookAlikeError("rhino, elephant")

    monkeypatch.setattr("gal_det.plan.candidates.read_for", lambda network, _: network.start)
    monkeypatch.setattr(model_selection, "tried", refusing)
    planned = plan_for(scenes)
    assert planned.weights == "dinov2"
    assert "look the same: rhino, elephant" in str(planned.plan)


def test_the_clock_ends_a_gpus_trials(scenes, monkeypatch):
    now, names = [0], []

    def trying(cfg, trial, train, name, *_):
        names.append(name)
        now[0] += 61
        return "AP", 1.0

    monkeypatch.setattr("gal_det.plan.candidates.read_for", lambda network, _: network.start)
    monkeypatch.setattr(model_selection, "tried", trying)
    monkeypatch.setattr(model_selection, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    assert plan_for(scenes, "PLAN.MINUTES", 6, device="cuda").weights == "dinov2"
    assert names == ["coco"]


def test_a_trial_stops_at_its_deadline(scenes):
    cfg = load_config("detection/demo.yaml", ["DATASETS.TRAIN", str(scenes)])
    for steps in (0, 10**9):
        with pytest.raises(trials.OverdueError):
            trials.tried(cfg, Trial(8, 5, steps), read_splits(cfg).train, None, CPU, deadline=0)


def test_too_few_minutes_take_the_quick_start_or_say_how_many_it_takes(
    cli, scenes, random_hub, monkeypatch
):
    def fitted(cfg, *_):
        """An image takes DINOv2 four times as long."""
        steps = 1 if cfg.MODEL.BACKBONE.NAME == "dinov2" else 4
        return time_budget.Fit(steps, cfg.DATALOADER.VIEWS, 1, 4 / steps, 4 / steps, 30.0, 15.0)

    def trying(cfg, *_):
        return "AP", 20.0 if cfg.MODEL.BACKBONE.NAME == "dinov2" else 0.0

    monkeypatch.setattr(planner, "fitted", fitted)
    monkeypatch.setattr(model_selection, "tried", trying)
    words = ["train", "--data", scenes, "--minutes", 999, "INPUT.FRAME", "64,64"]
    words += ["INPUT.TILE.SIZE", 0, "SOLVER.AMP.ENABLED", False, "TEST.QUICK_MODEL", False]
    printed = cli(*words, "OUTPUT_DIR", "auto")
    assert checkpoint("auto")["config"]["MODEL"]["WEIGHTS"] == "imagenet"
    assert "leaves the best start only 1 steps" in printed
    printed = cli(*words, "PLAN.START", "dinov2", "OUTPUT_DIR", "named")
    # 300 steps of 4 s, and 48 s for the rest, with a quarter to spare.
    assert "needs 300 to learn much. Give it --minutes 26 or more" in printed
    assert "--minutes 26" in checkpoint("named")["plan"]["doubts"][0]


def test_a_mistyped_start_is_named(cli, scenes):
    assert "Did you mean dinov2?" in cli("train", "--data", scenes, "PLAN.START", "dino2", status=2)


@pytest.mark.parametrize("task", ["detection", "classification"])
def test_16_bits_predict_nearly_the_same(trained, monkeypatch, task):
    monkeypatch.setattr("gal_det.adapters.precision.has_bfloat16", lambda _: True)
    Path("amp.yaml").write_text("TEST: {AMP: true}")
    image, file = np.full((64, 64, 3), 99, np.uint8), trained(task) / "model_final.pth"
    full, half = (Predictor(file, config)(image, 0.0)[0] for config in (None, "amp.yaml"))
    assert half["score"] != full["score"] == pytest.approx(half["score"], abs=0.02)


def test_a_start_that_cannot_be_had_gives_way_unless_it_was_asked_for(cli, scenes, hub):
    said = cli("train", "--data", scenes, *SHORT, "OUTPUT_DIR", "out")
    assert f"Planning without {COCO_DETR}" in said
    assert checkpoint("out")["config"]["MODEL"]["WEIGHTS"] == "imagenet"
    assert DINOV2 in cli("train", "--data", scenes, "PLAN.START", "dinov2", status=2)


def test_resnet_18_comes_before_scratch(cli, scenes, published, monkeypatch):
    folder = published("timm/resnet18.a1_in1k")
    Path(folder.parents[1].name).symlink_to(folder.parents[1])
    use_hub_cache(monkeypatch, Path.cwd())
    said = cli("train", "--data", scenes, *SHORT, "OUTPUT_DIR", "out")
    assert "Planning without the ImageNet weights of tf_efficientnet_lite0" in said
    theirs = load_file(folder / "model.safetensors")["conv1.weight"]
    assert torch.equal(checkpoint("out")["model"]["backbone.body.conv1.weight"], theirs)


def test_a_patch_of_14_is_a_stride_of_14():
    backbone = build_backbone("vit_small_patch14_dinov2", levels=1)
    assert (describe(backbone)[1], describe(backbone, exact=False)[1]) == ([14], [13])


def test_a_vit_at_another_size_gets_the_positions_that_timm_gives_it():
    torch.save(timm.create_model("test_vit").state_dict(), "w.pth")
    source = {"pretrained": True, "pretrained_cfg_overlay": {"file": "w.pth"}}
    ours, theirs = (timm.create_model("test_vit", img_size=64, **more) for more in ({}, source))
    load_what_fits(ours, read_weights("w.pth").tensors, "w.pth", {}, None)
    assert torch.equal(ours.pos_embed, theirs.pos_embed)


def test_dinov2_computes_what_transformers_does(real_hub):
    transformers = pytest.importorskip("transformers")
    theirs = transformers.AutoModel.from_pretrained(real_hub(DINOV2)).eval()
    (ours := dinov2.VisionTransformer()).load_state_dict(read_weights(DINOV2).tensors)
    images = torch.randn(1, 3, 70, 98)
    with torch.no_grad():
        (found,) = ours.run(ours.embed(images), range(12), [12])[1]
        torch.testing.assert_close(found, theirs(images).last_hidden_state, atol=1e-3, rtol=0)


def test_a_run_on_dinov2_resumes_exactly_and_exports(cli, scenes, real_hub, monkeypatch, caplog):
    real_hub(DINOV2)
    words = ["train", "--data", scenes, *SHORT, "PLAN.START", "dinov2", "INPUT.FRAME", "64,64"]
    assert "PLAN.START imagenet gives the quick model" in cli(*words, "OUTPUT_DIR", "whole")
    with monkeypatch.context() as patch:
        step = Learner.step
        patch.setattr(Learner, "step", lambda *a: (step(*a), signal.raise_signal(15))[0])
        cli(*words, "OUTPUT_DIR", "parts", status=143)
    cli(*words, "OUTPUT_DIR", "parts", "--resume")
    assert_same_run("parts", "whole")
    cli("export", "whole/model_final.pth", "--output", "m.onnx")
    assert not [record for record in caplog.records if record.name.startswith("onnx")]
    assert_onnx_predicts_the_same("whole/model_final.pth", "m.onnx", scenes / "test/00001.png")


def test_a_classifier_on_dinov2_keeps_it_frozen(cli, real_hub):
    real_hub(DINOV2)
    words = ["--data", make_arrays(Path("set.npz")), "PLAN.START", "dinov2", "INPUT.SIZE", 28]
    cli("train", *words, "SOLVER.MAX_ITER", 20, "SOLVER.AMP.ENABLED", False, "OUTPUT_DIR", "out")
    assert read_json("out/results.json")["top1"] > 80
    saved = checkpoint("out")["model"]
    for name, tensor in read_weights(DINOV2).tensors.items():
        assert torch.equal(saved[f"backbone.body.{name}"], tensor)


def test_cocos_detr_finds_a_new_class_before_its_first_step(cli, raccoons, real_hub):
    transformers = pytest.importorskip("transformers")
    real_hub(COCO_DETR)
    still = ["SOLVER.MAX_ITER", 1, "SOLVER.BASE_LR", 1e-12, "INPUT.FRAME", "256,192"]
    said = cli("train", *raccoons, *still, "SOLVER.AMP.ENABLED", False, "OUTPUT_DIR", "out")
    assert dict(checkpoint("out")["plan"]["reasons"])["start"].startswith("coco")
    assert "raccoon (most of all " in said
    assert read_json("out/results.json")["AP50"] > 70
    cli("export", "out/model_final.pth", "--format", "transformers", "--output", "m")
    theirs = transformers.AutoModelForObjectDetection.from_pretrained("m").eval()
    pixels = torch.randn(1, 3, 64, 96)
    with torch.no_grad():
        ours = Predictor("out/model_final.pth").model(pixels, None).logits[-1]
        torch.testing.assert_close(theirs(pixels).logits, ours, atol=1e-3, rtol=0)


def test_cocos_detr_predicts_as_typed_without_transformers(cli, real_data, real_hub, monkeypatch):
    real_hub(COCO_DETR)
    monkeypatch.setitem(sys.modules, "transformers", None)
    photo = real_data / "raccoon/test/raccoon-1.jpg"
    Image.open(photo).resize((200, 80)).save("photo.jpg")
    cli("predict", COCO_DETR, "photo.jpg")
    assert read_json("output/predict/predictions.json")[0]["category"] in ("cat", "bear", "dog")
