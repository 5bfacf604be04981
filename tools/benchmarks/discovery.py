"""How finding and checking a data set grows with its number of label files."""

import json
import os
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from PIL import Image

from benchmarks.race import Work, race, ratio
from gal_det.data.problems import ReadOptions
from gal_det.data.splits.loading import load_splits
from gal_det.data.splits.sources import Sources

_COUNTS = (10, 10_000, 100_000)  # the first shows the memory that is not the data's
_CORNERS = "<xmin>8</xmin><ymin>6</ymin><xmax>24</xmax><ymax>18</ymax>"


def _voc(image: str) -> str:
    objects = f"<object><name>thing</name><bndbox>{_CORNERS}</bndbox></object>" * 3
    size = "<size><width>64</width><height>48</height></size>"
    return f"<annotation><filename>{image}</filename>{size}{objects}</annotation>"


def _labelme(image: str) -> str:
    shapes = [{"label": "thing", "shape_type": "rectangle", "points": [[8, 6], [24, 18]]}] * 3
    return json.dumps({"shapes": shapes, "imagePath": image, "imageWidth": 64, "imageHeight": 48})


_FORMATS: dict[str, tuple[str, Callable[[str], str]]] = {
    "yolo": (".txt", lambda _: "0 0.25 0.25 0.25 0.25\n" * 3),
    "voc": (".xml", _voc),
    "labelme": (".json", _labelme),
}


def _write(root: Path, format: str, count: int) -> None:
    suffix, text = _FORMATS[format]
    for split, own, colour in (("train", count * 9 // 10, "grey"), ("val", count // 10, "red")):
        (root / split).mkdir(parents=True)
        for index in range(own):
            image = root / split / f"{split}{index:06d}.jpg"
            if index % 1000 == 0:
                Image.new("RGB", (64, 48), colour).save(original := image)
            else:
                os.link(original, image)
            image.with_suffix(suffix).write_text(text(image.name))
    (root / "classes.txt").write_text("thing\n")


def _reading(root: Path) -> Work:
    def work() -> int:
        splits = load_splits(Sources([str(root)]), "detection", ReadOptions())
        return len(splits.train.labels) + len(splits.test.labels)

    return work


def measure(rounds: int) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for format in _FORMATS:
        with tempfile.TemporaryDirectory() as folder:
            for count in _COUNTS:
                _write(Path(folder, str(count)), format, count)
            contenders = {str(n): partial(_reading, Path(folder, str(n))) for n in _COUNTS}
            laps = race(dict(contenders), max(rounds // 2, 1), warm_up=0)
        if [lap.result for lap in laps.values()] != [3 * count for count in _COUNTS]:
            raise RuntimeError(f"Boxes were lost in reading {format}")
        nothing, tenth, whole = laps.values()
        memory = (whole.peak_mb - nothing.peak_mb) / (tenth.peak_mb - nothing.peak_mb)
        found |= ratio(f"discovery_time_for_10x_{format}", whole, tenth)
        found[f"discovery_memory_for_10x_{format}"] = memory
        found[f"discovery_{format}"] = {name: lap.summary() for name, lap in laps.items()}
    return found
