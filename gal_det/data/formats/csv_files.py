"""What the two CSV formats share: finding the header and the column that names the images."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from gal_det.data.discovery.scan import Scan, stem_of
from gal_det.data.images.files import is_image
from gal_det.errors import UserError

SUFFIXES = (".csv", ".tsv")
LABEL_NAMES = (
    *("class", "classname", "label", "labelname", "category", "categoryname", "labels", "classes"),
    *("classlabel", "target", "classid", "categoryid", "labelid"),
)
SPLIT_NAMES = ("split", "subset", "set", "partition", "usage")
_IMAGE_NAME = re.compile(
    r"(image|img|file|frame|photo|picture)s?(file)?(name|id|path|url)?|path|id|name"
)


class Grid(NamedTuple):
    """A table with a column of images."""

    header: list[str]  # without case and punctuation; empty if it has none
    titles: list[str]  # the same, as written
    lines: list[int]
    rows: list[list[str]]  # all equally long
    images: int  # the column

    def find(self, *names: str) -> int | None:
        return next((self.header.index(name) for name in names if name in self.header), None)

    def column(self, index: int) -> list[str]:
        return [row[index] for row in self.rows]


def fold(title: str) -> str:
    return re.sub(r"[\W_]+", "", title.casefold())


def _image_column(rows: Sequence[list[str]], scan: Scan) -> tuple[int, int] | None:
    """Return the first row of data, and the column. Names without a suffix need a telling
    header."""
    for number, cells in enumerate(rows[:10]):
        if named := [index for index, cell in enumerate(cells) if is_image(cell)]:
            below = [row[named[0]] for row in rows[number:50] if len(row) > named[0]]
            if sum(map(is_image, below)) > len(below) / 2:
                return number, named[0]
    for index, title in enumerate(rows[0] if rows else ()):
        if _IMAGE_NAME.fullmatch(fold(title)):
            below = [stem_of(f"{row[index]}.") for row in rows[1:50] if len(row) > index]
            if sum(stem in scan.stems for stem in below) > len(below) / 2:
                return 1, index
    return None


def _width(rows: Sequence[list[str]]) -> int:
    """Count the columns without the separators that end every line, unless the rows are all
    background images."""
    filled = max(index for row in rows for index, cell in enumerate(row, 1) if cell)
    return filled if filled > 1 else max(map(len, rows))


def read_grid(path: Path, scan: Scan, *, whole: bool) -> Grid | None:
    """Read all of the file, or else its first rows."""
    from gal_det.data.tables.cells import first_rows, text_rows

    found = text_rows(path)[0] if whole else first_rows(path)
    start = _image_column([row.cells for row in found], scan)
    if start is None:
        return None
    first, column = start
    titles = found[first - 1].cells if first else []
    titles = titles if len(titles) > max(column, 1) else []  # else it is a title
    body = [row for row in found[first:] if row.cells != titles]
    width = len(titles) or _width([row.cells for row in body[:100]])
    for line, cells in body if whole else ():
        if any(cells[width:]):
            raise UserError(
                f"{path}, line {line} has {len(cells)} cells, not {width}. Quote the cells that"
                " contain the separator."
            )
    rows = [(row.cells + [""] * width)[:width] for row in body]
    return Grid([fold(title) for title in titles], titles, [row.line for row in body], rows, column)


def whole_grid(path: Path, scan: Scan) -> Grid:
    grid = read_grid(path, scan, whole=True)
    if grid is None:
        raise UserError(f"{path} has no column of image names.")
    return grid
