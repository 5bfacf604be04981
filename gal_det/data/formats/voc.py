"""Pascal VOC: one XML file per image."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from xml.etree.ElementTree import Element

from gal_det.data.discovery.layout import Claim, Readers
from gal_det.data.discovery.scan import Scan, stem_of
from gal_det.data.formats.figures import Figure, polygon, rectangle
from gal_det.data.formats.sheets import HARMLESS, Shape, Sheet, as_boxes, class_name
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.files import is_image
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.reading.paths import ImageIndex, split_named, subfolders
from gal_det.data.reading.text import parse_number, read_text, read_xml
from gal_det.errors import UserError, some

_CORNERS = ("xmin", "ymin", "xmax", "ymax")
_TURNED = ("cx", "cy", "w", "h", "angle")
_POINT = re.compile(r"[xy]\d+")
_PARTS = ("name", "bndbox", "robndbox", "attributes")
_KNOWN = HARMLESS | {
    "rotation",
    "ignore",
    "iscrowd",
    "pose",
    "type",
    "part",
    "polygon",
    "actions",
    "point",
}
_LEFT_OUT = "Images with no XML file and in no split list are left out"


def _listed_names(split_list: Path) -> list[str]:
    """Return a list's names without suffixes. A class's own list has 1, 0 or -1 after each."""
    lines = [*filter(None, map(str.strip, read_text(split_list).replace("\\", "/").split("\n")))]
    flagged = [re.fullmatch(r"(.*?)\s+(-1|0|1)", line) for line in lines]
    if "_" in split_list.stem and all(flagged):
        lines = [found[1] for found in flagged if found]
    return [os.path.splitext(n)[0] if is_image(n) or n.endswith(".xml") else n for n in lines]


def listed_files(split_list: Path, annotations: Sequence[Path]) -> list[Path]:
    """Return the XML files that a split list names, by stem or by image path; some may not exist.
    Among namesakes, the line's folders decide."""
    by_stem: defaultdict[str, list[Path]] = defaultdict(list)
    for file in annotations:
        by_stem[file.stem.casefold()].append(file)
    files = []
    for name in _listed_names(split_list):
        *folders, stem = name.split("/")
        own = by_stem.get(stem.casefold()) or [annotations[0].parent / f"{stem}.xml"]
        if len(own) > 1:
            split = split_named(split_list.stem)
            fits = [
                (len({*f.parent.parts} & {*folders}), split_named(f.parent) == split) for f in own
            ]
            if fits.count(max(fits)) > 1:
                raise UserError(f"{split_list}: {name} could be {some(own)}. Write its folder too.")
            own = [own[fits.index(max(fits))]]
        files.append(own[0])
    return list(dict.fromkeys(files))


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _polygon(item: Element) -> Figure:
    """Return the polygon that Roboflow adds to a box, as <x1>, <y1>, <x2> and so on."""
    numbers = [each.text for each in item.iterfind("polygon/*") if _POINT.fullmatch(each.tag)]
    return polygon(list(zip(numbers[::2], numbers[1::2], strict=False)))


def _figure(item: Element, box_format: str, degrees: str) -> Figure:
    """Return an object's figure. As x, y, width, height, "auto" boxes still get the check for
    normalised ones."""
    if item.find("robndbox") is not None:  # roLabelImg's, with an angle in radians
        x, y, w, h, angle = (parse_number(_text(item, f"robndbox/{name}")) for name in _TURNED)
        return rectangle((x - w / 2, y - h / 2, w, h), math.degrees(angle))
    x, y, a, b = (parse_number(_text(item, f"bndbox/{corner}")) for corner in _CORNERS)
    box, outline = Figure((x, y, a, b))
    if box_format == "auto":
        box, outline = rectangle((x, y, a - x, b - y), degrees)
    return Figure(box, outline or _polygon(item).outline)


def _shape(item: Element, path: Path, place: str, box_format: str, problems: Problems) -> Shape:
    """Return an object's shape. CVAT lists its attributes by name and value."""
    fields = {
        child.tag: " ".join(child.itertext()).strip() for child in item if child.tag not in _PARTS
    }
    fields |= {c.tag: c.text or "" for c in item.iterfind("bndbox/*") if c.tag not in _CORNERS}
    for each in item.iterfind("attributes/*"):
        fields[_text(each, "name") or each.tag] = _text(each, "value") or (each.text or "").strip()
    problems.unread(fields, _KNOWN, path, place)
    is_crowd = any(fields.get(name, "").lower() in ("1", "true") for name in ("ignore", "iscrowd"))
    figure = _figure(item, box_format, fields.get("rotation", ""))
    return Shape.of(_text(item, "name"), figure, place, is_crowd)


