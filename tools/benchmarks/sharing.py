"""Training beside a busy process, with threads that follow the load and with a fixed number."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.race import spread
from gal_det.engine.folder import read_metrics

_RUNS = {"detector": ("detection/demo.yaml", 160), "classifier": ("classification/demo.yaml", 1200)}
_FIXED = {"OMP_NUM_THREADS": "2"}


@contextmanager
def _busy_process() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def _step_seconds(config: str, steps: int, busy: bool, variables: dict[str, str]) -> float:
    """The mean over the whole run, so the time that it takes to notice the load counts."""
    inherited = {k: v for k, v in os.environ.items() if "OMP_" not in k and "MKL_" not in k}
    with tempfile.TemporaryDirectory() as folder, _busy_process() if busy else nullcontext():
        keys = f"SOLVER.MAX_ITER {steps} SOLVER.LOG_PERIOD 20 TEST.EVAL_PERIOD {steps}".split()
        command = [sys.executable, "-m", "gal_det", "train", "--config-file", config, *keys]
        command += ["OUTPUT_DIR", folder]
        subprocess.run(command, env=inherited | variables, check=True, capture_output=True)
        return float(np.mean([row["time"] for row in read_metrics(Path(folder))]))


def measure(rounds: int) -> dict[str, Any]:
    """Meant for two cores: use `taskset` on a larger machine."""
    found: dict[str, Any] = {}
    for name, run in _RUNS.items():
        settings: list[tuple[bool, dict[str, str]]] = [(False, _FIXED), (False, {}), (True, {})]
        laps = [[_step_seconds(*run, *each) for each in settings] for _ in range(rounds // 2 or 1)]
        fixed, idle, busy = np.transpose(laps)
        found |= spread(f"busy_slowdown_{name}", busy / idle)
        found |= spread(f"idle_cost_{name}", idle / fixed)
        slowdown = _step_seconds(*run, True, _FIXED) / np.median(fixed)
        found[f"busy_slowdown_with_fixed_threads_{name}"] = slowdown
    return found
