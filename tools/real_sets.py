#!/usr/bin/env python3
"""Trains on each real set with no setting given, and prints test scores, CPU time and memory.

The runs take turns, and all but those of an hour have one thread. Where `--yolo-python` has
ultralytics installed, YOLO11n trains from scratch for as long as our run took. Runs that are in the
output are kept, so the command can be repeated or split up. docs/performance.md has the figures.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

import yaml  # noqa: E402
from tabulate import tabulate  # noqa: E402

from gal_det.files import write_json  # noqa: E402


class Row(NamedTuple):
    folder: str
    words: tuple[str, ...] = ()
    has_weights: bool = True
    has_peer: bool = False
    test: str = ""  # where it is not the set's own test split
    first: int = 0  # of the training images by name, if not all
    threads: int = 1


_TIMED_IMAGES = 32
_UNTIMED_IMAGES = 8  # during which the model is prepared
_QUICK = ("PLAN.START", "imagenet")
REFERENCE = "bccd_fast_tiny"
ROWS = {
    REFERENCE: Row("bccd", ("--config-file", "detection/fast_tiny.yaml")),
    "raccoon": Row("raccoon"),
    "raccoon_no_weights": Row("raccoon", has_weights=False, has_peer=True),
    "raccoon_10": Row("raccoon", test="raccoon#test", first=10),
    "aquarium": Row("aquarium#train", test="aquarium#val"),
    "aquarium_hour": Row("aquarium#train", ("--minutes", "60"), test="aquarium#val", threads=2),
    "aquarium_quick": Row("aquarium#train", _QUICK, test="aquarium#val"),
    "cable": Row("cable#train", test="cable#val"),
    "cable_quick": Row("cable#train", _QUICK, test="cable#val"),
    "cable_hour": Row("cable#train", ("--minutes", "60"), test="cable#val", threads=2),
    "coffee": Row("coffee#train", test="coffee#val"),
    "crack": Row("crack#train", test="crack#val"),
    "crack_quick": Row("crack#train", _QUICK, test="crack#val"),
    "balloon": Row("balloon"),
    "pothole": Row("pothole_seg"),
    "nuclei": Row("nuclei"),
    "pedestrians": Row("pedestrians"),
    "signatures": Row("signatures"),
    "football": Row("football"),
    "thermal": Row("thermal"),
    "aerial": Row("aerial", has_peer=True),
    "chess": Row("chess", has_peer=True),
    "bccd": Row("bccd", has_peer=True),
    "cifar100": Row("cifar100/cifar100_subset.npz"),
    "imagefolder": Row("imagefolder"),
}


class Result(NamedTuple):
    score: float
    cpu_seconds: float
    peak_mb: float
    note: str
    without_look: float | None = None  # the detector's own score
    image_ms: float | None = None  # that a detector takes to predict


def timed(command: list[str | Path], folder: Path, **variables: str) -> tuple[float, float]:
    """The CPU seconds and the peak memory of a program, whose output goes into the folder."""
    folder.mkdir(parents=True, exist_ok=True)
    environment = os.environ | {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", **variables}
    with (folder / "output.txt").open("w") as log:
        child = subprocess.Popen(command, stdout=log, stderr=log, env=environment, cwd=ROOT)
        _, status, used = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"The run failed: see {log.name}")
    return used.ru_utime + used.ru_stime, used.ru_maxrss / 1024


def first_images(train: Path, count: int, path: Path) -> Path:
    """A COCO file of those in the folder."""
    labels = json.loads((train / "_annotations.coco.json").read_text())
    images = sorted(labels["images"], key=lambda image: image["file_name"])[:count]
    images = [image | {"file_name": str(train / image["file_name"])} for image in images]
    notes = [
        note for note in labels["annotations"] if note["image_id"] in {i["id"] for i in images}
    ]
    write_json(path, labels | {"images": images, "annotations": notes}, own=False)
    return path


def prediction_ms(folder: Path) -> float:
    """Return the CPU time that a run's detector takes for a decoded test image, on one thread."""
    import torch

    from gal_det import Predictor
    from gal_det.config.data_options import read_splits
    from gal_det.config.written import load_config

    torch.set_num_threads(1)
    test = read_splits(load_config(folder / "config.yaml")).test
    images = [test.image(index % len(test)) for index in range(_UNTIMED_IMAGES + _TIMED_IMAGES)]
    predictor = Predictor(folder / "model_final.pth", device="cpu")
    results = predictor.stream(images)
    for _ in range(_UNTIMED_IMAGES):
        next(results)
    started = time.process_time()
    timed_images = len(list(results))
    return 1000 * (time.process_time() - started) / timed_images


