"""A CSV file with a row per box: TensorFlow's and Roboflow's, RetinaNet's, and their like."""

import math
import re
from pathlib import Path
from typing import NamedTuple

from gal_det.data.discovery.layout import Claim, Readers
from gal_det.data.discovery.scan import Scan
from gal_det.data.formats.csv_files import (
    LABEL_NAMES,
    SPLIT_NAMES,
    SUFFIXES,
    Grid,
    read_grid,
    whole_grid,
)
from gal_det.data.formats.figures import NO_BOX, Box, turned
from gal_det.data.formats.sheets import Shape, Sheet, box_readers, find_listed
from gal_det.data.problems import Problems
from gal_det.data.reading.paths import split_named
from gal_det.data.reading.text import parse_number
from gal_det.errors import UserError

_Names = tuple[tuple[str, str], ...]

_STARTS: _Names = (
    *(("xmin", "ymin"), ("minx", "miny"), ("x0", "y0"), ("x1", "y1"), ("left", "top")),
    *(("xtl", "ytl"), ("bboxx", "bboxy"), ("boxx", "boxy"), ("x", "y")),
)
_ENDS: _Names = (
    *(("xmax", "ymax"), ("maxx", "maxy"), ("x2", "y2"), ("x1", "y1")),
    *(("right", "bottom"), ("xbr", "ybr")),
)
_CENTRES: _Names = (
    *(("xcenter", "ycenter"), ("xcentre", "ycentre"), ("centerx", "centery")),
    *(("cx", "cy"), ("xc", "yc")),
)
_EXTENTS: _Names = (
    *(("bboxwidth", "bboxheight"), ("boxwidth", "boxheight"), ("bboxw", "bboxh")),
    *(("w", "h"), ("width", "height")),
)
_IMAGE_SIZES: _Names = (
    ("imagewidth", "imageheight"),
    ("imgwidth", "imgheight"),
    ("width", "height"),
)
_HARMLESS = re.compile(
    r"|unnamed\d*|index|source|score|confidence|area|pose|depth|xclick\w+|.*id"
    r"|(is)?(occluded|truncated|difficult|depiction|inside)|(image|img)?(width|height)"
)


class _Columns(NamedTuple):
    box: tuple[int, ...]  # four, or one that holds all four
    kind: str  # xyxy, xywh, cxcywh; or "" where the header does not say
    label: int | None
    size: tuple[int, ...] = ()


def _pair(grid: Grid, names: _Names, taken: tuple[int, ...] = ()) -> tuple[int, ...]:
    for x, y in names:
        if x in grid.header and y in grid.header and grid.header.index(x) not in taken:
            return grid.header.index(x), grid.header.index(y)
    return ()


def _named_columns(grid: Grid) -> _Columns | None:
    start, centre, extent = (_pair(grid, names) for names in (_STARTS, _CENTRES, _EXTENTS))
    packed = grid.find("bbox", "box", "boundingbox")
    if "x3" in grid.header:  # four corners, of which two would be misread as a box
        return None
    if start and (end := _pair(grid, _ENDS, start)):
        box, kind = start + end, "xyxy"
    elif extent and (centre or start):
        box, kind = (centre or start) + extent, "cxcywh" if centre else "xywh"
    elif packed is not None:
        box, kind = (packed,), "xywh"
    else:
        return None
    label = grid.find(*LABEL_NAMES, "name", "object", "type")
    if label is None:  # the only other column of words
        words = [
            i for i, cell in enumerate(grid.rows[0]) if cell and math.isnan(parse_number(cell))
        ]
        words = [
            i for i in words if i not in (grid.images, grid.find(*SPLIT_NAMES, "source"), *box)
        ]
        label = words[0] if len(words) == 1 else None
    return _Columns(
        box, kind, None if label == grid.images else label, _pair(grid, _IMAGE_SIZES, box)
    )


