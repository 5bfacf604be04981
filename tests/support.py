"""Data and checks that several test files use."""

import json
import pickle
import re
import socket
import subprocess
import sys
from pathlib import Path
from unittest.mock import ANY

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

from gal_det import Predictor
from gal_det.data.problems import ReadOptions
from gal_det.data.splits.loading import load_splits
from gal_det.data.splits.sources import Sources

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests/fixtures"
TASKS = ("detection", "classification", "regression")


def make_image(path, size=(64, 48), seed=0, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    blocks = np.random.default_rng(seed).integers(0, 255, (4, 4, 3), dtype=np.uint8)
    Image.fromarray(blocks).resize(size).save(path, **options)
    return path


def make_arrays(path, classes=3, count=30, side=8):
    rng = np.random.default_rng(0)
    arrays = {"class_names": [f"class {index}" for index in range(classes)]}
    for split in ("train", "test"):
        labels = np.arange(count) % classes
        images = (
            rng.integers(0, 60, (count, side, side, 3))
            + (labels * 190 // classes)[:, None, None, None]
        )
        arrays |= {
            f"{split}_images": images.astype(np.uint8),
            f"{split}_labels": labels.astype(np.uint8),
        }
    np.savez(path, **arrays)
    return path


def houses(rows=60):
    rng = np.random.default_rng(0)
    area, age = rng.uniform(30, 200, rows).round(1), rng.integers(0, 90, rows).astype(float)
    town = rng.choice(["Köln", "Bonn", "Bad Ems"], rows)
    price = (3 * area - age + 100 * (town == "Köln")).round(2)
    age[::11] = np.nan
    return pd.DataFrame({"area": area, "age": age, "town": town, "price": price})


def make_table(path):
    houses().to_csv(path, index=False)
    return path


def read_json(path):
    return json.loads(Path(path).read_text())


def write_json(path, value):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(value))
    return path


def load(path, task="detection", **options):
    return load_splits(Sources([str(path)]), task, ReadOptions(**options))


def checkpoint(folder, name="model_final.pth"):
    return torch.load(Path(folder, name), weights_only=True)


def assert_same_run(a, b, tolerance=0.0):
    """The same evaluated weights, trained weights and GAL head."""
    ours, theirs = checkpoint(a), checkpoint(b)
    for part in (
        lambda c: c["model"],
        lambda c: c["training"]["model"],
        lambda c: c["training"]["criterion"],
    ):
        torch.testing.assert_close(part(ours), part(theirs), rtol=0, atol=tolerance)


def is_among(record, others):
    """Up to rounding, which may also swap records whose scores nearly tie."""
    close = {
        key: value if isinstance(value, str | int | None) else pytest.approx(value, 1e-4, 1e-3)
        for key, value in record.items()
        if key not in ("segmentation", "corners")
    }
    if "corners" in record:
        close["corners"] = [pytest.approx(corner, abs=0.05) for corner in record["corners"]]
        close["rotated_box"] = pytest.approx(record["rotated_box"], abs=0.1)
    if "area" in record:  # a pixel or two of a mask may round otherwise
        close |= {"area": pytest.approx(record["area"], 0.02, 2)}
        close |= {"segmentation": ANY, "rotated_box": ANY}
    return close in others


def assert_onnx_predicts_the_same(checkpoint_file, onnx_file, inputs):
    ours, theirs = (Predictor(file)(inputs, threshold=0) for file in (checkpoint_file, onnx_file))
    assert ours
    assert all(is_among(record, theirs) for record in ours[:3])


def start(*words, program=("-m", "gal_det"), **options):
    command = [sys.executable, *map(str, (*program, *words))]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )


def finish(process, status=0):
    try:
        printed = process.communicate(timeout=400)[0]
    finally:
        process.kill()
    assert process.returncode == status, printed
    return printed


def make_folders(root):
    for split in ("train", "val"):
        for name in ("ant", "bee"):
            for index in range(3):
                make_image(
                    root / split / name / f"{index}.jpg", (40 + 9 * index, 50), len(name) + index
                )
    return root


def make_cifar(folder, classes, binary=False):
    """Writes the official layout; gives the images and labels that each batch file has."""
    folder.mkdir(parents=True)
    images = np.random.default_rng(0).integers(0, 256, (4, 32, 32, 3), np.uint8)
    rows, labels = images.transpose(0, 3, 1, 2).reshape(4, -1), [0, classes - 1, 3, 3]
    names, ten = [f"name{index}" for index in range(classes)], classes == 10
    for file in (
        [*(f"data_batch_{n}" for n in range(1, 6)), "test_batch"] if ten else ["train", "test"]
    ):
        if binary:
            before = [labels] if ten else [[1] * 4, labels]
            np.column_stack([*before, rows]).astype(np.uint8).tofile(folder / f"{file}.bin")
        else:
            batch = {b"data": rows, b"labels" if ten else b"fine_labels": labels}
            (folder / file).write_bytes(pickle.dumps(batch, 2))
    if binary:
        (folder / ("batches.meta.txt" if ten else "fine_label_names.txt")).write_text(
            "\n".join(names)
        )
    else:
        meta = {"label_names" if ten else "fine_label_names": names}
        (folder / ("batches.meta" if ten else "meta")).write_bytes(pickle.dumps(meta, 2))
    return images, labels


def use_hub_cache(monkeypatch, folder):
    """In this process, and in those that it starts."""
    monkeypatch.setenv("HF_HUB_CACHE", str(folder))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(folder))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def evaluate(cli, truth, found, *flags, status=0):
    files = write_json(Path("truth.json"), truth), write_json(Path("found.json"), found)
    return cli("evaluate", *files, "--output", "out", *flags, status=status)


def assert_onnx_needs_no_torch(checkpoint_file, onnx_file, path):
    """The command gives the checkpoint's records, and never imports torch."""
    words = ["predict", onnx_file, path, "--threshold", 0, "--output", "light"]
    imported = finish(start(*words, program=("-X", "importtime", "-m", "gal_det")))
    assert "onnxruntime" in imported
    assert not re.search(r"\| +torch$", imported, re.M)
    theirs = read_json("light/predictions.json")
    ours = Predictor(checkpoint_file)(str(path), threshold=0)
    assert ours
    assert all(is_among(record, theirs) for record in ours[:3])
