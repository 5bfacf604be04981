"""What the formats that list a class for each image share: from that list to `LabelledImages`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from gal_det.data.discovery.layout import Readers
from gal_det.data.discovery.scan import Scan
from gal_det.data.formats.sheets import by_split
from gal_det.data.images.files import bad_image
from gal_det.data.images.labelled import LabelledImages, from_files
from gal_det.data.problems import Problems, ReadOptions
from gal_det.errors import some


@dataclass
class Tagged:
    """An image and the classes that were given to it."""

    name: str
    source: Path
    place: str  # in that file, such as "line 3"
    labels: list[str]
    split: str | None = None
    file: str | None = None


def _read(
    entries: Sequence[Tagged], classes: list[str], options: ReadOptions, problems: Problems
) -> LabelledImages:
    found: dict[str, str] = {}
    for entry in entries:
        place = f"{entry.name} ({entry.source} {entry.place})"
        if entry.file is None:
            bad_image(place, options, problems)
        elif not entry.labels:
            problems.warn("Images without a class are left out", place)
            problems.left_out.add(entry.file)
        elif entry.labels != [found.setdefault(entry.file, entry.labels[0])]:
            place += f": {some({*entry.labels, found[entry.file]})}"
            problems.fail("Images with several classes; a classifier here gives each one", place)
    label_of = {name: label for label, name in enumerate(classes)}
    labels = [label_of[name] for name in found.values()]
    return from_files(list(found), labels, classes, options, problems)


def class_readers(files: Iterable[Sequence[Tagged]], scan: Scan, problems: Problems) -> Readers:
    """Return a reader for each split. The images must have been looked for."""
    found = by_split(files, scan, problems)
    classes = sorted({label for own in found.values() for entry in own for label in entry.labels})
    return {split: partial(_read, own, classes) for split, own in found.items()}
