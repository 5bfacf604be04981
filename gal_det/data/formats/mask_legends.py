"""The files that name the classes of a mask's values or colours."""

import re
from pathlib import Path
from typing import NamedTuple

from gal_det.data.images.mask_files import colour_value
from gal_det.data.reading.text import clean_name, read_text
from gal_det.data.scan import Scan

_FILE_NAME = re.compile(r"_?(class(es|_?dict|_?names)\w*|label_?(map|colou?rs)|labels)\.(csv|txt)")
_NO_OBJECT = {"background", "_background_", "__ignore__", "void", "unlabeled", "unlabelled"}
_COLOUR = r"(?P<red>\d+)[ ,]+(?P<green>\d+)[ ,]+(?P<blue>\d+)"
_LINES = [
    re.compile(pattern)
    for pattern in (
        rf"(?P<name>[^:,]+)[:,] *{_COLOUR}(:.*)?",  # CVAT's and CamVid's
        rf"{_COLOUR}\s+(?P<name>.+)",
        r"(?P<value>\d+)[,:\s]+(?P<name>\D.*)",  # Roboflow's
        r"(?P<name>\D[^,:]*)[,:] *(?P<value>\d+)",
    )
]


class Legend(NamedTuple):
    names: dict[int, str]  # by a mask's value
    has_colours: bool = False

    def is_object(self, value: int) -> bool:
        if value not in self.names:
            return value != 0
        return self.names[value].casefold() not in _NO_OBJECT and (value != 0 or self.has_colours)


def legend_files(scan: Scan) -> list[Path]:
    files = scan.having(".csv", ".txt")
    return [file for file in files if _FILE_NAME.fullmatch(file.name.lower())]


def read_legend(path: Path) -> Legend:
    """Read lines of a name with a value or a colour. Names alone are numbered from the background's
    0."""
    stripped = map(str.strip, read_text(path).split("\n"))
    lines = [line for line in stripped if line and not line.startswith("#")]
    for pattern in _LINES:
        rows = [found for line in lines if (found := pattern.fullmatch(line))]
        if rows and len(rows) >= len(lines) - 1:  # the first may be a header
            has_colours = "red" in pattern.groupindex
            return Legend({_value(row): clean_name(row["name"]) for row in rows}, has_colours)
    first = 0 if lines and lines[0].casefold() in _NO_OBJECT else 1
    first -= lines[:1] == ["__ignore__"]  # LabelMe gives it -1
    return Legend(dict(enumerate(map(clean_name, lines), first)))


def _value(row: re.Match[str]) -> int:
    if "value" in row.re.groupindex:
        return int(row["value"])
    return colour_value(int(row["red"]), int(row["green"]), int(row["blue"]))