def _sheet(path: Path, box_format: str, problems: Problems) -> Sheet:
    if not os.path.exists(path):
        problems.warn("Listed images without an XML file count as background", path.stem)
        return Sheet("", path)
    document = read_xml(path)
    if document.tag != "annotation":
        raise UserError(
            f"{path} is not a Pascal VOC file: it starts with <{document.tag}>, not <annotation>."
            " Mend or move it."
        )
    shapes = [
        _shape(item, path, f"object {count}", box_format, problems)
        for count, item in enumerate(document.iterfind("object"), 1)
    ]
    size = _text(document, "size/width"), _text(document, "size/height")
    return Sheet(_text(document, "filename"), path, size, shapes)


def _find_images(sheets: Sequence[Sheet], root: Path, index: ImageIndex) -> None:
    """Find each file's image. A file's own name comes first: <filename> is often stale after
    renaming."""
    taken: set[str | None] = set()
    for sheet in sheets:
        near = sheet.source.absolute().parent.relative_to(root.absolute())
        file = index.find(sheet.source.stem, near) or index.find(sheet.name, near)
        sheet.file = None if file in taken else file
        taken.add(file)


def _report_unlabelled(sheets: Sequence[Sheet], others: Sequence[Path], problems: Problems) -> None:
    annotated = set(map(stem_of, others))
    files = {sheet.file for sheet in sheets if sheet.file}
    for folder in sorted(set(map(os.path.dirname, files))):
        for file in sorted(filter(is_image, (entry.path for entry in os.scandir(folder)))):
            if not (file in files or file in problems.left_out or stem_of(file) in annotated):
                problems.warn(_LEFT_OUT, file)
                problems.left_out.add(file)  # splits may share a folder


def read_voc(
    annotations: Sequence[Path],
    others: Sequence[Path],
    root: Path,
    options: ReadOptions,
    problems: Problems,
) -> BoxSet:
    """Read VOC files. Coordinates are taken as written, with no one-pixel shift. Objects marked
    `difficult` count like any other, as they do in VOC sets converted to COCO or YOLO. `others` are
    all the set's XML files, by which images without one are told."""
    sheets = [_sheet(path, options.box_format, problems) for path in annotations]
    _find_images(sheets, root, ImageIndex(Path(options.image_root) if options.image_root else root))
    _report_unlabelled(sheets, others, problems)
    classes = {class_name(shape.label) for sheet in sheets for shape in sheet.shapes} - {""}
    return as_boxes(sheets, sorted(classes), options.box_format, options, problems)


def _split_lists(root: Path) -> dict[str, Path]:
    """Return the split lists, or none unless there is one for training."""
    lists: dict[str, Path] = {}
    for folder in (root, *subfolders(root), *subfolders(root / "ImageSets")):
        if folder.name not in ("Layout", "Segmentation", "Action"):
            lists |= {file.stem.lower(): file for file in folder.glob("*.[tT][xX][tT]")}
    named = {split_named(name) or "": file for name, file in lists.items() if name.isalpha()}
    named.pop("", None)
    if "train" not in named and "trainval" in lists:
        return {"train": lists["trainval"]} | {s: f for s, f in named.items() if s == "test"}
    return named if "train" in named else {}


def _class_lists(root: Path) -> list[Path]:
    """Return lists such as `cat_train.txt`, which VoTT writes alone, or none unless there is one
    for training."""
    splits = {
        f: split_named(f.stem.rpartition("_")[2]) for f in root.glob("ImageSets/Main/*_*.txt")
    }
    return sorted(file for file in splits if splits[file]) if "train" in splits.values() else []


def _splits(annotations: list[Path], scan: Scan, problems: Problems) -> Readers:
    root = scan.root if scan.images else scan.root.absolute().parent  # given the XML files' folder
    home = annotations[0].absolute().parents[1]  # as in VOCdevkit/VOC2007
    lists = _split_lists(root) or (_split_lists(home) if root.absolute() in home.parents else {})
    splits = {split: listed_files(file, annotations) for split, file in lists.items()}
    for file in () if lists else _class_lists(home) or _class_lists(root):
        own = splits.setdefault(split := split_named(file.stem.rpartition("_")[2]) or "", [])
        splits[split] = list(dict.fromkeys([*own, *listed_files(file, annotations)]))
    splits = {split: files for split, files in splits.items() if files or lists}
    for file in () if splits else annotations:
        splits.setdefault(scan.split_of(file.parent) or "train", []).append(file)
    for split in (split for split, files in splits.items() if not files):
        problems.warn("Splits with no labelled image are left out", lists[split])
    known = annotations + [file for files in splits.values() for file in files]
    return {s: partial(read_voc, files, known, root) for s, files in splits.items() if files}


def claim(scan: Scan) -> Claim | None:
    files = [] if scan.given else [f for f, tag in scan.xml_roots.items() if tag == "annotation"]
    if not files:
        return None
    files = scan.with_their_like(files, ".xml")
    lists = [f for f in scan.having(".txt") if "ImageSets" in f.parts] + [
        *_split_lists(scan.root).values()
    ]
    return Claim([*files, *lists], partial(_splits, files, scan), frozenset(map(stem_of, files)))
