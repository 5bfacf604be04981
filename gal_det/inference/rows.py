"""Predicted rows as users get them: records, and their table with the predictions added."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gal_det.data.problems import ReadOptions
from gal_det.data.records import RowRecord
from gal_det.data.tables.columns import Column, encode
from gal_det.data.tables.table import (
    Table,
    from_frame,
    read_table,
    with_decimal_mark,
    without_missing,
)
from gal_det.errors import UserError
from gal_det.files import csv_text, write_text
from gal_det.inference.backends import Backend
from gal_det.inference.query import Prediction, Query
from gal_det.pipeline.networks import MAIN, Network

_ROWS_AT_ONCE = 4096


def _read(
    item: object, features: list[Column], targets: list[Column], options: ReadOptions
) -> Table:
    if isinstance(item, pd.DataFrame):
        table = with_decimal_mark(from_frame(item, "the data frame"), options)
        return without_missing(table, options.missing)
    if not isinstance(item, str | os.PathLike):
        raise UserError(f"Cannot predict on a {type(item).__name__}. Give a path or a DataFrame.")
    table = read_table(Path(item), replace(options, header="auto"))
    absent = [column["position"] for column in targets]
    width = max(column["position"] for column in features + targets) + 1
    if not table.has_header and len(table.columns) == width - len(absent):  # no target in it
        names = [f"column_{i + 1}" for i in range(width) if i not in absent]
        return replace(table, frame=table.frame.set_axis(names, axis=1))
    return table


def _options(backend: Backend) -> ReadOptions:
    keys: dict[str, Any] = backend.reading
    return ReadOptions(
        missing=tuple(keys["DATASETS.MISSING"]),
        decimal=keys["DATASETS.DECIMAL"],
        trained_decimal=keys["DATASETS.TRAINED_DECIMAL"],
        encoding=keys["DATASETS.ENCODING"],
    )


def _outputs(run: Network, table: Table, features: list[Column]) -> list[list[float]]:
    inputs = encode(table, features, "an input of the model").astype(np.float32)
    chunks = np.split(inputs, range(_ROWS_AT_ONCE, len(inputs), _ROWS_AT_ONCE))
    return [row for chunk in chunks for row in run(chunk)[0].tolist()]


def _write_table(frames: list[pd.DataFrame], path: Path) -> None:
    frame = pd.concat(frames).astype(object).fillna("")
    write_text(path, csv_text([frame.columns, *frame.itertuples(index=False)]))


def predict(backend: Backend, query: Query) -> Iterator[Prediction]:
    columns = backend.facts["preprocessing"]
    features, targets = columns["features"], columns["targets"]
    names = [column["name"] for column in targets]
    if classes := backend.facts.get("class_names"):
        names.append(f"{names[0]}_score")
    run = backend.networks(are_many=False)[MAIN]
    frames = []
    for item in query.inputs:
        values = None
        with query.about(item):
            table = _read(item, features, targets, _options(backend))
            values = _outputs(run, table, features)
        if values is None:
            continue
        answers: list[list[str | float]] = [[*row] for row in values]
        if classes:
            answers = [[classes[row.index(max(row))], max(row)] for row in values]
        records: list[RowRecord] = [
            {"file_name": table.source, "row": number, **dict(zip(names, row, strict=True))}
            for number, row in enumerate(answers, 1)
        ]
        yield Prediction(table.source, None, None, records)
        added = pd.DataFrame(answers, table.frame.index, [f"predicted_{name}" for name in names])
        frames.append(table.as_typed.assign(**added))
    if query.folder is not None and frames:
        _write_table(frames, query.folder / "predictions.csv")
