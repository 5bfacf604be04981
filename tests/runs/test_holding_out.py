"""A test score never comes from samples that the model was trained on."""

import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from engines import ENGINES
from support import assert_same_run, checkpoint, make_image, read_json, write_json

from gal_det.data.problems import ReadOptions
from gal_det.data.splits.loading import load_splits
from gal_det.data.splits.sources import Sources
from gal_det.engine.learner import Learner

SHORT = ["SOLVER.MAX_ITER", 2, "SOLVER.IMS_PER_BATCH", 4]


def noise(rows=200):
    return pd.DataFrame(
        np.random.default_rng(0).normal(size=(rows, 5)).round(4), columns=[*"abcdy"]
    )


def classes(root, numbers):
    for number in numbers:
        make_image(Path(root, "ab"[number % 2], f"{number}.png"), (16, 16), seed=number)
    return root


def split(path, task="classification", **more):
    return load_splits(Sources([str(path)], by_content=True, **more), task, ReadOptions())


def names(data):
    return {Path(data.name(index)).name for index in range(len(data))}


def test_a_rows_split_stays_when_others_go_and_when_all_are_renumbered():
    def tested(table):
        table.reset_index(drop=True).to_csv("t.csv", index_label="id")
        return set(split("t.csv", "regression").test.canonical("y"))

    whole, fewer = tested(noise()), tested(noise().iloc[:20:-1])
    assert 25 <= len(whole) <= 55
    assert fewer == whole - set(map(str, noise().y[:21]))


def test_an_images_split_stays_and_copies_go_together():
    before = split(classes("set", range(40)))
    for path in Path("set/a").glob("*.png"):
        shutil.copy(path, path.with_stem(f"copy{path.stem}"))
    after = split(classes("set", range(40, 70)))
    for old, new in ((before.train, after.train), (before.test, after.test)):
        copies = {f"copy{name}" for name in names(old) if int(name[:-4]) % 2 == 0}
        assert names(old) | copies <= names(new)


def test_every_class_reaches_training():
    classes("set", range(10))
    for number in range(20):
        make_image(Path("set", f"rare{number}", "0.png"), (16, 16), seed=100 + number)
    splits = split("set", test_fraction=0.5)
    assert len(set(splits.train.labels)) == 22
    assert len(splits.test)


@pytest.mark.no_curves
def test_noise_stays_unpredictable_after_a_row_is_deleted(cli):
    noise().to_csv("t.csv", index=False)
    keys = "DATASETS.TARGET y SOLVER.MAX_ITER 500 SOLVER.BASE_LR 0.01 GAL.ENABLED False"
    keys += " SOLVER.IMS_PER_BATCH 160 MODEL.REGRESSOR.HIDDEN 64,64 OUTPUT_DIR r"
    cli("train", "--config-file", "regression/table.yaml", "--data", "t.csv", *keys.split())
    noise()[1:].to_csv("t.csv", index=False)
    words = ["train", "--eval-only", "MODEL.WEIGHTS", "r/model_final.pth"]
    for more in ([], ["DATASETS.SPLIT_SEED", 1], ["DATASETS.TEST_FRACTION", 0.9]):
        cli(*words, *more, "OUTPUT_DIR", "e")
        assert read_json("e/results.json")["R2"] < 0
    said = cli(*words, "DATASETS.TEST", "t.csv", "OUTPUT_DIR", "e")
    assert "of the 199 test samples, which flatters its score" in said
    assert read_json("e/results.json")["R2"] > 0.2


