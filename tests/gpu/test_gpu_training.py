"""A few steps of everything that trains on CUDA."""

import math
from functools import partial
from pathlib import Path

import pytest
import torch
from gpu_runs import (
    EACH_STEP,
    LOOK,
    MASKS,
    PLAIN_DETR,
    STEADY,
    losses,
    train,
    train_two_ranks_on_one_card,
)
from growing import only
from interrupting import interrupt_at
from support import TASKS, checkpoint, make_arrays, make_image, read_json

from gal_det.engine.folder import read_metrics
from gal_det.gal.heads import HEADS

pytestmark = [pytest.mark.gpu, pytest.mark.no_curves]


@pytest.mark.parametrize(
    ("task", "keys"),
    [*((task, "") for task in TASKS), ("detection", PLAIN_DETR), ("detection", MASKS)],
    ids=[*TASKS, "plain", "look and masks"],
)
def test_float32_agrees_with_the_cpu(cli, tasks, shapes, exact, task, keys):
    words = [*tasks[task], *EACH_STEP, *STEADY, *keys.split()]
    if keys == MASKS:
        words += ["DATASETS.TRAIN", shapes, "DATASETS.TEST", shapes]
    train(cli, words, "cpu", "cpu")
    train(cli, words, "cuda")
    assert losses("cuda") == pytest.approx(losses("cpu"), rel=1e-3)
    assert losses("cuda", "gal/acceptance") == losses("cpu", "gal/acceptance")
    on_cuda, on_cpu = (read_metrics(Path(each))[-1]["test/loss"] for each in ("cuda", "cpu"))
    assert on_cuda == pytest.approx(on_cpu, rel=1e-3)


@pytest.mark.parametrize("task", TASKS)
def test_16_bits_start_near_float32(cli, tasks, half, task):
    words = [*tasks[task], *EACH_STEP, "SOLVER.MAX_ITER", 2, "MODEL.REGRESSOR.DROPOUT", 0]
    train(cli, [*words, *STEADY[2:]], "full", "cpu")
    train(cli, [*words, *STEADY[2:], *half], "half")
    assert losses("half")[0] == pytest.approx(losses("full")[0], rel=0.1)
    assert losses("half")[0] != losses("full")[0]


@pytest.mark.parametrize("head", HEADS)
def test_each_head(cli, tasks, half, head):
    train(cli, [*tasks["classification"], *half, "GAL.HEAD", head], "out")
    (row,) = read_metrics(Path("out"))
    assert 0 < row["gal/remainder"] < math.inf
    assert row["gal/cosine"] != 0
    train(cli, [*tasks["classification"], "GAL.HEAD", head], "cpu", "cpu")
    (on_cpu,) = read_metrics(Path("cpu"))
    assert (row["gal/head_movement"] > 0) == (on_cpu["gal/head_movement"] > 0)


@pytest.mark.parametrize("start", ["coco", "dinov2", "imagenet", "scratch"])
def test_each_start_of_a_detector(cli, scenes, random_hub, half, start):
    words = ["--data", scenes, "PLAN.START", start, "INPUT.FRAME", "64,64", "SOLVER.MAX_ITER", 2]
    words += ["SOLVER.IMS_PER_BATCH", 2, "DATALOADER.NUM_WORKERS", 0, "MODEL.MIX_CLASSES", False]
    words += ["SOLVER.SECOND_LOOK.CROPS", 2, "TEST.SECOND_LOOK.PASSES", 1]
    if start != "imagenet":  # the look's usual network is slow on a simulated device
        words += ["MODEL.SECOND_LOOK.NETWORK", "tiny"]
    if start == "coco":  # its other layers are alike, and slow on a simulated device
        words += ["MODEL.DETR.ENC_LAYERS", 1, "MODEL.DETR.DEC_LAYERS", 2]
    train(cli, [*words, *half, "TEST.IMS_PER_BATCH", 8], "out")
    assert all(map(math.isfinite, losses("out")))
    assert "VIEWS: 0" in Path("out/config.yaml").read_text()


@pytest.mark.parametrize("start", ["dinov2", "imagenet", "scratch"])
def test_each_start_of_a_classifier(cli, random_hub, half, start):
    words = ["--data", make_arrays(Path("set.npz"), count=9), "PLAN.START", start]
    words += ["INPUT.SIZE", 28, "SOLVER.MAX_ITER", 2, "SOLVER.IMS_PER_BATCH", 4]
    train(cli, [*words, *half, "DATALOADER.NUM_WORKERS", 0], "out")
    assert losses("out")[0] == pytest.approx(math.log(3), abs=0.5)
    assert "VIEWS: 0" in Path("out/config.yaml").read_text()


@pytest.mark.parametrize("cards", [1, 2])
def test_two_ranks_that_accumulate_agree_with_one_cpu(cli, tasks, monkeypatch, cards):
    """On one card they also replay CUDA graphs."""
    if torch.cuda.device_count() < cards:
        pytest.skip("There is only one CUDA device")
    monkeypatch.setenv("NVIDIA_TF32_OVERRIDE", "0")
    words = [*tasks["detection"], *PLAIN_DETR.split(), *EACH_STEP, *STEADY]
    words += ["SOLVER.IMS_PER_BATCH", 8, "MODEL.DETR.CLASS_LOSS_PER_PASS", True, *LOOK.split()]
    train(cli, [*words, "SOLVER.ACCUMULATE", 4], "one", "cpu")
    words += ["SOLVER.ACCUMULATE", 2, "DATALOADER.NUM_WORKERS", 1, "OUTPUT_DIR", "two"]
    if cards == 2:
        cli("train", *words, "--num-gpus", 2)
    else:
        train_two_ranks_on_one_card([*words, "SOLVER.CUDA_GRAPHS", True])
    log = Path("two/log.txt").read_text()
    assert "on 2 x cuda" in log
    assert "without SOLVER.CUDA_GRAPHS" not in log
    assert losses("two") == pytest.approx(losses("one"), rel=1e-3)


