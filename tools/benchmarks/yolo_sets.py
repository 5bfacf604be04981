"""A data set as ultralytics reads it, and its detections scored as ours are."""

from pathlib import Path

import numpy as np

from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.results import Results
from gal_det.data.problems import ReadOptions
from gal_det.data.splits.loading import load_splits
from gal_det.data.splits.sources import Sources
from gal_det.evaluation.coco import average_precision
from gal_det.files import write_json, write_text
from gal_det.structures.geometry import UNIT, centres, sides, whole


def _write_split(data: BoxSet, split: str, folder: Path) -> None:
    (folder / "images" / split).mkdir(parents=True, exist_ok=True)
    for index in range(len(data)):
        source = Path(data.file(index)).absolute()
        link = folder / "images" / split / f"{index:06d}{source.suffix}"
        link.unlink(missing_ok=True)
        link.symlink_to(source)
        objects = data[index].without_crowds().resized(data.size(index), UNIT).clipped(whole(UNIT))
        boxes = np.hstack([centres(objects.boxes), sides(objects.boxes)])
        rows = zip(objects.labels, boxes.tolist(), strict=True)
        text = "".join(f"{label} {' '.join(map(str, box))}\n" for label, box in rows)
        write_text(folder / "labels" / split / f"{index:06d}.txt", text)


def write(data: Path, folder: Path) -> BoxSet:
    """Gives the test split. The peer must name a validation split: it gets two training images."""
    splits = load_splits(Sources([str(data)]), "detection", ReadOptions())
    train = splits.train
    test = splits.test.with_classes(train.class_names, train.class_ids)
    for split, own in (("train", train), ("val", train.subset(np.arange(2))), ("test", test)):
        _write_split(own, split, folder)
    description = {"train": "images/train", "val": "images/val", "names": train.class_names}
    write_json(folder / "data.yaml", {"path": str(folder), **description})
    return test


def score(truth: BoxSet, images: list[list[list[float]]]) -> float:
    """Each image has rows of corners, score and label."""
    rows = np.array([row for image in images for row in image]).reshape(-1, 6)
    owners = np.repeat(np.arange(len(images)), list(map(len, images)))
    boxes = np.hstack([rows[:, :2], rows[:, 2:4] - rows[:, :2]])
    found = Results(owners, rows[:, 5].astype(int), boxes, rows[:, 4])
    return average_precision(truth, found)["AP"] or 0.0
