"""Runs that earlier releases stored."""

import shutil
from functools import reduce
from operator import getitem
from pathlib import Path

import pytest
from support import (
    FIXTURES,
    TASKS,
    checkpoint,
    is_among,
    read_json,
)

from gal_det import Predictor, migrations
from gal_det.config.written import load_config
from gal_det.plan.plan import Plan

pytestmark = pytest.mark.no_curves


STORED = FIXTURES / "v1"
LATER = ["planned", "tiled", "transformers", "bins", "bank", "paper"]  # than the first release
PAPER_KEYS = """MODEL.WEIGHTS MODEL.BACKBONE.NAME MODEL.BACKBONE.WIDTHS MODEL.DETR.HIDDEN_DIM
    MODEL.DETR.DIM_FEEDFORWARD MODEL.DETR.ENC_LAYERS MODEL.DETR.DEC_LAYERS GAL.HIDDEN
    MODEL.DETR.NUM_OBJECT_QUERIES INPUT.MIN_SIZE_TRAIN INPUT.MIN_SIZE_TEST DATALOADER.NUM_WORKERS"""


@pytest.mark.parametrize("run", LATER)
def test_stored_runs_predict_the_same(tasks, scenes, run):
    given = tasks["regression"][3] if run == "bins" else scenes / "test/00001.png"
    found = Predictor(STORED / run / "model_final.pth")(given, 0)
    for record in read_json(STORED / run / "predictions.json"):
        assert is_among(record | {"file_name": str(given)}, found)


@pytest.mark.parametrize("run", [*TASKS, *LATER])
def test_version_1_checkpoints_still_evaluate_and_resume(cli, tasks, run):
    shutil.copytree(STORED / run, "out")
    saved = checkpoint("out")
    data = tasks[saved["task"]][2:4]
    cli(
        "train",
        "--eval-only",
        *data,
        "MODEL.WEIGHTS",
        "out/model_final.pth",
        "OUTPUT_DIR",
        "scored",
    )
    now, then = (
        {
            key: value
            for key, value in read_json(f"{each}/results.json").items()
            if value is not None
        }
        for each in ("scored", "out")
    )
    if run == "tiled":  # it was scored on only its best detections, so its recall can only rise
        assert now["AR100"] >= then.pop("AR100")
        then = {key: then[key] for key in ("AR1", "AP75")}
    assert {key: now[key] for key in then} == pytest.approx(then, rel=1e-3, abs=1e-2)
    cli("train", "--resume", *data, "OUTPUT_DIR", "out", "SOLVER.MAX_ITER", saved["step"] + 1)
    assert checkpoint("out")["step"] == saved["step"] + 1


def test_a_stored_run_of_the_papers_config_keeps_its_recipe(cli, scenes):
    shutil.copytree(STORED / "paper", "out")
    stored = load_config("out/config.yaml")
    small = [
        word
        for key in PAPER_KEYS.split()
        for word in (key, reduce(getitem, key.split("."), stored))
    ]
    words = ["--config-file", "detection/detr_r50.yaml", "--data", scenes, *small]
    cli("train", *words, "--resume", "SOLVER.MAX_ITER", 3, "OUTPUT_DIR", "out")
    now = load_config("out/config.yaml")
    assert checkpoint("out")["step"] == 3
    assert now.DATALOADER.ASPECT_RATIO_GROUPING
    assert not now.MODEL.DETR.CLASS_LOSS_PER_PASS
    assert not now.MODEL.DETR.COCO_OUTPUTS


def test_stored_folds_give_their_score_without_training_again(cli, scenes):
    shutil.copytree(STORED / "folds", "out")
    wanted = read_json("out/results.json")
    Path("out/results.json").unlink()
    printed = cli("train", "--resume", "--data", scenes, "OUTPUT_DIR", "out")
    assert printed.count("is done") == 2
    assert wanted["AR100"] > 0
    now = read_json("out/results.json")
    assert {key: now[key] for key in wanted} == pytest.approx(wanted)


def test_a_stored_plans_missing_weights_stay_a_doubt():
    stored = checkpoint(STORED / "bank")["config"]
    stored["PLAN"]["REASONS"].append("missing: Planning without X")
    plan = Plan.of(migrations.plan_in(stored))
    assert plan.reasons[-1] == ("missing", "Planning without X")
    assert plan.doubts == ("Planning without X. With those weights the model may be better.",)
