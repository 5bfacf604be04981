"""Runs that earlier releases stored."""

import shutil

import pytest
from support import (
    FIXTURES,
    TASKS,
    checkpoint,
    is_among,
    read_json,
)

from gal_det import Predictor

pytestmark = pytest.mark.no_curves


STORED = FIXTURES / "v1"


@pytest.mark.parametrize("run", ["planned", "tiled", "transformers", "bins"])
def test_stored_runs_predict_the_same(tasks, scenes, run):
    given = tasks["regression"][3] if run == "bins" else scenes / "test/00001.png"
    found = Predictor(STORED / run / "model_final.pth")(given, 0)
    for record in read_json(STORED / run / "predictions.json"):
        assert is_among(record | {"file_name": str(given)}, found)


@pytest.mark.parametrize("run", [*TASKS, "planned", "tiled", "transformers", "bins"])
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
    assert {key: now[key] for key in then} == pytest.approx(then, rel=1e-3, abs=1e-2)
    cli("train", "--resume", *data, "OUTPUT_DIR", "out", "SOLVER.MAX_ITER", saved["step"] + 1)
    assert checkpoint("out")["step"] == saved["step"] + 1
