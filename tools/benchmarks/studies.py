"""What a comparison of many short runs spends besides training."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from gal_det.engine.folder import read_metrics

_STEPS = 300
_KEYS = f"SOLVER.MAX_ITER {_STEPS} SOLVER.LOG_PERIOD {_STEPS} TEST.EVAL_PERIOD {_STEPS}"


def measure(rounds: int) -> dict[str, Any]:
    """Once, as it is a hundred runs: the whole command's time over that of the training steps."""
    with tempfile.TemporaryDirectory() as folder:
        words = f"compare --config-file classification/demo.yaml --seeds 34 --jobs 1 {_KEYS}"
        command = [sys.executable, "-m", "gal_det", *words.split(), "--output", folder]
        started = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        whole = time.perf_counter() - started
        seconds = [read_metrics(run)[0]["time"] * _STEPS for run in Path(folder).glob("runs/*/*")]
    return {
        "study_time_ratio": whole / sum(seconds),
        "study": {"runs": len(seconds), "seconds_per_run": sum(seconds) / len(seconds)},
    }