def test_compare(cli, tasks):
    cli("compare", *tasks["classification"], "--seeds", 2, "--jobs", 1, "--output", "study")
    assert list(read_json("study/compare.json")["arms"]) == ["baseline", "gal", "noise"]
    assert "x cuda" in Path("study/runs/noise/seed_1/log.txt").read_text()


def test_folds(cli, tasks):
    words = [*tasks["regression"], *STEADY, "--folds", 2]
    train(cli, words, "cpu", "cpu")
    train(cli, words, "cuda")
    assert read_json("cuda/results.json") == pytest.approx(read_json("cpu/results.json"), rel=1e-3)


@pytest.mark.parametrize("optimizer", ["adamw", "muon"])
def test_a_run_moves_from_the_gpu_to_the_cpu_and_back(cli, tasks, exact, monkeypatch, optimizer):
    words = [*tasks["detection"], *EACH_STEP, "SOLVER.OPTIMIZER", optimizer, "--resume"]
    words += ["SOLVER.BASE_LR", 1e-5]
    train(cli, words, "whole", "cpu")
    for step, device in enumerate(("cuda", "cpu"), 1):
        interrupt_at(monkeypatch, step)
        train(cli, words, "moved", device, status=143)
    assert "Resuming after step 2" in train(cli, words, "moved")
    assert losses("moved") == pytest.approx(losses("whole"), rel=1e-2)
    assert all(tensor.is_cpu for tensor in checkpoint("moved")["model"].values())


@pytest.mark.parametrize("cache", ["VIEWS 2", "CACHE_FEATURES True"])
def test_a_bank_agrees_with_the_cpus(cli, tasks, exact, cache):
    keys = f"DATALOADER.{cache} MODEL.BACKBONE.FREEZE_AT 5 INPUT.SHIFT 0 INPUT.RANDOM_FLIP none"
    words = [*tasks["classification"], *EACH_STEP, *STEADY, *keys.split()]
    train(cli, words, "cpu", "cpu")
    train(cli, words, "cuda")
    assert losses("cuda") == pytest.approx(losses("cpu"), rel=1e-2)


@pytest.mark.parametrize("before", ["ieee", "tf32"])
def test_a_callers_own_tf32_setting_is_no_error_and_stays(cli, tasks, request, before):
    matmul = torch.backends.cuda.matmul
    request.addfinalizer(partial(setattr, matmul, "fp32_precision", matmul.fp32_precision))
    matmul.fp32_precision = before
    train(cli, [*tasks["regression"], "SOLVER.TF32", True], "out")
    assert matmul.fp32_precision == before


def test_added_classes_on_merged_sets_with_background(cli, tasks, scenes, exact):
    words = [*tasks["detection"], *EACH_STEP, *STEADY, *LOOK.split(), "SOLVER.MAX_ITER", 2]
    old, *new = (only(scenes, "train", [name], Path(name)) for name in ("zero", "two", "four"))
    words += ["DATASETS.TEST", only(scenes, "test", ["zero", "two"], Path("test"))]
    train(cli, [*words, "DATASETS.TRAIN", old], "old", "cpu")
    for seed in range(3):
        make_image(Path(f"nothing/{seed}.png"), seed=seed)
    words += ["DATASETS.TRAIN", repr([*map(str, new)]), "DATASETS.BACKGROUND", "nothing"]
    for device in ("cpu", "cuda"):
        train(
            cli, [*words, "MODEL.WEIGHTS", "old/model_final.pth", "--add-classes"], device, device
        )
    assert losses("cuda") == pytest.approx(losses("cpu"), rel=1e-3)
    cli("audit", "cuda")
    cli("compare", "--runs", "cpu", "cuda")
    assert read_json("output/compare/comparison.json")["overall"]["difference"] == pytest.approx(
        0, abs=0.1
    )


def test_a_run_that_may_fall_back_keeps_its_start_on_the_host(cli, tasks, monkeypatch):
    words = [*tasks["detection"], "SOLVER.FALL_BACK", True]
    interrupt_at(monkeypatch, 1)
    train(cli, words, "out", status=143)
    stopped = torch.load(next(Path("out").glob("model_0*")), weights_only=True)
    tensors = stopped["training"]["progress"]["fallback"]["tensors"]
    assert {tensor.device.type for tensor in tensors.values()} == {"cpu"}
    verdict = {"settings": {}, "evidence": "some", "falls_back": True, "scores": [2.0, 1.0]}
    monkeypatch.setattr("gal_det.engine.reviewing.verdict_on", lambda *_: verdict)
    assert "starting weights again" in train(cli, [*words, "--resume"], "out")
    final = checkpoint("out")["model"]
    torch.testing.assert_close({name: final[name] for name in tensors}, tensors, rtol=0, atol=0)
