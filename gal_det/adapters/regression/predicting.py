"""Predicted rows as users get them: records, and their table with the predictions added."""

import csv
import io
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import pandas as pd
import torch
from torch import Tensor

from gal_det.adapters.records import Prediction, Query, RowRecord
from gal_det.data.problems import ReadOptions
from gal_det.data.tables.columns import Column, encode
from gal_det.data.tables.table import Table, from_frame, read_table, without_missing
from gal_det.errors import UserError
from gal_det.files import as_cell, write_text
from gal_det.weights.checkpoints import Facts


def encoded(table: Table, features: list[Column]) -> Tensor:
    return torch.from_numpy(encode(table, features, "an input of the model")).float()


def _read(
    item: object, features: list[Column], targets: list[Column], options: ReadOptions
) -> Table:
    if isinstance(item, pd.DataFrame):
        return without_missing(from_frame(item, "the data frame"), options.missing)
    if not isinstance(item, str | os.PathLike):
        raise UserError(f"Cannot predict on a {type(item).__name__}. Give a path or a DataFrame.")
    table = read_table(Path(item), replace(options, header="auto"))
    absent = [column["position"] for column in targets]
    width = max(column["position"] for column in features + targets) + 1
    if not table.has_header and len(table.columns) == width - len(absent):  # no target in it
        names = [f"column_{i + 1}" for i in range(width) if i not in absent]
        return replace(table, frame=table.frame.set_axis(names, axis=1))
    return table


def predict_rows(
    facts: Facts,
    model: Callable[[Tensor], list[list[float]]],
    options: ReadOptions,
    query: Query,
) -> Iterator[Prediction]:
    features, targets = facts["preprocessing"]["features"], facts["preprocessing"]["targets"]
    names, frames = [column["name"] for column in targets], []
    if classes := facts.get("class_names"):
        names.append(f"{names[0]}_score")
    for item in query.inputs:
        values = None
        with query.about(item):
            table = _read(item, features, targets, options)
            values = [row for chunk in encoded(table, features).split(4096) for row in model(chunk)]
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
        frames.append(table.frame.assign(**added))
    if query.folder is not None and frames:
        frame, text = pd.concat(frames).astype(object).fillna(""), io.StringIO()
        rows = [frame.columns, *frame.itertuples(index=False)]
        csv.writer(text).writerows(map(as_cell, row) for row in rows)
        write_text(query.folder / "predictions.csv", text.getvalue())
