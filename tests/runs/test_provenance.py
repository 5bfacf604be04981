"""A score belongs to this model and these labels."""

import shutil
from pathlib import Path
from unittest.mock import Mock

import pytest
from support import checkpoint, houses, read_json, write_json

import gal_det
from gal_det import UserError

pytestmark = pytest.mark.no_curves

TABLE = {"DATASETS.TARGET": "price", "MODEL.REGRESSOR.HIDDEN": 16, "GAL.ENABLED": False, "SEED": 0}


def folded(output, steps, keys=None, **options):
    if not Path("t.csv").exists():
        houses().to_csv("t.csv", index=False)
    keys = TABLE | {"SOLVER.MAX_ITER": steps, "SOLVER.LOG_PERIOD": 5} | (keys or {})
    return gal_det.train("t.csv", "regression/table.yaml", output, keys, folds=3, **options)


def stop_in_fold(fold):
    return lambda event: event.stop() if event.fold == fold else None


def test_folds_of_another_length_are_never_reused():
    truth = folded("fresh", 30).results
    short = folded("r", 5).results
    assert short != truth
    folded("r", 30, overwrite=True, callbacks=stop_in_fold(2))
    assert not Path("r/folds/3/held_out.pkl").exists()
    assert folded("r", 30, resume=True).results == truth
    folded("extended", 5)
    assert folded("extended", 30, resume=True).results == truth


def test_folds_of_other_starting_weights_are_never_reused():
    houses(200)[100:].to_csv("other.csv", index=False)
    for name, steps in (("a", 2), ("b", 40)):
        gal_det.train(
            "other.csv", "regression/table.yaml", name, TABLE | {"SOLVER.MAX_ITER": steps}
        )
    start = {"MODEL.WEIGHTS": "start.pth"}
    shutil.copy("a/model_final.pth", "start.pth")
    folded("r", 5, start, callbacks=stop_in_fold(2))
    shutil.copy("b/model_final.pth", "start.pth")
    assert folded("r", 5, start, resume=True).results == folded("fresh", 5, start).results
    shutil.copy("a/model_final.pth", "start.pth")
    with pytest.raises(UserError, match="have changed"):
        folded("r", 10, start, resume=True)


def test_callbacks_hear_of_every_fold_and_of_one_end():
    events = []
    folded("r", 10, callbacks=events.append)
    assert list(dict.fromkeys(event.fold for event in events)) == [1, 2, 3, 0]
    assert [event.fold for event in events if event.kind == "end"] == [0]


def move_a_box(file):
    labels = read_json(file)
    labels["annotations"][0]["bbox"][2] -= 3
    write_json(file, labels)


def test_changed_labels_end_a_resume_or_void_its_score(cli, tasks, scenes):
    shutil.copytree(scenes, "set")
    cli("train", *tasks["detection"], "--data", "set", "OUTPUT_DIR", "r")
    again = ["train", "--resume", "OUTPUT_DIR", "r"]
    assert "finished already" in cli(*again)
    move_a_box(Path("set/annotations/test.json"))
    said = cli(*again)
    assert "The test data has changed" in said
    assert "Test results:" in said
    move_a_box(Path("set/annotations/train.json"))
    assert "labels of DATASETS.TRAIN have changed" in cli(*again, "SOLVER.MAX_ITER", 6, status=2)
    assert checkpoint("r")["step"] == 4


def test_a_run_with_its_own_augmentation_is_not_resumed_without(cli, tasks):
    _, config, _, data, *words = tasks["classification"]
    keys = dict(zip(words[::2], words[1::2], strict=True))
    gal_det.train(data, config, "r", keys, augment=lambda image, boxes: (image, boxes))
    said = cli("train", "--resume", "OUTPUT_DIR", "r", "SOLVER.MAX_ITER", 6, status=2)
    assert "began with augment=" in said


@pytest.mark.parametrize("has_earlier_run", [False, True])
def test_a_run_that_was_stopped_while_planning_is_not_taken_for_another(
    cli, tasks, trained, monkeypatch, has_earlier_run
):
    if has_earlier_run:
        shutil.copytree(trained("classification"), "d")
    command = ["train", *tasks["regression"], "OUTPUT_DIR", "d", "--overwrite"]
    with monkeypatch.context() as patch:
        patch.setattr("gal_det.runs.setup.plan_run", Mock(side_effect=KeyboardInterrupt))
        cli(*command, status=130)
    assert "whole command again" in cli("train", "--resume", "OUTPUT_DIR", "d", status=2)
    cli(*command)
    assert "finished already" in cli("train", "--resume", "OUTPUT_DIR", "d")
