"""`gal-det train` and `predict`, end to end."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from support import ROOT, TASKS, assert_same_run, checkpoint, finish, read_json, start, write_json

from gal_det import Predictor
from gal_det.engine.folder import read_metrics

PICTURES = {
    "detection": "samples",
    "classification": "confusion_matrix",
    "regression": "predicted_against_true",
}


@pytest.mark.parametrize("task", TASKS)
def test_a_run_leaves_its_files(trained, task):
    folder = trained(task)
    for name in ("config.yaml", "log.txt", "model_best.pth", "curves.png", f"{PICTURES[task]}.png"):
        assert (folder / name).stat().st_size > 500
    assert (folder / "last_checkpoint").read_text() == "model_final.pth"
    assert list((folder / "tensorboard").glob("events.*"))
    row = read_metrics(folder)[-1]
    assert row["iteration"] == 3
    assert {
        "total_loss",
        "lr",
        "gal/remainder",
        "gal/cosine",
        "gal/acceptance",
        "gal/head_movement",
    } < row.keys()
    saved = checkpoint(folder)
    assert (saved["format_version"], saved["task"], saved["step"]) == (1, task, 4)


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.no_curves
def test_alpha_zero_equals_gal_off_and_gal_changes_the_run(cli, tasks, trained, task):
    cli("train", *tasks[task], "GAL.ALPHA", 0, "GAL.AUX_LAYERS", True, "OUTPUT_DIR", "zero")
    cli("train", *tasks[task], "GAL.ENABLED", False, "OUTPUT_DIR", "off")
    zero, off, on = (checkpoint(folder)["model"] for folder in ("zero", "off", trained(task)))
    torch.testing.assert_close(zero, off, rtol=0, atol=0)
    assert any(not torch.equal(on[name], off[name]) for name in on)


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.no_curves
def test_workers_cache_and_evaluation_do_not_change_a_run_but_the_seed_does(
    cli, tasks, trained, task
):
    same = ["DATALOADER.NUM_WORKERS", 2, "DATALOADER.CACHE_MB", 0, "TEST.EVAL_PERIOD", 2]
    cli("train", *tasks[task], *same, "OUTPUT_DIR", "same")
    assert_same_run("same", trained(task))
    cli("train", *tasks[task], "SEED", 1, "OUTPUT_DIR", "other")
    assert (
        read_metrics(Path("other"))[-1]["total_loss"]
        != read_metrics(Path("same"))[-1]["total_loss"]
    )


@pytest.mark.parametrize("task", TASKS)
def test_eval_only_needs_just_the_checkpoint(cli, trained, task):
    cli(
        "train",
        "--eval-only",
        "MODEL.WEIGHTS",
        trained(task) / "model_final.pth",
        "OUTPUT_DIR",
        "out",
    )
    assert read_json("out/results.json") == read_json(trained(task) / "results.json")


def test_accumulation_equals_one_large_batch(cli, tasks, trained):
    cli("train", *tasks["regression"], "SOLVER.ACCUMULATE", 3, "OUTPUT_DIR", "out")
    assert_same_run("out", trained("regression"), 1e-6)


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
@pytest.mark.no_curves
def test_mixed_precision_is_close_to_float32(cli, tasks, trained, dtype):
    cli(
        "train",
        *tasks["detection"],
        "SOLVER.AMP.ENABLED",
        True,
        "SOLVER.AMP.DTYPE",
        dtype,
        "OUTPUT_DIR",
        "out",
    )
    mixed, full = (read_metrics(f)[-1]["total_loss"] for f in (Path("out"), trained("detection")))
    assert mixed != full
    assert mixed == pytest.approx(full, rel=0.1)


@pytest.mark.no_curves
def test_ema_clipping_and_the_backbone_rate(cli, tasks):
    sgd = [
        *tasks["detection"],
        "SOLVER.OPTIMIZER",
        "sgd",
        "SOLVER.WEIGHT_DECAY",
        0,
        "SOLVER.MAX_ITER",
        1,
    ]
    sgd += ["SOLVER.WARMUP_ITERS", 0, "SOLVER.CLIP_GRADIENTS.CLIP_VALUE", 0.5]
    cli("train", *sgd, "SOLVER.BASE_LR", 0, "OUTPUT_DIR", "start")
    cli("train", *sgd, "SOLVER.BASE_LR", 1, "OUTPUT_DIR", "step")
    cli("train", *sgd, "SOLVER.BASE_LR", 1, "SOLVER.BACKBONE_MULTIPLIER", 0.1, "OUTPUT_DIR", "slow")
    first, after, slow = (checkpoint(f)["training"]["model"] for f in ("start", "step", "slow"))
    moves = {name: after[name] - first[name] for name in first if name.endswith(("weight", "bias"))}
    assert torch.cat([move.flatten() for move in moves.values()]).norm() == pytest.approx(
        0.5, rel=1e-3
    )
    average = checkpoint("step")["model"]
    for name, move in moves.items():
        torch.testing.assert_close(
            slow[name] - first[name], move * (0.1 if "backbone" in name else 1)
        )
        torch.testing.assert_close(average[name], first[name] + 0.9 * move)


@pytest.mark.no_curves
def test_early_stopping_and_the_best_model_follow_the_validation_split(cli, tasks):
    keys = [
        "SOLVER.MAX_ITER",
        500,
        "SOLVER.BASE_LR",
        0.2,
        "TEST.EVAL_PERIOD",
        5,
        "SOLVER.PATIENCE",
        2,
    ]
    assert "Stopping early" in cli(
        "train", *tasks["regression"], *keys, "DATASETS.VAL_FRACTION", 0.2, "OUTPUT_DIR", "out"
    )
    scores = {
        row["iteration"] + 1: row["val/MSE"]
        for row in read_metrics(Path("out"))
        if "val/MSE" in row
    }
    assert (
        checkpoint("out", "model_best.pth")["step"]
        == min(scores, key=scores.get)
        == checkpoint("out")["step"] - 10
    )


def test_the_detector_learns_and_predict_agrees_with_its_evaluation(cli, scenes):
    data = ["DATASETS.TRAIN", f"{scenes}#test", "DATASETS.TEST", scenes, "INPUT.ZOOM", "1,1"]
    keys = [
        "SOLVER.MAX_ITER",
        120,
        "SOLVER.WARMUP_ITERS",
        10,
        "SOLVER.IMS_PER_BATCH",
        7,
        "OUTPUT_DIR",
        "run",
    ]
    printed = finish(start(*data, *keys, program=[ROOT / "tools/train_net.py"]))
    assert re.search(r"step 120/120 .* ETA", printed)
    results = read_json("run/results.json")
    assert results["AP50"] > 90
    of_coco = {key: value for key, value in results.items() if "count" not in key}
    images = sorted(
        (scenes / "test").iterdir(), reverse=True
    )  # so that their numbers are not their ids
    cli("predict", "run/model_final.pth", *images, "--output", "all", "--threshold", 0)
    for found in ("all/predictions.json", "run/detections.json"):
        cli("evaluate", scenes / "annotations/test.json", found, "--output", "scored")
        assert read_json("scored/results.json") == pytest.approx(of_coco)
    assert len(list(Path("all").glob("*.jpg"))) == 7

    predictor = Predictor("run/model_final.pth")
    boxes = [
        [r["bbox"] for r in predictor(x)]
        for x in (images[0], Image.open(images[0]), np.array(Image.open(images[0])))
    ]
    assert boxes[0] == boxes[1] == boxes[2] != []


def test_background_crowds_and_empty_boxes_train(cli, tasks, scenes):
    document = read_json(scenes / "annotations/train.json")
    notes = document["annotations"] = document["annotations"][:4]
    notes[0]["iscrowd"], notes[1]["bbox"][2] = 1, 0
    data = [
        "--data",
        write_json(Path("sparse.json"), document),
        "DATASETS.IMAGE_ROOT",
        scenes / "train",
    ]
    printed = cli(
        "train",
        *tasks["detection"],
        *data,
        "SOLVER.MAX_ITER",
        5,
        "SOLVER.LOG_PERIOD",
        1,
        "OUTPUT_DIR",
        "out",
    )
    assert "zero or negative size are dropped (1)" in printed
    assert {row["loss_box"] > 0 for row in read_metrics(Path("out"))} == {True, False}


def test_warns_of_too_few_queries_and_of_plain_detr_from_scratch(cli, tasks):
    printed = cli(
        "train",
        *tasks["detection"],
        "MODEL.DETR.NUM_OBJECT_QUERIES",
        2,
        "MODEL.DETR.PROPOSALS",
        False,
    )
    assert re.search(
        r"\d+ of 24 images have more objects \(up to 4\) than MODEL.DETR.NUM_OBJECT_QUERIES",
        printed,
    )
    assert "fast_tiny.yaml" in printed


@pytest.mark.parametrize(
    ("task", "named"), [("detection", r"\d{5}\.png"), ("regression", r"set.csv line \d+")]
)
def test_a_diverged_loss_names_the_step_and_the_samples(cli, tasks, task, named):
    printed = cli("train", *tasks[task], "SOLVER.BASE_LR", 1e30, "OUTPUT_DIR", "out", status=2)
    assert re.search(rf"diverged: .* at step 2, on .*{named}", printed)
    assert not list(Path("out").glob("*.pth"))


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("train --data nowhere", "nowhere does not exist"),
        ("train --data broken.json", "broken.json is not valid JSON"),
        ("train --config-file detection/fast_tiny.yaml", "--data PATH"),
        ("train --config-file detection/detr_r50.yaml", "$DETECTRON2_DATASETS"),
        ("train --config-file detection/demo.yaml --data diabetes", "configs in regression/"),
        ("train --data diabetes", "DATASETS.TARGET"),
        ("train --data diabetes DATASETS.TARGET traget", "Did you mean target"),
        ("train --eval-only", "MODEL.WEIGHTS"),
        ("train MODEL.DEVICE gpu", "MODEL.DEVICE"),
        ("train --num-machines 2", "--dist-url"),
        ("train OUTPUT_DIR broken.json", "OUTPUT_DIR"),
        ("predict broken.json . --output out", "no PyTorch checkpoint"),
        ("predict gone.pth . --output out", "gone.pth is not a file"),
    ],
)
def test_mistakes_end_in_a_message(cli, monkeypatch, words, said):
    monkeypatch.delenv("DETECTRON2_DATASETS", raising=False)
    Path("broken.json").write_text('{"images": [')
    assert said in cli(*words.split(), status=2)


def test_detr_r50_runs_on_coco_by_name(cli, real_data, monkeypatch):
    os.symlink(real_data / "coco_sample", "coco")
    monkeypatch.setenv("DETECTRON2_DATASETS", ".")
    small = """INPUT.MIN_SIZE_TRAIN 64 INPUT.MIN_SIZE_TEST 32 MODEL.DETR.ENC_LAYERS 1
        MODEL.DETR.DEC_LAYERS 1 SOLVER.IMS_PER_BATCH 2 SOLVER.MAX_ITER 2 DATALOADER.NUM_WORKERS 0
        OUTPUT_DIR out"""
    config = ["--config-file", "detection/detr_r50.yaml", "MODEL.WEIGHTS", ""]
    printed = cli("train", *config, *small.split())
    assert "head of 1,344 parameters" in printed
    saved = checkpoint("out")
    assert len(saved["model"]["class_embed.bias"]) == 92
    assert (saved["class_ids"], saved["class_names"][90]) == (list(range(91)), "toothbrush")
    assert (
        len(read_json("out/results.json")) == 12 + 80 + 2
    )  # COCO's figures, the classes' and the counts'
