"""Which labels a model made.

They are listed in a file beside the set, whatever its format. An image whose boxes have changed
since then was corrected by a person, so it no longer counts.
"""

import json
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal, TypedDict

import numpy as np

from gal_det.data.images.boxes import BoxSet
from gal_det.data.reading.text import read_json
from gal_det.errors import UserError
from gal_det.files import write_text
from gal_det.structures.geometry import whole

MARKS = "MODEL_LABELLED"
MODEL_LABELLED = "model_labelled_images"  # a key of the results, if there are any
Made = Literal["labels", "outlines"]  # all of an image's labels, or only the outlines in its boxes
_SAME_PLACE = 2.0  # pixels; formats round, and some derive a box from its outline


class _Mark(TypedDict):
    image: str  # its file's stem
    made: Made
    classes: list[str]
    boxes: list[list[float]]


def _mark(data: BoxSet, index: int, name: str, made: Made) -> _Mark:
    objects = data[index].without_crowds().clipped(whole(data.size(index)))
    boxes = objects.boxes.round(1).tolist()
    return _Mark(image=Path(name).stem, made=made, classes=objects.names, boxes=boxes)


def marks_of(data: BoxSet, names: Sequence[str], made: Sequence[Made | None]) -> Iterator[_Mark]:
    for index, (name, own) in enumerate(zip(names, made, strict=False)):
        if own:
            yield _mark(data, index, name, own)


def write_marks(folder: Path, marks: list[_Mark]) -> None:
    about = "A model made these labels. Delete this file once a person has checked them all."
    if marks:
        write_text(folder / MARKS, json.dumps({"about": about, "images": marks}) + "\n", own=False)


def _marks_above(places: set[str]) -> Mapping[str, list[_Mark]]:
    folders = {parent for place in places for parent in Path(os.path.abspath(place), "_").parents}
    marks = defaultdict(list)
    for file in filter(os.path.isfile, (folder / MARKS for folder in folders)):
        try:
            for mark in read_json(file)["images"]:
                marks[mark["image"]].append(mark)
        except (KeyError, TypeError) as error:
            raise UserError(f"{file} is damaged. Delete it if people made the labels.") from error
    return marks


def _is_unchanged(mark: _Mark, now: _Mark) -> bool:
    if sorted(mark["classes"]) != sorted(now["classes"]):
        return False
    gaps = np.reshape(mark["boxes"], (-1, 1, 4)) - np.reshape(now["boxes"], (1, -1, 4))
    return bool((np.abs(gaps).max(axis=2) <= _SAME_PLACE).any(axis=1).all())


def made_by_model(data: BoxSet, labels: Path | None = None) -> list[Made | None]:
    """Tell for each image what a model made of its labels. `labels` is their file, if the images
    are not at hand."""
    files = list(map(data.file, range(len(data))))
    marks = _marks_above({str(labels.parent)} if labels else set(map(os.path.dirname, files)))
    made: list[Made | None] = [None] * len(data)
    for index, file in enumerate(files if marks else ()):
        for mark in marks.get(Path(file).stem, ()):
            if _is_unchanged(mark, _mark(data, index, file, mark["made"])):
                made[index] = mark["made"]
    return made


def caveat(data: object, labels: Path | None = None) -> str:
    """Return what must be said beside a score on this data, or nothing if people labelled it."""
    made = made_by_model(data, labels) if isinstance(data, BoxSet) else []
    for what, scores in (("labels", "scores"), ("outlines", "scores of masks")):
        if count := made.count(what):  # type: ignore[arg-type]
            return (
                f"Not accuracy: a model made the {what} of {count:,} of these {len(made):,} images,"
                f" so the {scores} only show agreement with that model."
            )
    return ""
