"""`Predictor` over a folder, against the first release on the same checkpoint."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from benchmarks.race import spread
from gal_det.data.images import digits

_ROOT = Path(__file__).parents[2]
_RELEASE = "d85aa64"
_TIMING = """
import sys, time
from gal_det import Predictor
from gal_det.engine.hardware import keep_freed_memory  # where both releases have it
keep_freed_memory()
predictor = Predictor(sys.argv[1])
predictor(sys.argv[2] + "/0.jpg")
start = time.perf_counter()
predictor(sys.argv[2], 0.3)
print(time.perf_counter() - start)
"""


def _python(code: Path, *words: str | Path) -> str:
    environment = os.environ | {"PYTHONPATH": str(code)}
    return subprocess.check_output([sys.executable, *words], cwd=code, env=environment, text=True)


def measure(rounds: int) -> dict[str, Any]:
    """300 JPEG files of 640x480, and `fast_tiny.yaml`'s model. Needs the project's git history."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(["git", "archive", _RELEASE], cwd=_ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(old := folder / "release", filter="data")
        digits.write_scenes(folder / "scenes", train=300, test=2)
        (photos := folder / "photos").mkdir()
        for number, file in enumerate((folder / "scenes/train").iterdir()):
            Image.open(file).resize((640, 480)).save(photos / f"{number}.jpg", quality=90)
        keys = ["SOLVER.MAX_ITER", "2", "OUTPUT_DIR", name]
        _python(old, "-m", "gal_det", "train", "--data", folder / "scenes", *keys)
        words = ["-c", _TIMING, f"{name}/model_final.pth", str(photos)]
        laps = [[float(_python(code, *words)) for code in (old, _ROOT)] for _ in range(rounds)]
    then, now = np.transpose(laps)
    return spread("predict_speedup", then / now) | {"predict_ms_per_file": np.median(now) / 0.3}
