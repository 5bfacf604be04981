"""Each feature's CPU seconds, on a small input and on one ten times as large."""

import io
import json
import tempfile
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from PIL import Image

from benchmarks.predicting import cpu_seconds
from gal_det.cli import main
from gal_det.data.images import digits

_IMAGES, _ROWS = 40, 1000  # of the small input
_SHORT = "SOLVER.MAX_ITER 10 SOLVER.IMS_PER_BATCH 4"
_DETECTOR = f"train --config-file detection/demo.yaml {_SHORT} MODEL.SECOND_LOOK.ENABLED True"
_DETECTOR += " MODEL.SECOND_LOOK.NETWORK tiny OUTPUT_DIR {out} --data"
_COMMANDS = {
    "train": _DETECTOR + " {data}/scenes",
    "masks": _DETECTOR + " {data}/scenes MODEL.MASK_ON True",
    "folds": _DETECTOR + " {data}/scenes --folds 2",
    "added_classes": _DETECTOR + " {data}/scenes --add-classes MODEL.WEIGHTS {run}/model_final.pth"
    " DATASETS.RENAME *=digit",
    "audit": "audit {run} --output {out}",
    "check_data": "check-data {data}/scenes --output {out}",
    "convert": "convert {data}/scenes --format yolo --output {out}",
    "predict": "predict {run} {data}/scenes/train --output {out}",
    "track": "predict {run} {data}/scenes/train --track --output {out}",
    "classification": f"train --config-file classification/demo.yaml {_SHORT} OUTPUT_DIR {{out}}"
    " --data {data}/pictures.npz",
    "table": f"train {_SHORT} OUTPUT_DIR {{out}} --data {{data}}/table.csv DATASETS.TARGET y",
}


def _write_inputs(folder: Path, times: int) -> None:
    digits.write_scenes(folder / "scenes", _IMAGES * times, _IMAGES * times // 4)
    for file in (folder / "scenes/annotations").iterdir():
        labels = json.loads(file.read_text())
        for each in labels["annotations"]:
            x, y, width, height = each["bbox"]
            each["segmentation"] = [[x, y, x + width, y, x + width / 2, y + height]]
        file.write_text(json.dumps(labels))
    files = sorted(folder.glob("scenes/train/*"))
    pictures = np.array([np.array(Image.open(file).resize((32, 32))) for file in files])
    classes = np.arange(len(pictures)) % 4
    np.savez(folder / "pictures.npz", train_images=pictures, train_labels=classes)
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(_ROWS * times, 8)).round(3))
    table.add_prefix("x").assign(y=table.sum(axis=1)).to_csv(folder / "table.csv", index=False)


def _in_python(*words: str) -> float:
    start = time.process_time()
    with redirect_stdout(io.StringIO()), redirect_stderr(said := io.StringIO()):
        if main(words):
            raise RuntimeError(said.getvalue())
    return time.process_time() - start


def measure(_rounds: int) -> dict[str, Any]:
    """Time each once as a command, and once in this process, which has made its imports."""
    results: dict[str, Any] = {}
    for times in (1, 10):
        with tempfile.TemporaryDirectory() as name:
            _write_inputs(Path(name), times)
            for feature, command in _COMMANDS.items():
                for way, run in (("command", cpu_seconds), ("python", _in_python)):
                    places = {"run": f"{name}/train_command", "out": f"{name}/{feature}_{way}"}
                    words = [word.format(data=name, **places) for word in command.split()]
                    results[f"{feature}_cpu_seconds_{way}_{times}x"] = round(run(*words), 1)
    return results
