"""`SOLVER.FALL_BACK`: a run does not end below where it began."""

from pathlib import Path

import pytest
import torch
from interrupting import interrupt_at
from support import assert_same_run, checkpoint, read_json

from gal_det.checkpoint.fitting import without_look
from gal_det.cli import main
from gal_det.engine.folder import read_metrics

GUARDED = ["SOLVER.FALL_BACK", True]
RUINOUS = ["SOLVER.BASE_LR", 0.5, "SOLVER.WARMUP_ITERS", 0]
LEARNING = ["SOLVER.MAX_ITER", 60, "TEST.EVAL_PERIOD", 0]
LOOK = ["MODEL.SECOND_LOOK.ENABLED", True, "SOLVER.SECOND_LOOK.CROPS", 1]


@pytest.fixture(scope="module")
def good(tasks, tmp_path_factory):
    """A guarded run from scratch, which has learned something."""
    folder = tmp_path_factory.mktemp("good")
    words = ["train", *tasks["detection"], *GUARDED, *LEARNING, "OUTPUT_DIR", folder]
    assert main(list(map(str, words))) == 0
    return folder


@pytest.fixture
def ruining(tasks, good):
    """Starts from weights that do not say what they have learned, as a published detector's."""
    start = {key: x for key, x in checkpoint(good).items() if key not in ("trained_on", "related")}
    torch.save(start, "start.pth")
    return ["train", *tasks["detection"], "MODEL.WEIGHTS", "start.pth", *RUINOUS]


def test_training_that_helps_is_kept(good):
    last = read_metrics(good)[-1]
    assert last["check/trained"] > last["check/at_start"]
    assert last["test/AP"] > last["check/at_start"]
    assert "starting weights again" not in (good / "report.html").read_text()
    assert checkpoint(good)["training"]["progress"]["fallback"] is None


def test_training_that_harms_is_undone_and_said_to_be(cli, ruining, good, scenes):
    validated = ["DATASETS.VAL", f"{scenes}#train"]
    said = cli(*ruining, *GUARDED, *validated, "SOLVER.EMA_DECAY", 0, "OUTPUT_DIR", "guarded")
    assert read_json("guarded/results.json")["AP"] == read_json(good / "results.json")["AP"]
    last = read_metrics(Path("guarded"))[-1]
    assert last["check/trained"] < last["check/at_start"] == last["val/AP"]
    ours, theirs = (checkpoint(folder) for folder in ("guarded", good))
    torch.testing.assert_close(ours["model"], theirs["model"], rtol=0, atol=0)
    assert "starting weights again" in said
    assert "starting weights again" in Path("guarded/report.html").read_text()


@pytest.mark.no_curves
def test_a_resumed_run_falls_back_too_and_keeps_its_look(cli, ruining, good, monkeypatch):
    words = [*ruining, *GUARDED, *LOOK, "TEST.SECOND_LOOK.MAX_BOXES", 1]
    cli(*words, "OUTPUT_DIR", "whole")
    interrupt_at(monkeypatch, 2)
    cli(*words, "OUTPUT_DIR", "parts", status=143)
    cli(*words, "--resume", "OUTPUT_DIR", "parts")
    assert_same_run("parts", "whole")
    final = checkpoint("parts")["model"]
    torch.testing.assert_close(without_look(final), checkpoint(good)["model"], rtol=0, atol=0)
    assert final["second_look.votes.weight"].any()  # it starts at zero


def test_other_tasks_refuse_it(cli, tasks):
    said = cli("train", *tasks["regression"], *GUARDED, "OUTPUT_DIR", "out", status=2)
    assert "SOLVER.FALL_BACK is for detection" in said


@pytest.mark.no_curves
def test_with_folds_the_final_model_falls_back_and_is_the_one_scored(cli, ruining, good):
    words = [*ruining, *GUARDED, "--folds", 2]
    assert "starting weights again" in cli(*words, "OUTPUT_DIR", "out")
    torch.testing.assert_close(
        checkpoint("out")["model"], checkpoint(good)["model"], rtol=0, atol=0
    )
    last = read_metrics(Path("out"))[-1]
    assert read_json("out/results.json")["AP"] == last["check/at_start"] > last["check/trained"]
