"""Loader workers that fail, a scheduler's signal, and loss scaling late in a run."""

import importlib.util
import os
import signal
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
import pytest
import torch
from interrupting import interrupt_at, is_alive, wait_for_checkpoint
from support import assert_same_run, checkpoint, finish, free_port, start

from gal_det.adapters.detection.dataset import BoxDataset
from gal_det.engine.folder import read_metrics
from gal_det.engine.workers import in_workers
from gal_det.errors import RankError

pytestmark = pytest.mark.no_curves
ABSENT = importlib.util.find_spec("detectron2") is None
ENGINES = [
    "native",
    pytest.param("detectron2", marks=pytest.mark.skipif(ABSENT, reason="needs Detectron2")),
]
LONGER = ["SOLVER.MAX_ITER", 12, "DATALOADER.NUM_WORKERS", 2, "MODEL.DETR.DROPOUT", 0.1]


def test_workers_keep_the_order_and_end_with_their_loader():
    before = set(psutil.Process().children())
    assert list(in_workers(abs, range(-20, 0), 3)) == list(range(20, 0, -1))
    loaded = in_workers(time.sleep, [0, 999, 999], 2)
    next(loaded)
    assert len(set(psutil.Process().children()) - before) >= 2
    workers = set(psutil.Process().children()) - before
    loaded.close()
    assert not any(map(is_alive, workers))
    with pytest.raises(RankError, match="ZeroDivisionError"):
        list(in_workers(lambda n: 1 / n, [1, 0], 1))


def test_a_worker_that_is_stuck_from_its_start_is_replaced(monkeypatch, tmp_path):
    def stuck_once():
        if not (tmp_path / "stuck").exists():
            (tmp_path / "stuck").touch()
            time.sleep(999)

    before = set(psutil.Process().children())
    monkeypatch.setattr("gal_det.engine.workers.WAKING_SECONDS", (1, 60))
    monkeypatch.setattr("gal_det.engine.workers.end_with_parent", stuck_once)
    assert list(in_workers(abs, [-1, -2, -3], 2)) == [1, 2, 3]
    monkeypatch.setattr("gal_det.engine.workers.WAKING_SECONDS", (0.1, 0.1))
    monkeypatch.setattr("gal_det.engine.workers.end_with_parent", lambda: time.sleep(999))
    with pytest.raises(RankError, match="NUM_WORKERS 0"):
        list(in_workers(abs, [-1], 1))
    assert set(psutil.Process().children()) <= before


