"""The time to predict: from the start of `gal-det predict`, and against a YOLO."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from gal_det import Predictor
from gal_det.config.data_options import read_splits
from gal_det.config.written import load_config
from gal_det.data.images import digits
from gal_det.inference.backends.onnx_runtime import as_network
from gal_det.reporting.pictures import spread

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


def against_yolo(rounds: int) -> dict[str, Any]:
    """Time whole predictions of the runs in GAL_DET_RUNS, on their own test images, over the bare
    graph in GAL_DET_YOLO at 640x640. The two take turns."""
    runs, graph = os.environ.get("GAL_DET_RUNS"), os.environ.get("GAL_DET_YOLO")
    if not (runs and graph):
        return {"against_yolo": "skipped: set GAL_DET_RUNS and GAL_DET_YOLO"}
    yolo = as_network(Path(graph).read_bytes())
    pixels = np.random.default_rng(0).random((1, 3, 640, 640), np.float32)
    results = {}
    for run in map(Path, runs.split(os.pathsep)):
        test = read_splits(load_config(run / "config.yaml")).test
        images = [test.image(index) for index in spread(len(test), 2 * rounds)]
        predictor = Predictor(run, device="cpu")
        laps = []
        for image in [images[0], *images]:  # the first warms both up
            started = time.process_time()
            predictor(image)
            between = time.process_time()
            yolo(pixels)
            laps.append((between - started, time.process_time() - between))
        ours, theirs = 1000 * np.median(laps[1:], axis=0)
        results[run.name] = {"ms": ours, "yolo_ms": theirs, "time_ratio": ours / theirs}
    return {"against_yolo": results}
