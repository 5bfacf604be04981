"""Resuming: after a kill, a signal, a damaged file or a full disk."""

import errno
import os
import random
import shutil
import signal
import time
from pathlib import Path

import psutil
import pytest
import torch
from interrupting import interrupt_at, is_alive, wait_for_checkpoint
from support import (
    assert_same_run,
    checkpoint,
    finish,
    make_arrays,
    start,
)

from gal_det.engine import learner
from gal_det.engine.folder import read_metrics

pytestmark = pytest.mark.no_curves

OFTEN = ["SOLVER.CHECKPOINT_PERIOD", 3, "TEST.EVAL_PERIOD", 8, "SOLVER.LOG_PERIOD", 2]
STATEFUL = ["SOLVER.EMA_DECAY", 0.9, "MODEL.DETR.DROPOUT", 0.1, "MODEL.CLASSIFIER.DROPOUT", 0.1]


def logged(folder):
    rows = read_metrics(Path(folder))
    return [{k: v for k, v in row.items() if k not in ("time", "data_time")} for row in rows]


@pytest.mark.parametrize(
    ("task", "ranks"), [("detection", 2), ("classification", 1), ("regression", 1)]
)
def test_killed_and_resumed_equals_uninterrupted(cli, tasks, task, ranks):
    steps = {"detection": 24, "classification": 60, "regression": 90}[task]
    words = [
        "train",
        *tasks[task],
        *OFTEN,
        *STATEFUL,
        "--num-gpus",
        ranks,
        "SOLVER.MAX_ITER",
        steps,
    ]
    words += ["DATALOADER.NUM_WORKERS", 1, "--resume", "OUTPUT_DIR"]
    cli(*words, "whole")
    process = start(*words, "cut")
    wait_for_checkpoint(process, "cut")
    time.sleep(random.Random(task).uniform(0, 0.05))
    children = psutil.Process(process.pid).children(recursive=True)
    process.kill()  # the parent alone: its ranks and workers must follow by themselves
    assert process.wait() == -signal.SIGKILL
    cli(*words, "cut")
    assert "Resuming after step" in Path("cut/log.txt").read_text()
    assert_same_run("whole", "cut")
    assert logged("whole") == logged("cut")
    assert len(list(Path("cut").glob("model_0*"))) == 3
    for _ in range(200):  # a loader worker looks for its parent every 5 seconds
        if not any(map(is_alive, children)):
            break
        time.sleep(0.1)
    assert not [child for child in children if is_alive(child)]


@pytest.mark.parametrize(
    "keys",
    [
        "SOLVER.OPTIMIZER sgd",
        "SOLVER.OPTIMIZER adam GAL.HEAD uniform",
        "SOLVER.OPTIMIZER adamw SOLVER.LOOKAHEAD.ENABLED True GAL.OBJECTIVE relative",
        "SOLVER.OPTIMIZER rmsprop GAL.HEAD cnn",
        "SOLVER.OPTIMIZER muon MODEL.CLASSIFIER.WIDTHS 16,16",
        "SOLVER.OPTIMIZER adabound SOLVER.LOOKAHEAD.ENABLED True",
        "SOLVER.AMP.ENABLED True SOLVER.AMP.DTYPE float16",
    ],
)
def test_a_signal_saves_and_every_optimizer_resumes_exactly(cli, tasks, monkeypatch, keys):
    words = [
        "train",
        *tasks["classification"],
        "SOLVER.MAX_ITER",
        13,
        "SOLVER.BASE_LR",
        0.01,
        *keys.split(),
    ]
    cli(*words, "OUTPUT_DIR", "whole")
    interrupt_at(monkeypatch, 7)
    assert "saved after step 7" in cli(*words, "OUTPUT_DIR", "cut", status=143)
    cli("train", "--resume", "OUTPUT_DIR", "cut")
    assert_same_run("whole", "cut")


@pytest.mark.parametrize("step", [8, 12])
def test_an_interrupted_evaluation_is_made_up_for(cli, tasks, monkeypatch, step):
    words = ["train", *tasks["regression"], *OFTEN, "SOLVER.MAX_ITER", 12, "--resume", "OUTPUT_DIR"]
    cli(*words, "whole")
    interrupt_at(monkeypatch, step, signal.SIGINT)
    cli(*words, "cut", status=130)
    cli(*words, "cut")
    assert logged("whole") == logged("cut")


