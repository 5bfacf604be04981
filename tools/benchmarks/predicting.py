"""Prediction against earlier releases: over a folder, and from the start to one image's result."""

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
_FIRST_RELEASE, _LAST_RELEASE = "d85aa64", "3d4f93d"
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


def _unpacked(release: str, folder: Path) -> Path:
    archive = subprocess.check_output(["git", "archive", release], cwd=_ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / release, filter="data")
    return folder / release


def _cpu_seconds(code: Path, *words: str | Path) -> float:
    before = os.times()
    _python(code, *words)
    after = os.times()
    user = after.children_user - before.children_user
    system = after.children_system - before.children_system
    return user + system


def one_image(rounds: int) -> dict[str, Any]:
    """Time `gal-det predict` on one photograph, with the plan's quick model."""
    results: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        old = _unpacked(_LAST_RELEASE, folder)
        digits.write_scenes(folder / "scenes", train=8, test=2)
        Image.open(folder / "scenes/test/00001.png").resize((640, 480)).save(folder / "photo.jpg")
        keys = ["PLAN.START", "imagenet", "INPUT.FRAME", "320,256", "SOLVER.MAX_ITER", "2"]
        _python(
            old, "-m", "gal_det", "train", "--data", folder / "scenes", *keys, "OUTPUT_DIR", name
        )
        files = {"checkpoint": folder / "model_final.pth", "onnx": folder / "model.onnx"}
        _python(old, "-m", "gal_det", "export", files["checkpoint"], "--output", files["onnx"])
        for kind, file in files.items():
            words: list[str | Path] = ["-m", "gal_det", "predict", file, folder / "photo.jpg"]
            words += ["--output", folder / kind]
            laps = [
                [_cpu_seconds(code, *words) for code in (old, _ROOT)] for _ in range(rounds + 1)
            ]
            then, now = np.transpose(laps[1:])  # the first lap compiles the source
            results |= spread(f"one_image_speedup_{kind}", then / now)
            results[f"one_image_cpu_seconds_{kind}"] = np.median(now)
    return results


def measure(rounds: int) -> dict[str, Any]:
    """300 JPEG files of 640x480, and `fast_tiny.yaml`'s model. Needs the project's git history."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        old = _unpacked(_FIRST_RELEASE, folder)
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