def _unnamed_columns(grid: Grid) -> _Columns | None:
    """Name the columns as in RetinaNet's `path,x1,y1,x2,y2,class`, or with the class second; or
    TensorFlow's eight."""
    width = len(grid.rows[0])
    filled = [row for row in grid.rows if any(row[1:])]

    def are_numbers(columns: tuple[int, ...]) -> bool:
        sound = [not any(math.isnan(parse_number(row[i])) for i in columns) for row in filled]
        return sum(sound) >= len(sound) / 2

    choices = {
        6: [_Columns((1, 2, 3, 4), "", 5), _Columns((2, 3, 4, 5), "", 1)],
        8: [_Columns((4, 5, 6, 7), "", 3, (1, 2))],
    }
    found = choices.get(width, []) if grid.images == 0 else []
    return next((columns for columns in found if are_numbers(columns.box)), None)


def _columns(grid: Grid | None) -> _Columns | None:
    return grid and (_named_columns(grid) if grid.header else _unnamed_columns(grid))


def _box(cells: list[str], kind: str) -> Box:
    values = re.findall(r"[^\s,;\[\]()]+", cells[0]) if len(cells) == 1 else cells
    if len(values) != 4:
        return NO_BOX
    x, y, a, b = map(parse_number, values)
    if kind == "cxcywh":
        return x - a / 2, y - b / 2, a, b
    return (x, y, a - x, b - y) if kind == "xyxy" else (x, y, a, b)


def _sheets(path: Path, scan: Scan, problems: Problems) -> list[Sheet]:
    grid = whole_grid(path, scan)
    columns = _columns(grid)
    stated = scan.options.box_format
    if columns is None:
        raise UserError(f"{path} does not have four columns of numbers for each box.")
    kind = (columns.kind or "xyxy") if stated == "auto" else "as stated"
    sheets: dict[tuple[str, str | None], Sheet] = {}
    split_column = grid.find(*SPLIT_NAMES)
    crowd = grid.find("isgroupof", "iscrowd", "ignore")
    turn = grid.find("rotation")
    turn = None if kind == "as stated" else turn
    read = {grid.images, columns.label, split_column, crowd, turn, *columns.box, *columns.size}
    others = [
        i for i, name in enumerate(grid.header) if i not in read and not _HARMLESS.fullmatch(name)
    ]
    for line, row in zip(grid.lines, grid.rows, strict=True):
        name = row[grid.images]
        split = None if split_column is None else split_named(row[split_column])
        sheet = sheets.setdefault((name, split), Sheet(name, path, split=split))
        if columns.size:
            sheet.size = row[columns.size[0]], row[columns.size[1]]
        if any(cells := [row[index] for index in columns.box]):  # else a background image
            label = "object" if columns.label is None else row[columns.label]
            box = _box(cells, kind) if turn is None else turned(_box(cells, kind), row[turn])
            is_crowd = crowd is not None and row[crowd].lower() in ("1", "1.0", "true", "yes")
            sheet.shapes.append(Shape(label, box, f"line {line}", is_crowd))
            if others:
                problems.unread({grid.titles[i]: row[i] for i in others}, (), path, "line", line)
    boxes = [shape.box for sheet in sheets.values() for shape in sheet.shapes]
    if kind == "xyxy" and sum(min(box[2:]) < 0 for box in boxes) > 0.2 * len(boxes):
        raise UserError(
            f"{path}: many boxes end before they start, so they are not corners. If they are x, y,"
            " width and height, set DATASETS.BOX_FORMAT xywh."
        )
    find_listed(list(sheets.values()), scan)
    return list(sheets.values())


def claim(scan: Scan) -> Claim | None:
    if scan.options.target and scan.options.format == "auto" and scan.given:
        return None  # a table, whatever its columns
    files = [f for f in scan.having(*SUFFIXES) if _columns(read_grid(f, scan, whole=False))]

    def splits(problems: Problems) -> Readers:
        each = [_sheets(file, scan, problems) for file in files]
        return box_readers(each, scan, problems, box_format=scan.options.box_format)

    return Claim(files, splits) if files else None
