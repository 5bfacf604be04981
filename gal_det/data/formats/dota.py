"""DOTA, which Roboflow calls YOLOv5 oriented boxes: a text file per image, with lines of four
corners in pixels, a class name and a difficulty."""

import re
from pathlib import Path

from gal_det.data.discovery.layout import Claim, Readers
from gal_det.data.discovery.scan import Scan, sample_of, stem_of
from gal_det.data.formats.figures import polygon
from gal_det.data.formats.sheets import Shape, Sheet, box_readers, find_beside
from gal_det.data.problems import Problems
from gal_det.data.reading.text import read_head, read_text

_LINE = re.compile(r"(?m)^\s*(-?\d+(\.\d+)?[ \t]+){8}[^\d\s.-].*$")


def _sheet(path: Path, scan: Scan) -> Sheet:
    sheet = Sheet(f"{path.stem}.*", path)
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if (words := line.split()) and not line.startswith(("imagesource", "gsd")):
            name = words[8:-1] if words[9:] and words[-1].isdecimal() else words[8:]
            corners = [words[start : start + 2] for start in range(0, 8, 2)]
            sheet.shapes.append(Shape.of(" ".join(name), polygon(corners), f"line {number}"))
    find_beside(sheet, scan)
    return sheet


def claim(scan: Scan) -> Claim | None:
    files = [] if scan.given else scan.named_like_images(scan.having(".txt"))
    folders = {f.parent.name for f in sample_of(files, 50) if _LINE.search(read_head(f, 1024))}
    if not folders:
        return None
    files = [file for file in files if file.parent.name in folders]

    def splits(problems: Problems) -> Readers:
        return box_readers([[_sheet(file, scan)] for file in files], scan, problems)

    return Claim(files, splits, frozenset(map(stem_of, files)))
