"""Hugging Face's layouts: a `metadata` file beside the images, or Parquet or Arrow with the images
inside. A row has `objects` with boxes, or a `label`."""

import ast
import json
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any

from gal_det.data.discovery.layout import Claim, Readers
from gal_det.data.discovery.mask_pairs import MASK_FOLDER
from gal_det.data.discovery.scan import Scan
from gal_det.data.formats.coco import outline_in
from gal_det.data.formats.figures import NO_BOX, Figure
from gal_det.data.formats.sheets import Shape, Sheet, box_readers, by_split, class_name, find_listed
from gal_det.data.images.box_checks import float_column
from gal_det.data.images.files import bad_image
from gal_det.data.images.labelled import LabelledImages, from_files
from gal_det.data.images.outline_column import packed
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.reading.cache import cached_image
from gal_det.data.reading.text import Document, read_text
from gal_det.errors import UserError, first_line

_CLASSES = ("category", "categories", "label", "labels", "category_id", "fine_label")
_IMAGES = ("image", "img", "pixel_values")
_COLUMNAR = (".parquet", ".arrow")
_KNOWN = {*_CLASSES, "bbox", "iscrowd", "id", "bbox_id", "area", "segmentation"}


def _parquet(path: Path) -> Any:
    import pyarrow.parquet

    return pyarrow.parquet.ParquetFile(path)


def _arrow(path: Path) -> Any:
    """Open a file that `save_to_disk` wrote."""
    import pyarrow

    return pyarrow.ipc.open_stream(pyarrow.memory_map(str(path)))


def _literal(cell: str) -> object:
    with suppress(ValueError, SyntaxError, MemoryError, RecursionError):
        return ast.literal_eval(cell) if cell.startswith(("{", "[")) else cell
    return cell


def _rows(path: Path) -> Iterator[Document]:
    from gal_det.data.tables.cells import text_rows

    try:
        if path.suffix.lower() == ".parquet":
            for batch in _parquet(path).iter_batches(64):
                yield from batch.to_pylist()
        elif path.suffix.lower() == ".arrow":
            for batch in _arrow(path):
                yield from batch.to_pylist()
        elif path.suffix.lower() == ".csv":
            header, *rows = (row.cells for row in text_rows(path)[0])
            yield from (dict(zip(header, map(_literal, row), strict=False)) for row in rows)
        else:
            yield from (
                dict(json.loads(line)) for line in read_text(path).split("\n") if line.strip()
            )
    except UserError:
        raise
    except (ValueError, TypeError, OSError, RecursionError, NotImplementedError) as error:
        raise UserError(f"{path} is damaged: {first_line(error)}. Export it again.") from error


def _picture(row: Document) -> Document | None:
    """Return the row's image. It is told from other pictures, such as its mask, by its name."""
    own = {k: v for k, v in row.items() if isinstance(v, dict) and {"bytes", "path"} <= {*v}}
    keys = [key for key in own if key.lower() in _IMAGES] or [
        key for key in own if not MASK_FOLDER.search(key)
    ]
    return own[keys[0]] if keys else None


def _file_name(row: Document) -> object:
    keys = ("file_name", *(f"{name}_file_name" for name in _IMAGES))
    others = (key for key in row if key.endswith("_file_name") and not MASK_FOLDER.search(key))
    return next((row[key] for key in (*keys, *others) if key in row), None)


def _class_key(row: Document, labelled: Collection[str] = ()) -> str | None:
    """Return the column of the class: one of a usual name, or else the only `labelled` one."""
    own = [key for key in labelled if key in row]
    return next((key for key in _CLASSES if key in row), own[0] if len(own) == 1 else None)


def _kind(path: Path) -> str | None:
    """Tell a file's task by its first row."""
    if path.suffix.lower() not in _COLUMNAR and path.stem.lower() != "metadata":
        return None
    with suppress(UserError):  # it is then among the files that nobody claims
        for row in islice(_rows(path), 1):
            if "objects" in row and (_file_name(row) or _picture(row)):
                return "detection"
            has_class = _class_key(row) and _file_name(row)
            return "classification" if has_class or _picture(row) else None
    return None


def _features(path: Path) -> object:
    """Return the description of a file's columns, if it has one."""
    if path.suffix.lower() not in _COLUMNAR:
        return None
    is_arrow = path.suffix.lower() == ".arrow"
    schema = _arrow(path).schema if is_arrow else _parquet(path).schema_arrow
    with suppress(ValueError):
        return json.loads((schema.metadata or {}).get(b"huggingface", ""))
    return None


