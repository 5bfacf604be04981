"""The audit's pages: an overview, and the crops of each class."""

import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

import numpy as np

from gal_det.audit.suspects import KINDS, Suspect
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.labelled import LabelledImages
from gal_det.files import as_file_name, free_stem, write_text
from gal_det.reporting import pages, pictures
from gal_det.reporting.pages import PageTable, Picture, Section
from gal_det.structures.objects import Objects

OVERVIEW = "audit.html"
_ON_A_PAGE, _IN_OVERVIEW, _MOST_PREVIEWS = 60, 5, 30
_SIDE = 200  # pixels
_LABEL, _SUGGESTION = 0, 1  # in `pictures.COLOURS`
_LEGEND = "The label is blue, and the model's suggestion is red."

Row = tuple[int, Suspect]  # with its number in the table


def _in_words(suspect: Suspect) -> str:
    names = [name for name in dict.fromkeys([suspect.label, suspect.suggested]) if name]
    return f"{suspect.kind}: {' → '.join(names)}"


def _picture(data: BoxSet | LabelledImages, number: int, suspect: Suspect) -> Picture:
    image = data.image(suspect.sample)
    if isinstance(data, BoxSet):
        name = data.file(suspect.sample)
        both = {_LABEL: suspect.box, _SUGGESTION: suspect.suggested_box}
        drawn = {colour: box for colour, box in both.items() if box is not None}
        objects = Objects(np.array([*drawn.values()]), np.array([*drawn]))
        objects = objects.resized(data.size(suspect.sample), image.size)
        image = pictures.close_up(image, objects, _SIDE)
    else:
        name = data.name(suspect.sample)
        image = pictures.fit(image, _SIDE)
    caption = f"{number}. {_in_words(suspect)} ({suspect.score:.2f}), {os.path.basename(name)}"
    return Picture.of_image(image, caption)


def _by_class(suspects: Sequence[Suspect]) -> dict[str, list[Row]]:
    """Return each class's rows: those that have it as the label, or as the suggestion."""
    rows = defaultdict(list)
    for number, suspect in enumerate(suspects, 1):
        for name in filter(None, dict.fromkeys([suspect.label, suspect.suggested])):
            rows[name].append((number, suspect))
    return rows


def write_pages(
    folder: Path, data: object, suspects: Sequence[Suspect], verdict: str, advice: Sequence[str]
) -> None:
    """Write the pages for suspects that are sorted already. A table's classes get no page."""
    by_class = _by_class(suspects)
    counts = {name: Counter(x.kind for _, x in rows) for name, rows in by_class.items()}
    cells = [[name, *(str(own[kind] or "") for kind in KINDS)] for name, own in counts.items()]
    text = "A suspected wrong class counts for both of its classes."
    sections = [Section("Suspects by class", text, PageTable(["class", *KINDS], cells))]
    legend = _LEGEND if isinstance(data, BoxSet) else ""
    stems = set[str]()
    for name, rows in by_class.items() if isinstance(data, BoxSet | LabelledImages) else ():
        stem = free_stem(as_file_name(name), stems)
        stems.add(stem.casefold())
        shown = [_picture(data, *row) for row in rows[:_ON_A_PAGE]]  # type: ignore[arg-type]
        summary = f"The likeliest {len(shown)} of {len(rows):,} suspects, numbered as in audit.csv."
        page = pages.render(f"Audit: {name}", summary, [], [Section("", legend, None, shown)], "")
        write_text(folder / "classes" / f"{stem}.html", page)
        first = shown[:_IN_OVERVIEW] if len(stems) <= _MOST_PREVIEWS else []
        sections.append(Section(name, legend, None, first, link=f"classes/{quote(stem)}.html"))
    write_text(folder / OVERVIEW, pages.render("Audit", verdict, advice, sections, ""))
