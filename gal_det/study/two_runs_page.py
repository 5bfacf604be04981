"""What `compare --runs` found, for the terminal and as a page."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NotRequired, TypedDict

import numpy as np
from tabulate import tabulate

from gal_det.adapters.protocol import Dataset
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.labelled import LabelledImages
from gal_det.errors import printable
from gal_det.files import write_text
from gal_det.reporting import pages, pictures
from gal_det.reporting.pages import PageTable, Picture, Section
from gal_det.structures.objects import Objects
from gal_det.study.tallies import Tally

_SHOWN, _PANEL, _THUMBNAIL = 8, 350, 160
_HEADER = ("", "A", "B", "B − A", "95% interval")
_ONE_SEED = (
    "The intervals cover the choice of test samples. They do not cover the training's randomness:"
    " another seed may move a score too."
)


class Difference(TypedDict):
    """None stands for a class that a model does not know."""

    a: float | None
    b: float | None
    difference: float | None
    interval: tuple[float, float] | None


class TwoRuns(TypedDict):
    """The content of `comparison.json`."""

    runs: list[str]
    metric: str
    samples: int
    overall: Difference  # on the classes that both know
    by_class: dict[str, Difference]
    milliseconds: list[float] | None  # for an image
    caveat: NotRequired[str]  # if a model made the labels


def _digits(metric: str) -> int:
    return 3 if metric == "R2" else 1


def _cells(found: Difference, metric: str) -> list[str]:
    digits = _digits(metric)

    def shown(value: float | None, sign: str = "") -> str:
        return "n/a" if value is None else f"{value:{sign}z.{digits}f}"

    interval = " to ".join(shown(end, "+") for end in found["interval"] or ()) or "n/a"
    return [shown(found["a"]), shown(found["b"]), shown(found["difference"], "+"), interval]


def _rows(result: TwoRuns) -> list[list[str]]:
    metric = result["metric"]
    rows = [[metric, *_cells(result["overall"], metric)]]
    rows += [[name, *_cells(own, metric)] for name, own in result["by_class"].items()]
    if times := result["milliseconds"]:
        rows.append(["ms an image", *(f"{time:.0f}" for time in times), "", ""])
    return rows


def _verdict(result: TwoRuns) -> str:
    samples = f"on {result['samples']:,} samples that neither run was trained on"
    overall = result["overall"]
    if not overall["interval"]:
        return f"No class that both know can be compared {samples}."
    low, high = (round(end, _digits(result["metric"])) for end in overall["interval"])
    outcome = "There is no detectable difference"
    if low > 0 or high < 0:
        outcome = "B is better" if low > 0 else "A is better"
    *_, difference, interval = _cells(overall, result["metric"])
    change = f"From A to B, {result['metric']} changes by {difference} ({interval})."
    return f"{result.get('caveat', '')} {outcome} {samples}. {change}".lstrip()


def _notes(result: TwoRuns) -> list[str]:
    notes = ["A is {}, and B is {}.".format(*result["runs"]), _ONE_SEED]
    if any(own["difference"] is None for own in result["by_class"].values()):
        notes.append("The overall score is of the classes that both runs know.")
    return notes


def as_text(result: TwoRuns) -> str:
    rows = [[printable(name), *cells] for name, *cells in _rows(result)]
    table = tabulate(rows, _HEADER, disable_numparse=True)
    return "\n\n".join(["", table, _verdict(result), "\n".join(_notes(result))])


def _three_panels(data: BoxSet, index: int, tallies: Sequence[Tally]) -> Picture:
    image = pictures.fit(data.image(index), _PANEL)
    labels = data[index].without_crowds()
    panels = pictures.draw_objects(image, labels, data.size(index))
    for tally in tallies:
        found = tally.answers[index]
        assert isinstance(found, Objects)
        panels = pictures.beside(
            panels, pictures.draw_objects(image, _in_classes_of(found, data), data.size(index))
        )
    errors = "A makes {:.0f} errors, and B {:.0f}".format(*(x.errors[index] for x in tallies))
    return Picture.of_image(panels, f"{os.path.basename(data.file(index))}: {errors}")


def _in_classes_of(found: Objects, data: BoxSet) -> Objects:
    """Give a model's objects the data's numbers for their classes, and so the same colours."""
    names = [*dict.fromkeys([*data.class_names, *found.names])]
    labels = np.array([names.index(name) for name in found.names], np.int64)
    return replace(found, labels=labels, class_names=names)


def _most_different(dataset: Dataset, tallies: Sequence[Tally]) -> Section:
    title, data = "Where they differ most", dataset.data
    gaps = abs(tallies[1].errors - tallies[0].errors)
    chosen = [k for k in np.argsort(-gaps, kind="stable")[:_SHOWN].tolist() if gaps[k]]
    if isinstance(data, BoxSet):
        text = "The labels are on the left, then A's boxes, then B's."
        return Section(title, text, pictures=[_three_panels(data, k, tallies) for k in chosen])
    rows = [[dataset.name(k), *(str(tally.answers[k]) for tally in tallies)] for k in chosen]
    if not isinstance(data, LabelledImages):
        return Section(title, "", PageTable(["sample", "A says", "B says"], rows))
    shown = []
    for index, (name, a, b) in zip(chosen, rows, strict=True):
        true = data.class_names[data.labels[index]]
        caption = f"{true} ({os.path.basename(name)}): A says {a}, and B {b}"
        shown.append(Picture.of_image(pictures.fit(data.image(index), _THUMBNAIL), caption))
    return Section(title, pictures=shown)


def write_page(path: Path, result: TwoRuns, dataset: Dataset, tallies: Sequence[Tally]) -> None:
    scores = Section("Scores", "Overall, and by class.", PageTable(_HEADER, _rows(result)))
    sections = [scores, _most_different(dataset, tallies)]
    write_text(path, pages.render("Two runs", _verdict(result), _notes(result), sections, ""))