def test_an_interrupt_ends_a_worker_that_has_not_answered(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    before = set(psutil.Process().children())
    monkeypatch.setattr("gal_det.engine.workers.end_with_parent", lambda: time.sleep(60))
    monkeypatch.setattr("gal_det.engine.workers.Connection.poll", interrupt)
    with pytest.raises(KeyboardInterrupt):
        list(in_workers(abs, [-1], 1))
    assert set(psutil.Process().children()) <= before


@pytest.mark.parametrize("engine", ENGINES)
def test_a_worker_that_raises_or_is_killed_loses_nothing(cli, tasks, monkeypatch, engine):
    words = ["train", "--engine", engine, *tasks["detection"], *LONGER, "--resume"]
    words += ["DATASETS.SET_ASIDE", False, "OUTPUT_DIR"]  # so that it first scores at its end
    cli(*words, "whole")
    scene, calls = BoxDataset.scene, []

    def failing(self, index, seed):
        calls.append(index)  # each worker counts for itself
        if seed is None:
            raise OSError("in evaluation")
        if len(calls) > 12 and not Path("killed").exists():
            Path("killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return scene(self, index, seed)

    with monkeypatch.context() as patch:
        patch.setattr(BoxDataset, "scene", failing)
        printed = cli(*words, "cut", status=1)
        assert "killed by SIGKILL" in printed
        assert "Stopped and saved after step" in printed
        printed = cli(*words, "cut", status=1)
        assert "OSError: in evaluation" in printed
        assert "saved after step 12" in printed
    cli(*words, "cut")
    torch.testing.assert_close(*(checkpoint(f)["model"] for f in ("whole", "cut")), atol=0, rtol=0)
    assert Path("cut/model_best.pth").exists()


@pytest.mark.parametrize("ranks", [1, 2])
def test_workers_leave_nothing_in_the_temporary_folder(tasks, ranks):
    words = ["train", "--num-gpus", ranks, *tasks["classification"], "DATALOADER.NUM_WORKERS", 2]
    with TemporaryDirectory() as folder:  # pytest's own has too long a name for a socket
        finish(start(*words, "OUTPUT_DIR", "out", env=os.environ | {"TMPDIR": folder}))
        assert not list(Path(folder).glob("pymp-*"))


def test_under_torchrun_every_rank_ends_when_one_loses_a_worker(tasks):
    port = ["--master-addr", "127.0.0.1", "--master-port", free_port()]
    program = ["-m", "torch.distributed.run", *port, "--nproc-per-node", 2, "-m", "gal_det"]
    keys = [*LONGER, "SOLVER.MAX_ITER", 10**6, "SOLVER.CHECKPOINT_PERIOD", 20, "OUTPUT_DIR", "out"]
    process = start("train", *tasks["classification"], *keys, program=program)
    wait_for_checkpoint(process, "out")
    family = psutil.Process(process.pid).children(recursive=True)
    max(psutil.Process(process.pid).children(), key=lambda p: p.pid).children()[-1].kill()
    printed = finish(process, 1)
    assert "A loader worker was killed by SIGKILL" in printed
    step = checkpoint("out", Path("out/last_checkpoint").read_text())["step"]
    assert f"saved after step {step}." in printed
    assert not any(map(is_alive, family))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_signal_to_every_process_saves(cli, tasks, monkeypatch, engine):
    from gal_det.engine.scaling import LossScaler

    descend, others = LossScaler.descend, set(psutil.Process().children())

    def signalling(*arguments):
        for process in (*set(psutil.Process().children()) - others, psutil.Process()):
            process.terminate()
        descend(*arguments)

    monkeypatch.setattr(LossScaler, "descend", signalling)
    words = ["train", "--engine", engine, *tasks["detection"], *LONGER, "OUTPUT_DIR", "out"]
    assert "saved after step 1." in cli(*words, status=143)


def set_scale(folder, engine, scale):
    content = checkpoint(folder)
    state = {"scale": scale, "growth_factor": 2.0, "backoff_factor": 0.5}
    state |= {"growth_interval": 2000, "_growth_tracker": 1999}
    if engine == "native":
        content["training"]["scaler"] = state
    else:
        content["training"]["trainer"]["_trainer"]["grad_scaler"] = state
    torch.save(content, Path(folder, "model_final.pth"))
    return content["training"]["model"]["class_embed.weight"]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("dtype", "skipped"), [("bfloat16", None), ("float16", 2)])
def test_a_late_loss_scale_does_no_silent_harm(cli, tasks, engine, dtype, skipped):
    words = ["train", "--engine", engine, *tasks["detection"], "--resume", "OUTPUT_DIR", "out"]
    words += ["SOLVER.WEIGHT_DECAY", 0, "SOLVER.OPTIMIZER", "sgd", "SOLVER.MOMENTUM", 0]
    cli(*words, "SOLVER.MAX_ITER", 1)
    before = set_scale("out", engine, 2.0**70)  # where 100,000 steps without an overflow lead
    printed = cli(
        *words, "SOLVER.AMP.ENABLED", True, "SOLVER.AMP.DTYPE", dtype, "SOLVER.MAX_ITER", 3
    )
    after = checkpoint("out")["training"]["model"]["class_embed.weight"]
    assert torch.equal(before, after) == bool(skipped)
    assert [row.get("amp/skipped_steps") for row in read_metrics(Path("out"))][-1] == skipped
    assert ("2 steps skipped" in printed) == bool(skipped)


def test_skipped_steps_add_up_over_a_resume_and_endless_ones_end_the_run(cli, tasks, monkeypatch):
    words = ["train", *tasks["classification"], "SOLVER.AMP.ENABLED", True, "--resume"]
    words += ["SOLVER.AMP.DTYPE", "float16", "SOLVER.MAX_ITER", 8, "OUTPUT_DIR"]
    cli(*words, "whole")
    interrupt_at(monkeypatch, 4)
    cli(*words, "cut", status=143)
    cli(*words, "cut")
    assert_same_run("whole", "cut")
    whole, cut = (read_metrics(Path(f))[-1]["amp/skipped_steps"] for f in ("whole", "cut"))
    assert whole == cut
    content = checkpoint("cut")
    content["training"]["scaler"] |= {"scale": 2.0**-20}
    torch.save(content, "cut/model_final.pth")
    assert "not finite in float16" in cli(*words, "cut", "SOLVER.MAX_ITER", 9, status=2)
