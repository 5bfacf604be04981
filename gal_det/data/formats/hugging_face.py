"""Hugging Face's layouts: a `metadata` file beside the images, or Parquet with the images inside.
A row has `objects` with boxes, or a `label`."""

import ast
import json
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from gal_det.data.formats.coco import outline_in
from gal_det.data.formats.figures import NO_BOX, Figure
from gal_det.data.formats.sheets import Shape, Sheet, box_readers, by_split, class_name, find_listed
from gal_det.data.images.box_checks import float_column
from gal_det.data.images.files import bad_image
from gal_det.data.images.labelled import LabelledImages, from_files
from gal_det.data.images.outline_column import packed
from gal_det.data.layout import Claim, Readers
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.reading.cache import cached_image
from gal_det.data.reading.text import Document, read_text
from gal_det.data.scan import Scan
from gal_det.errors import UserError, first_line

_CLASSES = ("category", "categories", "label", "labels", "category_id", "fine_label")
_KNOWN = {*_CLASSES, "bbox", "iscrowd", "id", "bbox_id", "area", "segmentation"}


def _parquet(path: Path) -> Any:
    import pyarrow.parquet

    return pyarrow.parquet.ParquetFile(path)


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
    return next(
        (v for v in row.values() if isinstance(v, dict) and {"bytes", "path"} <= {*v}), None
    )


def _class_key(row: Document) -> str | None:
    return next((key for key in _CLASSES if key in row), None)


def _kind(path: Path) -> str | None:
    """Tell a file's task by its first row."""
    if path.suffix.lower() != ".parquet" and path.stem.lower() != "metadata":
        return None
    with suppress(UserError):  # it is then among the files that nobody claims
        for row in islice(_rows(path), 1):
            if "objects" in row and ("file_name" in row or _picture(row)):
                return "detection"
            has_class = _class_key(row) and "file_name" in row
            return "classification" if has_class or _picture(row) else None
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
    schema, sheets = None, []
    if path.suffix.lower() == ".parquet":
        with suppress(ValueError):
            schema = json.loads(
                (_parquet(path).schema_arrow.metadata or {}).get(b"huggingface", "")
            )
    names = {key: _names_in(schema, key) for key in _CLASSES}

    def label(item: Document) -> object:
        value = item.get(key := _class_key(item) or "")
        known = names.get(key)
        if known and isinstance(value, int):
            return known[value] if 0 <= value < len(known) else None
        return None if value == -1 else value

    for number, row in enumerate(_rows(path), 1):
        picture = _picture(row) or {}
        place = f"row {number}"
        sheet = Sheet(str(row.get("file_name") or picture.get("path") or ""), path)
        if isinstance(picture.get("bytes"), bytes):
            sheet.file = cached_image(picture["bytes"], f"{path.stem}_{number}")
        if task == "classification":
            sheet.shapes.append(Shape(label(row), NO_BOX, place))
        for item in _objects(row.get("objects"), f"{path} {place}"):
            problems.unread(item, _KNOWN, path, place)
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
    files = [file for file in scan.having(".jsonl", ".csv", ".parquet") if _kind(file) == task]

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