@pytest.mark.no_curves
def test_a_checkpoint_remembers_what_its_ancestors_learned(cli):
    cli("train", "--data", classes("one", range(20)), *SHORT, "OUTPUT_DIR", "first")
    start = ["MODEL.WEIGHTS", "first/model_final.pth"]
    cli("train", "--data", classes("two", range(20, 40)), *start, *SHORT, "OUTPUT_DIR", "second")
    unseen = 40 - sum(checkpoint(run)["train_samples"] for run in ("first", "second"))
    words = ["--data", classes("all", range(40)), "DATASETS.TEST_FRACTION", 0.999]
    said = cli("train", "--eval-only", "MODEL.WEIGHTS", "second/model_final.pth", *words)
    assert f"on {unseen} test samples" in said


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.no_curves
def test_resuming_takes_moved_data_and_refuses_other_pictures(cli, tasks, scenes, engine):
    words = ["train", "--engine", engine, *tasks["detection"], "OUTPUT_DIR", "r"]
    cli(*words)
    shutil.copytree(scenes, "moved")
    words += ["--data", "moved", "--resume", "SOLVER.MAX_ITER"]
    assert "Resuming after step 4" in cli(*words, 5)
    make_image(Path("moved/train/00003.png"), (96, 96))
    assert "not the data this run began with" in cli(*words, 6, status=2)


def test_a_held_out_split_is_checked_like_a_given_one(cli, tasks, scenes):
    shutil.copytree(scenes / "train", "set/images")
    content = read_json(scenes / "annotations/train.json")
    content["annotations"] = content["annotations"][:1]
    write_json(Path("set/labels.json"), content)
    assert "test split has no box" in cli("train", *tasks["detection"], "--data", "set")
    for number in range(12):
        make_image(Path("copies", "ab"[number % 2], f"{number}.png"), (16, 16), seed=number % 2)
    said = cli("train", "--data", "copies", *SHORT, "DATASETS.SPLIT_BY", "position")
    assert "in both" in said


def test_folds_test_every_sample_once_and_keep_copies_together():
    classes("set", range(20))
    shutil.copy("set/a/0.png", "set/a/copy.png")
    folds = [split("set", folds=4, fold=fold) for fold in range(1, 5)]
    assert sorted(n for f in folds for n in names(f.test)) == sorted(
        names(split("set", folds=4).train)
    )
    for fold in folds:
        assert not names(fold.train) & names(fold.test)
        assert ("0.png" in names(fold.test)) == ("copy.png" in names(fold.test))
        assert set(fold.test.labels) == {0, 1}


@pytest.mark.no_curves
def test_folds_do_not_flatter_noise(cli):
    noise(60).to_csv("t.csv", index=False)
    keys = "DATASETS.TARGET y SOLVER.MAX_ITER 200 SOLVER.BASE_LR 0.01 GAL.ENABLED False"
    words = ["--config-file", "regression/table.yaml", "--data", "t.csv", *keys.split()]
    cli("train", *words, "--folds", 2, "OUTPUT_DIR", "r")
    assert checkpoint("r")["train_samples"] == 60
    assert read_json("r/results.json")["R2"] < 0
    errors = [read_json(f"r/folds/{fold}/results.json")["MSE"] for fold in (1, 2)]
    assert read_json("r/results.json")["MSE"] == pytest.approx(np.mean(errors))
    cli(
        "train",
        *words,
        "--eval-only",
        "DATASETS.TEST",
        "t.csv",
        "OUTPUT_DIR",
        "e",
        "MODEL.WEIGHTS",
        "r/model_final.pth",
    )
    assert read_json("e/results.json")["R2"] > 0.3


def test_a_detectors_folds_resume_and_give_the_threshold(cli, tasks, monkeypatch):
    words, step, steps = ["train", *tasks["detection"], "--folds", 2], Learner.step, []

    def interrupted(*args):
        steps.append(step(*args))
        if len(steps) in (6, 10):  # in the second fold, and in the final model
            signal.raise_signal(signal.SIGTERM)
        return steps[-1]

    cli(*words, "OUTPUT_DIR", "whole")
    monkeypatch.setattr(Learner, "step", interrupted)
    cli(*words, "OUTPUT_DIR", "parts", status=143)
    cli(*words, "OUTPUT_DIR", "parts", "--resume", status=143)
    cli(*words, "OUTPUT_DIR", "parts", "--resume")
    assert len(steps) == 12
    assert_same_run("parts", "whole")
    assert read_json("parts/results.json") == read_json("whole/results.json")
    assert checkpoint("whole")["train_samples"] == 31
    assert "one of 2 models that did not see it" in Path("whole/report.html").read_text()
    assert not [*Path("whole/folds").rglob("*.pth")]
