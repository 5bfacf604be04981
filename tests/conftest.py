import json
import logging
import os
import subprocess
import sys
import tarfile
from functools import cache
from pathlib import Path

import drawn
import pytest
import random_weights
import torch
from support import FIXTURES, ROOT, make_arrays, make_table, use_hub_cache

from gal_det.cli import main

_HUB = "HF_HUB_OFFLINE", "HF_HUB_CACHE"
# Noted once, since pytest's workers inherit what is set below.
os.environ.setdefault("GAL_DET_OUTSIDE", json.dumps({k: os.environ.get(k, "") for k in _HUB}))
OUTSIDE = {k: v for k, v in (os.environ | json.loads(os.environ["GAL_DET_OUTSIDE"])).items() if v}
os.environ["OMP_NUM_THREADS"] = "1"  # for the programs that tests start
os.environ["HF_HUB_OFFLINE"] = "1"
os.environ["HF_HUB_CACHE"] = str(Path(__file__).with_name("no-hub"))  # see the `hub` fixture
torch.set_num_threads(1)


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    """Each test has its own working folder and seed, and logs where `caplog` sees it."""
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    log = logging.getLogger("gal_det")
    log.handlers, log.propagate = [], True
    log.setLevel(logging.INFO)


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("GAL_DET_TEST_DATA"):
        pytest.skip("GAL_DET_TEST_DATA is not set")
    return Path(os.environ["GAL_DET_TEST_DATA"])


@pytest.fixture(scope="session")
def lite0(tmp_path_factory):
    """Random weights of the plan's network, in a hub cache of their own."""
    return random_weights.save_lite0(tmp_path_factory.mktemp("hub"))


@pytest.fixture
def hub(lite0, monkeypatch):
    use_hub_cache(monkeypatch, lite0.parents[3])


@pytest.fixture(scope="session")
def _every_start(lite0, tmp_path_factory):
    cache = tmp_path_factory.mktemp("hub")
    (cache / lite0.parents[2].name).symlink_to(lite0.parents[2])
    random_weights.save_large_starts(cache)
    return cache


@pytest.fixture
def random_hub(_every_start, monkeypatch):
    """Gives this process a hub cache with random weights for every start."""
    use_hub_cache(monkeypatch, _every_start)


@pytest.fixture(scope="session")
def published():
    """Gives the folder of a model from the real hub, which no other test may reach."""

    @cache
    def folder(name):
        code = f"from gal_det.checkpoint import hub; print(hub.find_folder({name!r})[0])"
        command = [sys.executable, "-c", code]
        done = subprocess.run(command, env=OUTSIDE, capture_output=True, text=True, cwd=ROOT)
        if done.returncode:
            pytest.skip(done.stderr.splitlines()[-1])
        return Path(done.stdout.strip())

    return folder


@pytest.fixture
def real_hub(published, monkeypatch):
    """Puts the named model into the cache that this process reads."""

    def use(name):
        use_hub_cache(monkeypatch, published(name).parents[2])
        return published(name)

    return use


@pytest.fixture(scope="session")
def scenes(tmp_path_factory):
    """The demo's first scenes, on which the stored runs were trained. Those know an image by its
    file's bytes, which another release of Pillow would write differently."""
    folder = tmp_path_factory.mktemp("data")
    with tarfile.open(FIXTURES / "v1/scenes.tar.xz") as stored:
        stored.extractall(folder, filter="data")
    return folder / "scenes"


@pytest.fixture(scope="session")
def shapes(tmp_path_factory):
    return drawn.write_coco(tmp_path_factory.mktemp("shapes"))


@pytest.fixture(scope="session")
def tasks(scenes, tmp_path_factory):
    """Per task, the arguments of a run that takes about a second."""
    folder = tmp_path_factory.mktemp("data")
    small = "MODEL.BACKBONE.WIDTHS 8,8,16 MODEL.DETR.HIDDEN_DIM 16 MODEL.DETR.DIM_FEEDFORWARD 16"
    short = (
        "SOLVER.MAX_ITER 4 SOLVER.IMS_PER_BATCH 4 SOLVER.WARMUP_ITERS 2 SOLVER.AMP.ENABLED False"
    )
    each = {
        "detection": ("detection/demo.yaml", scenes, small),
        "classification": (
            "classification/demo.yaml",
            make_arrays(folder / "set.npz"),
            "MODEL.CLASSIFIER.WIDTHS 4,8 GAL.HIDDEN 8 INPUT.SHIFT 1",
        ),
        "regression": (
            "regression/table.yaml",
            make_table(folder / "set.csv"),
            "DATASETS.TARGET price MODEL.REGRESSOR.HIDDEN 16 GAL.HIDDEN 8",
        ),
    }
    return {
        task: ["--config-file", config, "--data", str(data), *f"{keys} {short}".split()]
        for task, (config, data, keys) in each.items()
    }


@pytest.fixture
def cli(capsys, request):
    """Runs the command in this process, checks its exit status and gives what it printed."""

    def run(*words, status=0):
        with pytest.MonkeyPatch.context() as patch:
            if request.node.get_closest_marker("no_curves"):
                patch.setattr("gal_det.engine.hooks.output.draw_curves", lambda *_: None)
                patch.setattr("gal_det.runs.train.write_report", lambda *_, **__: None)
            found = main([str(word) for word in words])
        printed = capsys.readouterr()
        assert found == status, printed.out + printed.err
        assert "Traceback" not in printed.err or status == 1
        return printed.out + printed.err

    return run


@pytest.fixture(scope="session")
def trained(tasks, tmp_path_factory):
    """Gives the folder of a task's finished run. Tests must not change it."""
    folder = tmp_path_factory.mktemp("runs")

    def run(task):
        if not (folder / task).exists():
            assert main(["train", *tasks[task], "OUTPUT_DIR", str(folder / task)]) == 0
        return folder / task

    return run
