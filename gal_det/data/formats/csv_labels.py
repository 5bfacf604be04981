"""A CSV file with a row per image and its class: in one column, or marked in one of several."""

import os
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from gal_det.data.discovery.layout import Claim, Readers
from gal_det.data.discovery.scan import Scan, sample_of
from gal_det.data.formats.csv_files import (
    LABEL_NAMES,
    SPLIT_NAMES,
    SUFFIXES,
    Grid,
    fold,
    read_grid,
    whole_grid,
)
from gal_det.data.formats.listed_classes import Tagged, class_readers
from gal_det.data.formats.sheets import find_uploaded
from gal_det.data.problems import Problems
from gal_det.data.reading.paths import is_split_folder, split_named
from gal_det.data.reading.text import clean_name, parse_number
from gal_det.errors import UserError

_RUN_LENGTHS = re.compile(r"\d+ \d+( \d+ \d+)*")
_NUMBERS_OF_A_BOX = 4
# What Label Studio's CSV export has besides the image and its class.
_STUDIO_COLUMNS = ("annotationid", "annotator", "createdat", "id", "leadtime", "updatedat")


def _is_numeric(cells: list[str]) -> bool:
    return not np.isnan([parse_number(cell) for cell in cells if cell]).any()


def _could_be_classes(cells: list[str]) -> bool:
    """Tell whether the values could be classes, and are neither measurements nor captions."""
    if _is_numeric(cells):
        return all(parse_number(cell).is_integer() for cell in cells if cell)
    return all(len(cell.split()) < 5 for cell in cells) or len(set(cells)) <= len(cells) / 2


def _label_columns(grid: Grid, scan: Scan) -> list[int]:
    """Return the column that holds the class, or the several of 0 and 1 that mark it, or none."""
    others = [
        i for i in range(len(grid.rows[0])) if i not in (grid.images, grid.find(*SPLIT_NAMES))
    ]
    others = [i for i in others if any(grid.column(i))]
    if "annotationid" in grid.header:
        others = [i for i in others if grid.header[i] not in _STUDIO_COLUMNS]
    if scan.options.target:
        found = grid.find(*map(fold, scan.options.target))
        is_table = found is None or (_is_numeric(grid.column(found)) and len(others) > 1)
        return [] if found is None or (is_table and scan.options.format == "auto") else [found]
    if (named := grid.find(*LABEL_NAMES)) is not None:
        return [named] if named in others and _could_be_classes(grid.column(named)) else []
    if len(others) > 1 and grid.header:
        return (
            others if all(set(grid.column(i)) <= {"0", "1", "0.0", "1.0"} for i in others) else []
        )
    return others if len(others) == 1 and _could_be_classes(grid.column(others[0])) else []


def _entries(path: Path, grid: Grid, scan: Scan) -> list[Tagged]:
    columns = _label_columns(grid, scan)
    split_column = grid.find(*SPLIT_NAMES)
    if not columns:
        raise UserError(f"{path} has no column of classes. Name it in DATASETS.TARGET.")
    entries = []
    for line, row in zip(grid.lines, grid.rows, strict=True):
        marked = [grid.titles[i] for i in columns if len(columns) > 1 and parse_number(row[i])]
        labels = [clean_name(label) for label in (marked if columns[1:] else [row[columns[0]]])]
        split = None if split_column is None else split_named(row[split_column])
        entries.append(
            Tagged(row[grid.images], path, f"line {line}", [*filter(None, labels)], split)
        )
    return entries


def _adds_to_folders(path: Path, scan: Scan) -> bool:
    """Tell whether the file adds to the class folders. Beside class folders, a file must be headed
    as labels, and say other than they do."""
    names = {os.path.basename(folder) for folder in set(map(os.path.dirname, scan.images))}
    if scan.given or sum(not is_split_folder(name) for name in names) < 2:
        return True
    grid = whole_grid(path, scan)
    if grid.find(*LABEL_NAMES) is None and not scan.options.target:
        return False
    pairs = set()
    for entry in _entries(path, grid, scan):
        with suppress(UserError):  # the name fits several images
            if file := scan.index.find(entry.name, Path()):
                pairs.add((Path(file).parent.name, *entry.labels))
    return not len(pairs) == len({pair[0] for pair in pairs}) == len({pair[1:] for pair in pairs})


def _refuse_run_lengths(path: Path, grid: Grid) -> None:
    for column, title in enumerate(grid.titles):
        cells = [cell for cell in grid.column(column) if cell not in ("", "-1")]
        is_long = any(cell.count(" ") > _NUMBERS_OF_A_BOX for cell in cells)
        if is_long and all(map(_RUN_LENGTHS.fullmatch, cells)):
            raise UserError(
                f"The column {title} of {path} holds masks as run lengths, which are not read. Save"
                " them as pictures or as COCO. To classify whole images instead, set"
                " DATASETS.FORMAT csv_labels."
            )


def _is_own(path: Path, scan: Scan) -> bool:
    grid = read_grid(path, scan, whole=False)
    if grid and scan.options.format == "auto" and scan.images:
        _refuse_run_lengths(path, grid)
    if grid is None or not _label_columns(grid, scan):
        return False
    if scan.options.format != "auto":
        return True
    names = sample_of(grid.column(grid.images), 20)
    nearby = (
        scan.options.image_root
        or not scan.options.target
        or any(scan.has_image(name) for name in names)
    )
    return bool(nearby) and _adds_to_folders(path, scan)


def claim(scan: Scan) -> Claim | None:
    forms = [
        file for file in scan.having(*SUFFIXES) if "submission" in file.name.lower()
    ]  # Kaggle's
    files = [f for f in scan.having(*SUFFIXES) if f not in forms and _is_own(f, scan)]

    def splits(problems: Problems) -> Readers:
        each = [_entries(file, whole_grid(file, scan), scan) for file in files]
        for entries in each:
            find_uploaded(entries, scan)
        return class_readers(each, scan, problems)

    return Claim([*files, *forms], splits) if files else None