def test_ctrl_c_stops_two_ranks_and_their_checkpoint_resumes_on_one(cli, tasks):
    words = [
        "train",
        *tasks["regression"],
        *OFTEN,
        "DATALOADER.NUM_WORKERS",
        1,
        "OUTPUT_DIR",
        "out",
    ]
    process = start(*words, "--num-gpus", 2, "SOLVER.MAX_ITER", 10**6, start_new_session=True)
    wait_for_checkpoint(process, "out")
    os.killpg(process.pid, signal.SIGINT)  # as a terminal does
    printed = finish(process, 130)
    assert "Traceback" not in printed
    step = checkpoint("out", Path("out/last_checkpoint").read_text())["step"]
    assert f"saved after step {step}" in printed
    assert f"Resuming after step {step}" in cli(*words, "--resume", "SOLVER.MAX_ITER", step + 2)


@pytest.mark.parametrize("damage", ["cut short", "flipped"])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(cli, tasks, damage):
    words = ["train", *tasks["regression"], *OFTEN, "SOLVER.MAX_ITER", 10, "--resume", "OUTPUT_DIR"]
    cli(*words, "whole")
    shutil.copytree("whole", "hurt")
    Path("hurt/model_final.pth").unlink()
    newest = Path("hurt/model_0000008.pth")
    data = newest.read_bytes()
    weight = checkpoint("hurt", newest.name)["model"]["mlp.layers.0.weight"].numpy().tobytes()
    newest.write_bytes(data[:900] if damage == "cut short" else data.replace(weight, weight[::-1]))
    printed = cli(*words, "hurt")
    assert "model_0000008.pth is damaged" in printed
    assert "Resuming after step 6" in printed
    assert_same_run("whole", "hurt")
    assert logged("whole") == logged("hurt")


def test_a_full_disk_keeps_the_previous_checkpoint(cli, tasks, monkeypatch):
    save = torch.save

    class Full:
        def __init__(self, file):
            self.file, self.flush = file, file.flush

        def write(self, data):
            if self.file.tell() > 2000:
                raise OSError(errno.ENOSPC, "No space left on device")
            return self.file.write(data)

    monkeypatch.setattr(torch, "save", lambda c, f: save(c, Full(f) if c["step"] > 3 else f))
    words = [
        "train",
        *tasks["regression"],
        *OFTEN,
        "SOLVER.MAX_ITER",
        10,
        "SOLVER.CHECKPOINTS_KEPT",
        1,
    ]
    assert "No space left" in cli(*words, "OUTPUT_DIR", "out", status=2)
    assert [path.name for path in Path("out").glob("*.pth*")] == ["model_0000002.pth"]
    assert checkpoint("out", Path("out/last_checkpoint").read_text())["step"] == 3


def test_a_finished_run_is_left_alone_unless_asked(cli, tasks, trained):
    shutil.copytree(trained("classification"), "out")
    words = ["train", *tasks["classification"], "OUTPUT_DIR", "out"]

    def state():
        paths = (path for path in Path("out").rglob("*.*") if path.name != ".lock")
        return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in paths}

    before = state()
    assert "finished already" in cli(*words, "--resume")
    assert "--overwrite" in cli(*words, status=2)
    assert "SOLVER.BASE_LR was 0.1" in cli(*words, "--resume", "SOLVER.BASE_LR", 0.5, status=2)
    assert "DATASETS.TRAIN" in cli(
        *words, "--resume", "--data", make_arrays(Path("a.npz"), 4), status=2
    )
    assert "does not exist" in cli(*words, "--overwrite", "--data", "gone", status=2)
    assert state() == before
    assert "Resuming after step 4" in cli(*words, "--resume", "SOLVER.MAX_ITER", 6)
    cli(*words, "--overwrite", "SOLVER.MAX_ITER", 2)
    assert [row["iteration"] for row in logged("out")] == [1]


def test_a_failing_evaluation_does_not_lose_the_training(cli, tasks, trained, scenes, monkeypatch):
    image = Path(shutil.copytree(scenes, "data"), "test/00003.png")
    step = learner.Learner.step
    with monkeypatch.context() as patch:
        patch.setattr(learner.Learner, "step", lambda *a: (image.write_text(""), step(*a))[1])
        words = ["train", *tasks["detection"], "--data", "data", "OUTPUT_DIR", "out"]
        assert "00003.png" in cli(*words, status=2)
    shutil.copy(scenes / "test/00003.png", image)
    assert "Resuming after step 4" in cli(*words, "--resume")
    assert_same_run("out", trained("detection"))
