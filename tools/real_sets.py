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
from gal_det.recipes.starts import STARTS  # noqa: E402


class Row(NamedTuple):
    folder: str
    words: tuple[str, ...] = ()
    has_weights: bool = True
    has_peer: bool = False
    test: str = ""  # where it is not the set's own test split
    first: int = 0  # of the training images by name, if not all
    threads: int = 1
    val: str = ""  # images outside the training and the test split, on which starts are compared

    def starting(self, start: str) -> "Row":
        return self._replace(words=(*self.words, "PLAN.START", start), has_peer=False)


def _scored_on_val(name: str) -> Row:
    """Return the row of a set whose published score is on `valid`, so its `test` is for tuning."""
    return Row(f"{name}#train", test=f"{name}#val", val=f"{name}#test")


def _with_val(name: str, *, has_peer: bool = False) -> Row:
    return Row(name, has_peer=has_peer, val=f"{name}#val")


_TRAIN = (sys.executable, "-m", "gal_det", "train")
_TIMED_IMAGES = 32
_UNTIMED_IMAGES = 8  # during which the model is prepared
_HOUR = ("--minutes", "60")
REFERENCE = "bccd_fast_tiny"
ROWS = {
    REFERENCE: Row("bccd", ("--config-file", "detection/fast_tiny.yaml")),
    "raccoon": Row("raccoon"),
    "raccoon_no_weights": Row("raccoon", has_weights=False, has_peer=True),
    "raccoon_10": Row("raccoon", test="raccoon#test", first=10),
    "aquarium": _scored_on_val("aquarium"),
    "aquarium_hour": _scored_on_val("aquarium")._replace(words=_HOUR, threads=2),
    "cable": _scored_on_val("cable"),
    "cable_hour": _scored_on_val("cable")._replace(words=_HOUR, threads=2),
    "coffee": _scored_on_val("coffee"),
    "crack": _scored_on_val("crack"),
    "balloon": Row("balloon"),
    "pothole": Row("pothole_seg"),
    "nuclei": Row("nuclei"),
    "pedestrians": Row("pedestrians", ("DATASETS.FORMAT", "masks")),
    "signatures": _with_val("signatures"),
    "football": _with_val("football"),
    "thermal": Row("thermal"),
    "aerial": _with_val("aerial", has_peer=True),
    "chess": _with_val("chess", has_peer=True),
    "bccd": _with_val("bccd", has_peer=True),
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
    val_score: float | None = None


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


def val_score(val: Path, folder: Path) -> float:
    """Return the AP of a run's detector on these images."""
    output = folder / "on_val"
    command: list[str | Path] = [*_TRAIN, "--eval-only", "--config-file", folder / "config.yaml"]
    command += ["MODEL.WEIGHTS", folder / "model_final.pth"]
    timed([*command, "DATASETS.TEST", val, "OUTPUT_DIR", output], output)
    return json.loads((output / "results.json").read_text())["AP"]


def ours(row: Row, data: Path, seed: int, folder: Path) -> Result:
    command: list[str | Path] = [*_TRAIN, "--overwrite", *row.words]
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
    on_val = val_score(data / row.val, folder) if row.val else None
    start = weights or "from scratch"
    return Result(score, *used, start, results.get("AP_without_look"), image_ms, on_val)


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
    for name in sorted(folder.name for folder in output.iterdir()):
        runs = [run for folder in sorted(output.glob(f"{name}/seed_*")) if (run := stored(folder))]
        if runs:
            first, other = runs[0], stored(output / name / "yolo")
            share = f" ({first.cpu_seconds / reference.cpu_seconds:.2f})" if reference else ""
            scores = ", ".join(map(_score_in_words, runs))
            cost = f"{first.cpu_seconds:.0f}{share}"
            yolo = other and f"{other.score:.1f} ({other.note}, {other.cpu_seconds:.0f} s)"
            image_ms = first.image_ms and f"{first.image_ms:.0f}"
            on_val = first.val_score and f"{first.val_score:.1f}"
            peak_mb = f"{first.peak_mb:.0f}"
            rows.append([name, first.note, scores, on_val, cost, peak_mb, image_ms, yolo])
    header = [
        "set",
        "start",
        "test score by seed (without the look)",
        "validation score",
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
    parser.add_argument("--start", choices=list(STARTS), help="in place of the plan's choice")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    parser.add_argument("--yolo-python", type=Path, default=Path(sys.executable), metavar="PYTHON")
    args = parser.parse_args()
    data, output, python = (path.absolute() for path in (args.data, args.output, args.yolo_python))
    probe = "import importlib.util as u, sys; sys.exit(not u.find_spec('ultralytics'))"
    has_yolo = subprocess.run([python, "-c", probe]).returncode == 0
    rows = {name: ROWS[name] for name in args.only}
    if args.start:
        rows = {f"{name}_{args.start}": row.starting(args.start) for name, row in rows.items()}
    for name, row in rows.items():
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
