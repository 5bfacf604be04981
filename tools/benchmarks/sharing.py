"""A training step beside a busy process, with OpenMP's threads spinning briefly or as usual."""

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

_RUNS = {
    "detector": "--config-file detection/demo.yaml",
    "classifier": "--config-file classification/demo.yaml",
}
_BRIEF_SPIN = {"GOMP_SPINCOUNT": "3000"}


@contextmanager
def _busy_process() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def _step_seconds(words: str, busy: bool, variables: dict[str, str]) -> float:
    inherited = {k: v for k, v in os.environ.items() if "OMP_" not in k and "MKL_" not in k}
    with tempfile.TemporaryDirectory() as folder, _busy_process() if busy else nullcontext():
        keys = ["SOLVER.MAX_ITER", "50", "SOLVER.LOG_PERIOD", "10", "OUTPUT_DIR", folder]
        command = [sys.executable, "-m", "gal_det", "train", *words.split(), *keys]
        subprocess.run(command, env=inherited | variables, check=True, capture_output=True)
        return float(np.mean([row["time"] for row in read_metrics(Path(folder))[1:]]))


def measure(rounds: int) -> dict[str, Any]:
    """Meant for two cores: use `taskset` on a larger machine."""
    found: dict[str, Any] = {}
    settings = [(busy, own) for busy in (False, True) for own in (_BRIEF_SPIN, {})]
    for name, words in _RUNS.items():
        laps = [[_step_seconds(words, *each) for each in settings] for _ in range(rounds // 2 or 1)]
        idle, idle_default, busy, busy_default = np.transpose(laps)
        found |= spread(f"busy_slowdown_{name}", busy / idle)
        found |= spread(f"busy_slowdown_by_default_{name}", busy_default / idle_default)
        found |= spread(f"idle_cost_{name}", idle / idle_default)
    return found
