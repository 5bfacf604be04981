"""The weights that a plan starts from. Tests of the real ones skip where they cannot be had."""

import signal
import sys
import time
from itertools import pairwise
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
from test_plan import BASE, measured

from detr import dinov2
from detr.backbone import build_backbone, describe
from gal_det import Predictor
from gal_det.adapters.bank import Bank
from gal_det.config.data_options import read_splits
from gal_det.config.layers import Layer, layered
from gal_det.config.written import load_config
from gal_det.engine import console, step_figures
from gal_det.engine.learner import Learner
from gal_det.engine.world import World
from gal_det.plan.choices import Situation
from gal_det.plan.frozen import plan_coco, plan_dinov2
from gal_det.runs import minutes, planning
from gal_det.runs.building import build_timetable, prepare
from gal_det.runs.starts import network_named
from gal_det.weights.fitting import load_what_fits
from gal_det.weights.hub import COCO_DETR, DINOV2
from gal_det.weights.sources import read_weights

pytestmark = pytest.mark.no_curves
FROZEN = "INPUT.FRAME 64,64 MODEL.BACKBONE.FREEZE_AT 5 DATALOADER.VIEWS 2"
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


def test_a_bank_gives_the_frozen_layers_output_whether_or_not_it_has_room(scenes):
    cfg = load_config(
        "detection/demo.yaml", ["DATASETS.TRAIN", str(scenes), "INPUT.FRAME", "64,64"]
    )
    feed, calls = prepare(cfg, read_splits(cfg)).train, []

    def extract(pixels):
        calls.append(len(pixels))
        return [pixels.float()]

    roomy, full = (Bank(feed, extract, 2, room, torch.float32) for room in (9, 0))
    first = roomy.load([3, 3, 3, 5], [0, 1, 8, 0]).inputs[0].tensors[0]
    assert len(calls) == 3
    assert not torch.equal(first[0], first[1])
    assert torch.equal(first[[2, 3]], full.load([3, 5], [0, 0]).inputs[0].tensors[0])
    assert (first[0] - feed.load([3], [6]).inputs[0][0]).abs().max() <= 1.01
    kept, fresh = roomy.load([3, 5], [1, 0]), feed.load([3, 5], [7, 10])
    torch.testing.assert_close(kept.targets, fresh.targets, rtol=0, atol=0)


def test_a_later_bank_has_other_views_in_the_same_room(scenes):
    words = f"DATASETS.TRAIN {scenes} {FROZEN} DATALOADER.BANKS 3 SOLVER.MAX_ITER 6"
    cfg = load_config("detection/demo.yaml", words.split())
    feed = prepare(cfg, read_splits(cfg)).train
    bank = Bank(feed, lambda pixels: [pixels.float().repeat(1, 80, 1, 1)], 1, 1, torch.float32)
    orders = build_timetable(cfg, 24, 1).sampler(feed).orders(range(6), 1, range(1))
    views = [bank.load([0], order.seeds[:1]).inputs[0].tensors[0] for (order,) in orders]
    assert [torch.equal(a, b) for a, b in pairwise(views)] == [True, False, True, False, True]
    assert int(bank.capacity) == 1


def test_two_ranks_draw_the_same_views(cli, tasks):
    words = ["train", *tasks["detection"], *FROZEN.split(), "DATALOADER.BANKS", 2, "SEED", 0]
    words += ["MODEL.DETR.EDGES", True]
    cli(*words, "SOLVER.ACCUMULATE", 2, "OUTPUT_DIR", "one")
    cli(*words, "OUTPUT_DIR", "two", "--num-gpus", 2)
    assert_same_run("two", "one", 1e-4)


