"""Scoring and loading at COCO's scale, against pycocotools, on generated files."""

import contextlib
import io
import json
import os
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch
from PIL import Image
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

from benchmarks.race import Lap, Work, race, ratio
from gal_det.adapters.task import build_adapter, task_named
from gal_det.config.data_options import read_splits
from gal_det.config.written import load_config
from gal_det.data.formats.coco import read_coco
from gal_det.data.images.results import read_detections
from gal_det.data.problems import Problems, ReadOptions
from gal_det.engine.sampling import Sampler, load, steps_per_epoch
from gal_det.evaluation.coco import average_precision


def _boxes(rng: np.random.Generator, count: int) -> np.ndarray:
    """In shares of the image."""
    sizes = np.exp(rng.uniform(np.log(0.02), np.log(0.7), (count, 2)))
    return np.hstack([rng.random((count, 2)) * (1 - sizes), sizes])


def _write_truth(
    path: Path, images: int, boxes: int, size: tuple[int, int], classes: int = 80
) -> list[dict[str, Any]]:
    rng = np.random.default_rng(0)
    columns = (
        rng.integers(images, size=boxes),
        rng.integers(1, classes + 1, boxes),
        (_boxes(rng, boxes) * (size * 2)).round(2),
    )
    notes = [
        {
            "id": key,
            "image_id": image,
            "category_id": label,
            "bbox": box,
            "area": box[2] * box[3],
            "iscrowd": int(key % 100 == 0),
        }
        for key, (image, label, box) in enumerate(
            zip(*(c.tolist() for c in columns), strict=True), 1
        )
    ]
    listed = [
        {"id": i, "file_name": f"{i:012d}.jpg", "width": size[0], "height": size[1]}
        for i in range(images)
    ]
    categories = [{"id": key, "name": f"class {key}"} for key in range(1, classes + 1)]
    path.write_text(
        json.dumps({"info": {}, "images": listed, "annotations": notes, "categories": categories})
    )
    return notes


def _scoring(ours: bool, truth: Path, found: Path) -> Work:
    def our_work() -> list[float | None]:
        data = read_coco(truth, ReadOptions(), Problems(), with_images=False)
        return list(average_precision(data, read_detections(found, data, Problems())[0]).values())[
            :12
        ]

    def their_work() -> list[float]:
        with contextlib.redirect_stdout(io.StringIO()):
            data = COCO(str(truth))
            scorer = COCOeval(data, data.loadRes(str(found)), "bbox")
            scorer.evaluate()
            scorer.accumulate()
            scorer.summarize()
        return (100 * scorer.stats).tolist()

    return our_work if ours else their_work


def _check_equal(laps: dict[str, Lap]) -> None:
    if not np.allclose(laps["ours"].result, laps["peer"].result, rtol=0, atol=1e-9):
        raise RuntimeError(f"The figures differ: {laps['ours'].result} and {laps['peer'].result}")


