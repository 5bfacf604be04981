"""What must work on every kind of GPU, Apple's too."""

from pathlib import Path

import pytest
from gpu_runs import EACH_STEP, LOOK, MASKS, STEADY, losses, train
from posed import write_arrows
from torch import nn
from worded import save_detector, save_segmenter

import gal_det
from gal_det import Predictor

pytestmark = [pytest.mark.gpu, pytest.mark.no_curves]


@pytest.mark.parametrize("task", ["classification", "regression", "detection"])
def test_a_step_with_gal_and_a_prediction_are_the_cpus(cli, tasks, scenes, accelerator, task):
    words = [*tasks[task], *STEADY, *EACH_STEP, "SOLVER.MAX_ITER", 2]
    for device in ("cpu", accelerator):
        train(cli, words, device, device)
    assert losses(accelerator) == pytest.approx(losses("cpu"), rel=0.02)
    given = tasks[task][3] if task == "regression" else scenes / "test/00001.png"
    here, there = (Predictor("cpu", device=x)(given, 0)[0] for x in ("cpu", accelerator))
    key = "price" if task == "regression" else "score"
    assert there[key] == pytest.approx(here[key], rel=0.02)


def test_a_dry_run_with_masks(cli, tasks, shapes, accelerator, monkeypatch):
    monkeypatch.setattr("gal_det.runs.dry_run.TIMED_SECONDS", 0.1)
    data = ["DATASETS.TRAIN", shapes, "DATASETS.TEST", shapes]
    words = [*tasks["detection"], *MASKS.split(), *data, "MODEL.DEVICE", accelerator]
    said = cli("train", *words, "--dry-run")
    assert f"on 1 x {accelerator}" in said
    assert ("of a GPU" in said) == (accelerator == "cuda")


def test_a_model_of_ones_own(tasks, accelerator):
    def build(classes):
        return nn.Sequential(nn.Flatten(), nn.LazyLinear(classes))

    for device in ("cpu", accelerator):
        keys = {"MODEL.DEVICE": device, "SOLVER.MAX_ITER": 40, "SOLVER.LOG_PERIOD": 10}
        run = gal_det.train(tasks["classification"][3], output=device, overrides=keys, model=build)
    assert losses(accelerator) == pytest.approx(losses("cpu"), rel=0.05)
    assert losses(accelerator)[-1] < losses(accelerator)[0]
    assert next(run.predictor(device=accelerator).model.parameters()).device.type == accelerator


def test_keypoints_and_rotated_boxes(cli, tasks, accelerator):
    data = ["DATASETS.TRAIN", write_arrows(Path("set")), "DATASETS.TEST", "set"]
    heads = ["MODEL.KEYPOINT_ON", True, "MODEL.ROTATED_ON", True, "TEST.DETECTIONS_PER_IMAGE", 3]
    words = [*tasks["detection"], *LOOK.split(), *heads, *STEADY, *EACH_STEP, *data]
    for device in ("cpu", accelerator):
        train(cli, [*words, "SOLVER.MAX_ITER", 2], device, device)
    for key in ("loss_keypoint", "loss_rotated"):
        assert losses(accelerator, key) == pytest.approx(losses("cpu", key), rel=0.02)
    here, there = (Predictor("cpu", device=x)("set/0.png", 0)[0] for x in ("cpu", accelerator))
    assert there["rotated_box"][:4] == pytest.approx(here["rotated_box"][:4], abs=0.5)
    assert there["keypoints"][2::3] == pytest.approx(here["keypoints"][2::3], abs=0.2)


@pytest.mark.parametrize("kind", ["OwlViT", "GroundingDino"])
def test_words_and_outlines(scenes, accelerator, kind):
    options = {"classes": ["cat", "dog"], "outlines": str(save_segmenter(Path("sam")))}
    model = save_detector(kind, Path("model"))
    here, there = (
        Predictor(model, device=device, **options).objects(scenes / "test/00001.png", 0)
        for device in ("cpu", accelerator)
    )
    assert there.scores[0] == pytest.approx(here.scores[0], rel=0.02)
    assert any(there.outlines)
