"""DeepLabCut: a CSV file beside each recording's frames, with x and y of every body part."""

import os
from pathlib import Path

import numpy as np

from gal_det.data.discovery.layout import Claim, Readers
from gal_det.data.discovery.scan import Scan
from gal_det.data.formats.poses import box_of, keypoints_in, skeleton_of
from gal_det.data.formats.sheets import Shape, Sheet, box_readers
from gal_det.data.images.files import read_header
from gal_det.data.problems import Problems
from gal_det.data.reading.text import parse_number, read_yaml
from gal_det.errors import UserError
from gal_det.structures.keypoints import Skeleton

_HEADERS = ("scorer", "individuals", "bodyparts", "coords")
_ANIMAL = "animal"
_SCENE = "single"  # the individual that has a scene's own points, and their class
_Individual = tuple[str, Skeleton, list[int]]  # its class, and the columns of x and y in turn


def _stated_edges(path: Path) -> list[list[str]]:
    """Return the pairs of body parts that the project's config joins."""
    config = path.absolute().parent.parent.parent / "config.yaml"
    document = read_yaml(config, as_text=True) if config.is_file() else None
    edges = document.get("skeleton") if isinstance(document, dict) else None
    return [edge for edge in edges if isinstance(edge, list)] if isinstance(edges, list) else []


def _individuals(header: dict[str, list[str]], path: Path) -> list[_Individual]:
    if not header.keys() >= {"bodyparts", "coords"}:
        raise UserError(f"{path} lacks DeepLabCut's rows bodyparts and coords. Export it again.")
    coords, parts = header["coords"], header["bodyparts"]
    owners = header.get("individuals", [""] * len(coords))
    starts = [k for k in range(len(coords)) if coords[k : k + 2] == ["x", "y"]]
    edges = _stated_edges(path)
    found = []
    for owner in dict.fromkeys(owners[start] for start in starts):
        own = [start for start in starts if owners[start] == owner]
        names = [parts[start] for start in own]
        joined = [[names.index(x) + 1 for x in edge] for edge in edges if {*edge} <= {*names}]
        columns = [column for start in own for column in (start, start + 1)]
        name = _SCENE if owner == _SCENE else _ANIMAL
        found.append((name, skeleton_of(names, joined, None, path), columns))
    return found


def _sheets(path: Path, problems: Problems) -> list[Sheet]:
    from gal_det.data.tables.cells import text_rows

    rows = text_rows(path)[0]
    width = max(len(row.cells) for row in rows)
    cells = [(row.line, [*row.cells, *[""] * width][:width]) for row in rows]
    header = {own[0].casefold(): own for _, own in cells if own[0].casefold() in _HEADERS}
    individuals = _individuals(header, path)
    first = min((columns[0] for _, _, columns in individuals), default=1)
    sheets = []
    for line, own in (each for each in cells if each[1][0].casefold() not in _HEADERS):
        name = own[first - 1].replace("\\", "/").rpartition("/")[2]
        file = os.path.join(path.parent, name)
        sheet = Sheet(name, path, file=file if os.path.isfile(file) else None)
        for label, skeleton, columns in individuals:
            texts = [own[column] for column in columns]
            numbers = np.array([*map(parse_number, texts)])
            pairs = zip(texts, numbers, strict=True)
            if any(np.isnan(x) and text.casefold() not in ("", "nan") for text, x in pairs):
                problems.fail("Keypoints that are no numbers; mend them", f"{path} line {line}")
            points = keypoints_in(numbers.tolist(), skeleton, width=2)
            if points and points.is_labelled.any():
                box = box_of(points, read_header(file).size if sheet.file else (0, 0))
                sheet.shapes.append(Shape(label, box, f"line {line}", keypoints=points))
        if sheet.shapes:
            sheets.append(sheet)
        else:
            problems.warn("Frames without a labelled point are left out", f"{path} line {line}")
    return sheets


def _is_deeplabcut(path: Path) -> bool:
    from gal_det.data.tables.cells import first_rows

    firsts = {row.cells[0].casefold() for row in first_rows(path)[: len(_HEADERS)]}
    return firsts >= {"scorer", "bodyparts"}


def claim(scan: Scan) -> Claim | None:
    """Claim the files that people labelled. The others beside them hold a model's predictions."""
    found = [file for file in scan.having(".csv") if _is_deeplabcut(file)]
    files = [file for file in found if file.name.startswith("CollectedData")] or found
    in_folders = [file for file in files if file.parent.parent.name == "labeled-data"]

    def splits(problems: Problems) -> Readers:
        return box_readers([_sheets(f, problems) for f in in_folders or files], scan, problems)

    return Claim(found, splits) if found else None