def test_the_arm_that_fills_a_shared_bank_does_not_look_slower(cli, tasks, monkeypatch):
    now, view, step = [0], Bank._stored, Learner.step

    def taking(seconds, work):
        return lambda *a: (now.append(now.pop() + seconds), work(*a))[1]

    monkeypatch.setattr(step_figures, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    monkeypatch.setattr(Bank, "_stored", taking(100, view))
    monkeypatch.setattr(Learner, "step", taking(2, step))
    words = [*tasks["detection"], *FROZEN.split(), "--seeds", 2, "--jobs", 1]
    cli("compare", *words, "--output", "study")
    arms = read_json("study/compare.json")["arms"]
    assert now[0] > 100
    assert {arm["seconds_per_step"] for arm in arms.values()} == {2}


def test_the_eta_forgets_the_slow_steps_that_filled_the_bank(monkeypatch, capsys):
    times = iter([0, 400, 420])
    monkeypatch.setattr(console, "time", SimpleNamespace(monotonic=lambda: next(times)))
    console.log_to_terminal()
    with console.progress(0, 260, shown=False) as show:
        show(100, "slow")
        show(200, "quick")
    assert [line[-7:] for line in capsys.readouterr().out.splitlines()] == ["0:10:40", "0:00:12"]


def test_minutes_cut_a_planned_bank_that_this_machine_is_too_slow_for(scenes, monkeypatch):
    words = f"DATASETS.TRAIN {scenes} {FROZEN} DATALOADER.VIEWS 4 DATALOADER.BANKS 5"
    cfg = load_config("detection/demo.yaml", words.split())
    run, small_bank = prepare(cfg, read_splits(cfg)), minutes._small_bank
    monkeypatch.setattr(minutes, "_small_bank", lambda *a: (small_bank(*a)[0], 100.0))
    monkeypatch.setattr(minutes, "_step_seconds", lambda *_: 10.0)

    def fitted(hours):
        keys = {"PLAN.MINUTES": 60.0 * hours, "PLAN.REASONS": ("bank: 20 views",)}
        asked = layered(cfg, Layer.REQUIRED, keys)
        found = minutes.with_minutes(asked, run, World(torch.device("cpu")), time.perf_counter())
        return found.DATALOADER.VIEWS, found.DATALOADER.BANKS, found.SOLVER.MAX_ITER

    # One view of each of the 24 images takes 2,400 seconds.
    assert fitted(100) == (4, 5, pytest.approx((360_000 - 20 * 2400) / 10, abs=9))
    assert fitted(10) == (4, 2, pytest.approx((36_000 - 8 * 2400) / 10, abs=9))
    assert fitted(0.5) == (1, 1, 1)  # a step draws 16 views


@pytest.mark.parametrize(
    ("figures", "more", "chosen"),
    [
        ({"coco": 53}, [], "coco"),
        ({"coco": 38, "imagenet": 36}, [], "imagenet"),
        ({"coco": 40, "imagenet": 12, "dinov2": 9}, [], "coco"),
        ({"coco": 6, "imagenet": 6, "dinov2": 2}, [], "dinov2"),
        ({"coco": 6, "imagenet": 22, "dinov2": 2}, [], "imagenet"),
        ({"coco": 6}, ["PLAN.MINUTES", 1], "imagenet"),
        ({}, ["PLAN.MINUTES", 0.01], "imagenet"),
    ],
)
def test_the_trials_that_there_is_time_for_choose_the_start(
    scenes, monkeypatch, figures, more, chosen
):
    left = dict(figures)
    monkeypatch.setattr("gal_det.runs.starts.read_for", lambda network, _: network.start)
    monkeypatch.setattr(planning, "tried", lambda _, __, ___, name, ____: ("AP", left.pop(name)))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    words = ["DATASETS.TRAIN", scenes, "PLAN.ENABLED", True, "INPUT.FRAME", "320,320", *more]
    cfg = load_config(None, list(map(str, words)))
    train, cpu = read_splits(cfg).train, World(torch.device("cpu"))
    assert (planning.with_plan(cfg, train, None, cpu, 1)[1], left) == (chosen, {})


@pytest.mark.parametrize("task", ["detection", "classification"])
def test_16_bits_predict_nearly_the_same(trained, monkeypatch, task):
    monkeypatch.setattr("gal_det.adapters.precision.has_bfloat16", lambda _: True)
    Path("amp.yaml").write_text("TEST: {AMP: true}")
    image, file = np.full((64, 64, 3), 99, np.uint8), trained(task) / "model_final.pth"
    full, half = (Predictor(file, config)(image, 0.0)[0] for config in (None, "amp.yaml"))
    assert half["score"] != full["score"] == pytest.approx(half["score"], abs=0.02)


@pytest.mark.parametrize("planner", [plan_coco, plan_dinov2])
def test_more_time_or_a_gpu_buys_larger_inputs_and_more_trained_layers(planner):
    def plan(**situation):
        m, network = measured((1600, 1200), (40, 90, 400)), network_named(dinov2.NAME)
        keys = planner(m, network, Situation(base=BASE, **situation)).as_keys()
        frozen = keys["MODEL.BACKBONE.FREEZE_AT"] + keys.get("MODEL.DETR.FREEZE_ENCODER", 0)
        return keys["INPUT.FRAME"][0] if keys["INPUT.FRAME"] else 10**4, -frozen

    for better in (plan(milliseconds=1.5e7), plan(gpu=True)):
        assert all(a > b for a, b in zip(better, plan(), strict=True))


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
    assert "start: coco" in " ".join(checkpoint("out")["config"]["PLAN"]["REASONS"])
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