def evaluation(rounds: int) -> dict[str, Any]:
    """From the two files to the 12 figures. Half of the detections are near an object."""
    rng = np.random.default_rng(1)
    with tempfile.TemporaryDirectory() as folder:
        truth, found = Path(folder, "truth.json"), Path(folder, "found.json")
        notes = _write_truth(truth, 5000, 36_800, (640, 480))
        own: list[list[dict[str, Any]]] = [[] for _ in range(5000)]
        for note in notes:
            own[note["image_id"]].append(note)
        records = []
        for image, objects in enumerate(own):
            for index, box in enumerate(_boxes(rng, 100) * [640, 480, 640, 480]):
                label, score = int(rng.integers(1, 81)), rng.random() / 2
                if objects and index < 50:
                    note = objects[index % len(objects)]
                    box = note["bbox"] + np.tile(note["bbox"][2:], 2) * rng.uniform(-0.12, 0.12, 4)
                    label, score = note["category_id"], rng.random() ** (1 + index // len(objects))
                records.append(
                    {
                        "image_id": image,
                        "category_id": label,
                        "bbox": box.round(2).tolist(),
                        "score": score,
                    }
                )
        found.write_text(json.dumps(records))
        contenders = {n: partial(_scoring, n == "ours", truth, found) for n in ("ours", "peer")}
        laps = race(dict(contenders), max(rounds // 3, 1), warm_up=0)
    _check_equal(laps)
    return ratio("eval_speedup", laps["peer"], laps["ours"]) | {
        "eval": {n: x.summary() for n, x in laps.items()}
    }


def many_classes(_: int) -> dict[str, Any]:
    """The memory that scoring takes for 4,000 images of 1,000 classes, with three boxes each."""
    rng = np.random.default_rng(1)
    with tempfile.TemporaryDirectory() as folder:
        truth, found = Path(folder, "truth.json"), Path(folder, "found.json")
        notes = _write_truth(truth, 4000, 12_000, (640, 480), classes=1000)
        for note in notes:
            note |= {"bbox": [x + rng.uniform(0, 6) for x in note["bbox"]], "score": rng.random()}
        found.write_text(json.dumps(notes))
        contenders = {n: partial(_scoring, n == "ours", truth, found) for n in ("ours", "peer")}
        laps = race(dict(contenders), 1, warm_up=0)
    _check_equal(laps)
    return {"many_classes": {name: lap.summary() for name, lap in laps.items()}}


def _training_feed(path: Path) -> Any:
    keys = ["DATASETS.TRAIN", str(path), "DATASETS.TEST", str(path.with_name("10.json"))]
    cfg = load_config(
        "detection/detr_r50.yaml", [*keys, "INPUT.MIN_SIZE_TRAIN", "32", "DATALOADER.CACHE_MB", "0"]
    )
    train = read_splits(cfg).train
    return build_adapter(cfg, task_named(cfg.TASK).learn_facts(cfg, train)).dataset(
        train, training=True
    )


def _start_up(ours: bool, path: Path) -> Work:
    def their_work() -> int:
        with contextlib.redirect_stdout(io.StringIO()):
            return len(COCO(str(path)).anns)

    _training_feed(path.with_name("10.json"))  # so that the imports are done
    return (lambda: len(_training_feed(path).data)) if ours else their_work


def _worker_memory(path: Path) -> list[float]:
    """Two loader workers' private megabytes after each tenth of an epoch."""
    dataset, others = _training_feed(path), set(psutil.Process().children())
    steps, found = steps_per_epoch(len(dataset.data), 16), []
    orders = Sampler(len(dataset.data), 16, 0, dataset.groups).orders(range(steps), 1, range(1))
    for step, _ in enumerate(load(dataset, orders, 2, torch.device("cpu")), 1):
        if step % (steps // 10) == 0:
            workers = set(psutil.Process().children()) - others
            found.append(sum(worker.memory_full_info().uss for worker in workers) / 2**20)
    return found


def loading(rounds: int) -> dict[str, Any]:
    """Start-up is finding the images, checking everything and preparing the batches' source."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "images").mkdir()
        for index in range(118_000):
            file = folder / f"images/{index:012d}.jpg"
            if index % 1000 == 0:
                Image.new("RGB", (64, 48), "grey").save(original := file)
            else:
                os.link(original, file)
        files = {images: folder / f"{images}.json" for images in (10, 11_800, 118_000)}
        for images, path in files.items():
            _write_truth(path, images, images * 860 // 118, (64, 48))
        contenders = {
            f"ours_{images}": partial(_start_up, True, path) for images, path in files.items()
        }
        contenders["peer"] = partial(_start_up, False, files[118_000])
        laps = race(dict(contenders), max(rounds // 2, 1), warm_up=0)
        workers = _worker_memory(files[118_000])
    nothing, tenth, whole = (laps[f"ours_{images}"].peak_mb for images in files)
    return {
        **ratio("startup_time_ratio", laps["ours_118000"], laps["peer"]),
        "startup_memory_for_10x_data": (whole - nothing) / (tenth - nothing),
        "worker_memory_growth": workers[-1] / workers[0],
        "data": {name: lap.summary() for name, lap in laps.items()} | {"worker_mb": workers},
    }
