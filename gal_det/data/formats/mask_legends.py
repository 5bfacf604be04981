"""The files that name the classes of a mask's values or colours."""

import re
from itertools import dropwhile
from pathlib import Path
from typing import NamedTuple

from gal_det.data.discovery.scan import Scan
from gal_det.data.images.mask_files import colour_value
from gal_det.data.reading.text import clean_name, read_text
from gal_det.errors import UserError

_FILE_NAME = re.compile(r"_?(class(es|_?dict|_?names)\w*|label_?(map|colou?rs)|labels)\.(csv|txt)")
_BACKGROUND = {
    *(
        "background",
        "_background_",
        "bg",
        "hintergrund",
        "achtergrond",
        "bakgrund",
        "tło",
        "pozadí",
    ),
    *("fond", "arrière-plan", "fondo", "sfondo", "fundo", "фон", "背景", "배경"),
}
_NO_OBJECT = _BACKGROUND | {"__ignore__", "void", "unlabeled", "unlabelled"}
_COLOUR = r"(?P<red>\d+)[ ,;\t]+(?P<green>\d+)[ ,;\t]+(?P<blue>\d+)"
_FEWEST_ROWS = 2  # under a header of several lines
_TABLE_ROW = re.compile(r"\d *[,;\t]|[,;\t] *\d")
_LINES = [
    re.compile(pattern)
    for pattern in (
        rf"(?P<name>[^:,;\t]+)[:,;\t] *{_COLOUR}(:.*)?",  # CVAT's and CamVid's
        rf"{_COLOUR}[\s,;]+(?P<name>.+)",
        r"(?P<value>\d+)(\.0+)?[,;:\s]+(?P<name>[^\d,;\t][^,;\t]*).*",  # Roboflow's
        r"(?P<name>\D[^,;:\t]*)[,;:\t] *(?P<value>\d+)(\.0+)?",
    )
]


class Legend(NamedTuple):
    names: dict[int, str]  # by a mask's value
    has_colours: bool = False
    is_bare: bool = False  # it lists only names, which are numbered in their order

    def is_object(self, value: int) -> bool:
        """Black is the background, whatever it is called, unless another colour is called so."""
        if value not in self.names:
            return value != 0
        if self.names[value].casefold() in _NO_OBJECT:
            return False
        has_other = any(name.casefold() in _NO_OBJECT for name in self.names.values())
        return value != 0 or (self.has_colours and has_other)


def legend_files(scan: Scan) -> list[Path]:
    files = scan.having(".csv", ".txt")
    return [file for file in files if _FILE_NAME.fullmatch(file.name.lower())]


def read_legend(path: Path) -> Legend:
    """Read lines of a name with a value or a colour. Names alone are numbered from the background's
    0."""
    stripped = (line.replace('"', "").strip().rstrip(",;") for line in read_text(path).split("\n"))
    lines = [line for line in stripped if line and not line.startswith("#")]
    for pattern in _LINES:
        below_header = [*dropwhile(lambda row: row is None, map(pattern.fullmatch, lines))]
        rows = [row for row in below_header if row]
        if len(rows) == len(below_header) >= min(max(len(lines) - 1, 1), _FEWEST_ROWS):
            has_colours = "red" in pattern.groupindex
            return Legend({_value(row): clean_name(row["name"]) for row in rows}, has_colours)
    if sum(bool(_TABLE_ROW.search(line)) for line in lines) > len(lines) / 2:
        raise UserError(
            f"{path} does not say clearly which class each value of the masks has. Give it one line"
            " for each class, such as 1,plum or plum,255,0,0."
        )
    first = 0 if lines and lines[0].casefold() in _NO_OBJECT else 1
    first -= lines[:1] == ["__ignore__"]  # LabelMe gives it -1
    return Legend(dict(enumerate(map(clean_name, lines), first)), is_bare=True)


def _value(row: re.Match[str]) -> int:
    if "value" in row.re.groupindex:
        return int(row["value"])
    return colour_value(int(row["red"]), int(row["green"]), int(row["blue"]))
