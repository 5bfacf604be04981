"""The time from the start of `gal-det predict` to one image's result."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from gal_det.data.images import digits

ROOT = Path(__file__).parents[2]


def cpu_seconds(*words: str | Path) -> float:
    """Run `gal-det`, and return its CPU seconds."""
    before = os.times()
    subprocess.check_output([sys.executable, "-m", "gal_det", *words], cwd=ROOT)
    after = os.times()
    user = after.children_user - before.children_user
    system = after.children_system - before.children_system
    return user + system


def one_image(rounds: int) -> dict[str, Any]:
    """Time `gal-det predict` on one photograph, with the plan's quick model."""
    results: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        digits.write_scenes(folder / "scenes", train=8, test=2)
        Image.open(folder / "scenes/test/00001.png").resize((640, 480)).save(folder / "photo.jpg")
        keys = ["PLAN.START", "imagenet", "INPUT.FRAME", "320,256", "SOLVER.MAX_ITER", "2"]
        keys += ["MODEL.SECOND_LOOK.ENABLED", "False"]
        cpu_seconds("train", "--data", folder / "scenes", *keys, "OUTPUT_DIR", name)
        files = {"checkpoint": folder / "model_final.pth", "onnx": folder / "model.onnx"}
        cpu_seconds("export", files["checkpoint"], "--output", files["onnx"])
        for kind, file in files.items():
            words: list[str | Path] = ["predict", file, folder / "photo.jpg"]
            laps = [cpu_seconds(*words, "--output", folder / kind) for _ in range(rounds)]
            results[f"one_image_cpu_seconds_{kind}"] = np.median(laps)
    return results