def _names_in(feature: object, key: str, is_inside: bool = False) -> list[str]:
    """Return the names of the `ClassLabel` under this key, however deep the schema has it."""
    if isinstance(feature, dict) and is_inside and isinstance(feature.get("names"), list):
        return list(map(str, feature["names"]))
    parts = (
        feature.items()
        if isinstance(feature, dict)
        else enumerate(feature)
        if isinstance(feature, list)
        else ()
    )
    return next(filter(None, (_names_in(v, key, is_inside or k == key) for k, v in parts)), [])


def _objects(value: object, where: str) -> list[Document]:
    """Return a row's objects. They come as a list of objects, or as an object of lists."""
    try:
        if isinstance(value, dict):
            columns = {key: column for key, column in value.items() if column is not None}
            return [
                dict(zip(columns, each, strict=True))
                for each in zip(*columns.values(), strict=True)
            ]
        return [dict(each) for each in value or ()]  # type: ignore[attr-defined]
    except (TypeError, ValueError) as error:
        raise UserError(f"{where}: the lists in 'objects' must be equally long.") from error


def _sheets(path: Path, scan: Scan, task: str, problems: Problems) -> list[Sheet]:
    """Return a sheet for each row. For classes, a sheet's one shape holds its label."""
    schema = _features(path)
    sheets = []
    names_of = cache(partial(_names_in, schema))

    def label(item: Document) -> object:
        key = _class_key(item, list(filter(names_of, item))) or ""
        value = item.get(key)
        known = names_of(key)
        if known and isinstance(value, int):
            return known[value] if 0 <= value < len(known) else None
        return None if value == -1 else value

    for number, row in enumerate(_rows(path), 1):
        picture = _picture(row) or {}
        place = f"row {number}"
        sheet = Sheet(str(_file_name(row) or picture.get("path") or ""), path)
        if isinstance(picture.get("bytes"), bytes):
            sheet.file = cached_image(picture["bytes"], f"{path.stem}_{number}")
        for key in (k for k, v in row.items() if isinstance(v, dict) and "bytes" in v):
            if row[key] is not picture and number == 1:
                problems.warn(
                    "Of several columns of pictures, some are not read", f"{key} in {path}"
                )
        if task == "classification":
            sheet.shapes.append(Shape(label(row), NO_BOX, place))
        for item in _objects(row.get("objects"), f"{path} {place}"):
            problems.unread(item, {*_KNOWN, *filter(names_of, item)}, path, place)
            (box,) = float_column([item.get("bbox")], 4).tolist()
            figure = Figure(tuple(box), packed([outline_in(item.get("segmentation"))])[0])
            sheet.shapes.append(Shape.of(label(item), figure, place, bool(item.get("iscrowd"))))
        sheets.append(sheet)
    find_listed([sheet for sheet in sheets if not sheet.file], scan)
    return sheets


def _labelled(
    sheets: list[Sheet], classes: list[str], options: ReadOptions, problems: Problems
) -> LabelledImages:
    found = {}
    for sheet in sheets:
        where = f"{sheet.source} {sheet.shapes[0].place}"
        if not (name := class_name(sheet.shapes[0].label)):
            problems.fail("Images without one label; give each a 'label', or 'objects'", where)
        elif sheet.file is None:
            bad_image(f"{sheet.name} (in {where})", options, problems)
        else:
            found[sheet.file] = classes.index(name)
    return from_files([*found], [*found.values()], classes, options, problems)


def _claim(task: str, scan: Scan) -> Claim | None:
    files = [file for file in scan.having(".jsonl", ".csv", *_COLUMNAR) if _kind(file) == task]
    files = [file for file in files if not file.name.startswith("cache-")]  # left by `map`

    def splits(problems: Problems) -> Readers:
        each = [_sheets(file, scan, task, problems) for file in files]
        if task == "detection":
            return box_readers(each, scan, problems, box_format=scan.options.box_format)
        found = by_split(each, scan, problems)
        readers = {}
        labels = {
            s: {class_name(sheet.shapes[0].label) for sheet in own} for s, own in found.items()
        }
        classes = sorted(set().union(*labels.values()) - {""})
        for split, own in found.items():
            if split == "train" or labels[split] != {""}:
                readers[split] = partial(_labelled, own, classes)
            else:
                problems.warn("Splits with no labelled image are left out", own[0].source)
        return dict(readers)

    return Claim(files, splits) if files and not (scan.options.target and scan.given) else None


claim_boxes = partial(_claim, "detection")
claim_classes = partial(_claim, "classification")
