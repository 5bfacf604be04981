"""`gal_det.train`, `Run` and `compare`."""

import logging
import random
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
import numpy as np
import pytest
import torch
from interrupting import interrupt_at
from nbclient import NotebookClient
from support import assert_same_run, finish, read_json, start, write_json

import gal_det
from gal_det.config.written import pairs


def arguments(words):
    return {"config": words[1], "data": Path(words[3]), "overrides": pairs(words[4:])}


def process_state():
    log = logging.getLogger("gal_det")
    return (
        (log.handlers[:], log.level, log.propagate, logging.root.handlers[:]),
        [signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM, signal.SIGCHLD)],
        torch.get_num_threads(),
        (random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()),
    )


def test_it_is_the_command_lines_run_and_leaves_the_process_as_it_was(tasks, trained, scenes):
    given, before = arguments(tasks["detection"]), process_state()
    threads = set(threading.enumerate())
    given["overrides"] |= {"DATALOADER": {"NUM_WORKERS": 1}}
    run = gal_det.train(**given, output="one")
    with ThreadPoolExecutor(1) as pool:
        again = pool.submit(gal_det.train, **given, output="two").result()
    assert process_state() == before
    assert set(threading.enumerate()) <= threads
    assert_same_run("one", trained("detection"))
    assert run.results == again.results == gal_det.Run(trained("detection")).results
    assert run.predictor()(scenes / "test/00001.png", threshold=0)
    assert (run.config.SOLVER.MAX_ITER, run.metrics[-1]["iteration"]) == (4, 3)


def test_ctrl_c_saves_and_resume_goes_on(tasks, trained, monkeypatch, capsys):
    interrupt_at(monkeypatch, 2, signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        gal_det.train(**arguments(tasks["regression"]), output="out", verbose=False)
    assert not capsys.readouterr().out
    with pytest.raises(gal_det.UserError, match="resume it"):
        _ = gal_det.Run("out").results
    gal_det.train(output="out", resume=True)
    assert_same_run("out", trained("regression"))


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"data": "nowhere"}, "does not exist"),
        ({"data": 3}, "must be a path"),
        ({"overrides": {"SOLVER.MAXITER": 1}}, "Did you mean SOLVER.MAX_ITER"),
        ({"overrides": ["SEED", 1]}, "must be a dict"),
        ({"minutes": "5"}, "positive number"),
        ({"resume": True, "overwrite": True}, "Give one"),
    ],
)
def test_a_mistake_raises_a_user_error(given, said):
    with pytest.raises(gal_det.UserError, match=said):
        gal_det.train(**given)


def test_compare_gives_its_file(tasks):
    result = gal_det.compare(**arguments(tasks["regression"]), output="study", seeds=2)
    assert (
        result["arms"]["gal"]["values"] == read_json("study/compare.json")["arms"]["gal"]["values"]
    )


def test_importing_stays_light():
    code = "import sys, gal_det; gal_det.UserError; print('torch' in sys.modules)"
    assert finish(start(code, program=["-c"])).strip() == "False"


def test_a_notebook_shows_a_run(tasks, monkeypatch):
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    write_json(Path("kernels/own/kernel.json"), {"argv": command, "display_name": "own"})
    monkeypatch.setenv("JUPYTER_PATH", str(Path.cwd()))
    given = arguments(tasks["classification"]) | {"data": tasks["classification"][3]}
    cell = nbformat.v4.new_code_cell(f"import gal_det\ngal_det.train(**{given!r})")
    notebook = NotebookClient(nbformat.v4.new_notebook(cells=[cell]), kernel_name="own").execute()
    *printed, shown = notebook.cells[0].outputs
    assert "Test results" in "".join(output.text for output in printed)
    assert "top1" in shown.data["text/plain"]
    assert "data:image/png" in shown.data["text/html"]