def ours(row: Row, data: Path, seed: int, folder: Path) -> Result:
    command: list[str | Path] = [
        sys.executable,
        "-m",
        "gal_det",
        "train",
        "--overwrite",
        *row.words,
    ]
    source = data / row.folder
    source = first_images(source / "train", row.first, folder / "set.json") if row.first else source
    command += ["--data", source, "SEED", str(seed), "OUTPUT_DIR", folder]
    command += ["DATASETS.TEST", data / row.test] if row.test else []
    no_hub = {"HF_HUB_OFFLINE": "1", "HF_HUB_CACHE": str(folder / "no_weights")}
    threads = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(row.threads))
    used = timed(command, folder, **threads, **({} if row.has_weights else no_hub))
    results = json.loads((folder / "results.json").read_text())
    weights = yaml.safe_load((folder / "config.yaml").read_text())["MODEL"]["WEIGHTS"]
    score = results.get("AP", results.get("top1"))
    image_ms = prediction_ms(folder) if "AP" in results else None
    return Result(score, *used, weights or "from scratch", results.get("AP_without_look"), image_ms)


def peer(python: Path, data: Path, seconds: float, folder: Path) -> Result:
    from benchmarks import yolo_sets

    truth = yolo_sets.write(data, folder)
    command: list[str | Path] = [
        python,
        ROOT / "tools/benchmarks/yolo_peer.py",
        folder,
        str(seconds),
    ]
    used = timed(
        command,
        folder,
        YOLO_OFFLINE="true",
        YOLO_AUTOINSTALL="false",
        YOLO_CONFIG_DIR=str(folder / "settings"),
    )
    found = json.loads((folder / "found.json").read_text())
    return Result(yolo_sets.score(truth, found["images"]), *used, f"{found['epochs']} epochs")


def stored(folder: Path) -> Result | None:
    path = folder / "measured.json"
    return Result(**json.loads(path.read_text())) if path.exists() else None


def _score_in_words(run: Result) -> str:
    without = "" if run.without_look is None else f" ({run.without_look:.1f})"
    return f"{run.score:.1f}{without}"


def table(output: Path) -> str:
    reference, rows = stored(output / REFERENCE / "seed_0"), []
    for name in ROWS:
        runs = [run for folder in sorted(output.glob(f"{name}/seed_*")) if (run := stored(folder))]
        if runs:
            first, other = runs[0], stored(output / name / "yolo")
            share = f" ({first.cpu_seconds / reference.cpu_seconds:.2f})" if reference else ""
            scores = ", ".join(map(_score_in_words, runs))
            cost = f"{first.cpu_seconds:.0f}{share}"
            yolo = other and f"{other.score:.1f} ({other.note}, {other.cpu_seconds:.0f} s)"
            image_ms = first.image_ms and f"{first.image_ms:.0f}"
            rows.append([name, first.note, scores, cost, f"{first.peak_mb:.0f}", image_ms, yolo])
    header = [
        "set",
        "start",
        "test score by seed (without the look)",
        "CPU s (of the reference)",
        "MB",
        "ms an image",
        "YOLO11n",
    ]
    return tabulate(rows, header, "github", disable_numparse=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the sets")
    parser.add_argument("--output", type=Path, required=True, metavar="DIR")
    parser.add_argument("--only", nargs="*", choices=list(ROWS), default=list(ROWS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    parser.add_argument("--yolo-python", type=Path, default=Path(sys.executable), metavar="PYTHON")
    args = parser.parse_args()
    data, output, python = (path.absolute() for path in (args.data, args.output, args.yolo_python))
    probe = "import importlib.util as u, sys; sys.exit(not u.find_spec('ultralytics'))"
    has_yolo = subprocess.run([python, "-c", probe]).returncode == 0
    for name in args.only:
        row = ROWS[name]
        for seed in [0] if name == REFERENCE else args.seeds:
            if not stored(folder := output / name / f"seed_{seed}"):
                write_json(folder / "measured.json", ours(row, data, seed, folder)._asdict())
        first, folder = stored(output / name / f"seed_{args.seeds[0]}"), output / name / "yolo"
        if first and row.has_peer and has_yolo and not stored(folder):
            result = peer(python, data / row.folder, first.cpu_seconds, folder)
            write_json(folder / "measured.json", result._asdict())
    print(table(output))


if __name__ == "__main__":
    main()
