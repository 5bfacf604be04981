"""Which of a table's columns a model reads, and how. Fitted on the training split alone."""

import logging
from collections.abc import Sequence
from typing import NotRequired, TypedDict

import numpy as np
import pandas as pd

from gal_det.data.tables import dates
from gal_det.data.tables.doubts import doubt_column
from gal_det.data.tables.ids import is_id
from gal_det.data.tables.table import Table
from gal_det.errors import UserError, some

log = logging.getLogger(__name__)

MOST_CATEGORIES = 200


class Column(TypedDict):
    """Plain values, for a checkpoint."""

    name: str
    position: int  # in the table it was fitted on
    categories: list[str]  # empty for a numeric column
    centre: float
    scale: float
    has_missing: bool
    calendar: NotRequired[list[str]]  # for a part of a date: which one, and the date's order
    edges: NotRequired[list[float]]  # of a numeric column's bins, if it has any
    exact: NotRequired[bool]  # a target's categories are as typed


def _column(
    table: Table, name: str, categories: Sequence[str] = (), centre: float = 0, scale: float = 1
) -> Column:
    return Column(
        name=name,
        position=table.columns.index(name),
        categories=list(categories),
        centre=float(centre),
        scale=float(scale or 1),
        has_missing=bool(table.frame[name].isna().any()),
    )


def _fit_feature(table: Table, name: str, categorical: bool) -> Column | str:
    """Return the column, or why it is left out."""
    if table.frame[name].isna().all():
        return "empty"
    if table.ids and name in table.ids.of_owners:
        return "it groups the rows; to learn from it, list it in DATASETS.CATEGORICAL"
    if table.ids and name in table.ids.of_rows:
        return "an id"
    if not categorical and table.is_numeric(name):
        values = table.numbers(name)
        values = values[~np.isnan(values)]
        if is_id(name, values):
            return "an id"
        low, centre, high = np.percentile(values, [25, 50, 75])
        return _column(table, name, centre=centre, scale=(high - low) / 1.349 or values.std())
    counts = table.words(name).value_counts().sort_index()
    if not categorical and len(counts) > max(10, counts.sum() / 2):
        return "free text, dates or ids"
    commonest = counts.sort_values(ascending=False, kind="stable").index[:MOST_CATEGORIES]
    return _column(table, name, categories=sorted(commonest))


def _fit_date(table: Table, name: str, setting: str, version: int) -> list[Column] | str | None:
    """Return the parts of a column of dates that vary, or why it is left out; None for another
    column."""
    orders = [] if table.is_numeric(name) else dates.possible_orders(table.frame[name], setting)
    if not orders:
        return None
    if setting == "none":
        log.info("'%s' holds dates. DATASETS.DATES auto turns them into calendar features.", name)
        return None
    if len(orders) > 1 and version == 1:
        return "ambiguous dates"
    if len(orders) > 1:
        raise UserError(
            f"{table.source}: the dates in '{name}', such as {table.frame[name].dropna().iloc[0]},"
            " could have the day or the month first. Set DATASETS.DATES to day_first or"
            " month_first."
        )
    times = dates.parse(table.frame[name], orders[0])
    columns = []
    for part in dates.PARTS:
        values = dates.part_of(times, part)
        seen = np.unique(values[~np.isnan(values)])
        column = _column(table, name, centre=np.nanmedian(values), scale=np.nanstd(values))
        if dates.PARTS[part]:
            column = _column(table, name, [f"{value:.0f}" for value in seen])
        if len(seen) > 1 and dates.has_recurred(times, part):
            column["calendar"] = [part, orders[0]]
            columns.append(column)
    return columns or "one date"


def _title(column: Column) -> str:
    return f"{column['name']} ({column['calendar'][0]})" if "calendar" in column else column["name"]


def fit_features(
    table: Table,
    names: Sequence[str],
    categorical: Sequence[str],
    date_order: str = "none",
    version: int = 2,
) -> list[Column]:
    """Fit the input columns. Numbers are centred on their median and scaled by their quartiles,
    which outliers do not move. Logs what became of each column."""
    categorical = [table.find(name, "DATASETS.CATEGORICAL") for name in categorical]
    fitted: dict[str, list[Column] | str] = {}
    for name in names:
        found = None if name in categorical else _fit_date(table, name, date_order, version)
        own = found or _fit_feature(table, name, name in categorical)
        fitted[name] = own if isinstance(own, list | str) else [own]
    columns = [column for own in fitted.values() if not isinstance(own, str) for column in own]
    for title, listed in (
        ("Numbers", [_title(c) for c in columns if not c["categories"]]),
        (
            "Categories",
            [f"{_title(c)} ({len(c['categories'])})" for c in columns if c["categories"]],
        ),
        ("With missing values", [c["name"] for c in columns if c["has_missing"]]),
        ("Left out", [f"{name} ({why})" for name, why in fitted.items() if isinstance(why, str)]),
    ):
        if listed:
            log.info("%s: %s", title, some(listed, 40))
    for column in columns:
        if "calendar" not in column:
            doubt_column(table, column["name"], column["categories"])
    if not columns:
        raise UserError(f"{table.source} has no column to predict from, besides the target.")
    return columns


def with_bins(table: Table, columns: Sequence[Column], bins: int) -> list[Column]:
    """Give each numeric column up to that many bins of equally many rows, unless one would do."""
    binned = [column.copy() for column in columns]
    for column in binned:
        if bins and not column["categories"]:
            values = encode(table, [column], "an input of the model")
            edges = np.nanquantile(values, np.linspace(0, 1, bins + 1))
            distinct = edges[np.diff(edges, prepend=-np.inf) > 1e-5 * column["scale"]]
            if len(distinct) > 2:
                column["edges"] = distinct.tolist()
    return binned


def fit_targets(table: Table, names: Sequence[str]) -> list[Column]:
    values = {name: table.numbers(name) for name in names}
    if empty := [name for name, column in values.items() if np.isnan(column).all()]:
        raise UserError(f"{table.source}: the target {some(empty)} has no values.")
    return [_column(table, n, centre=np.nanmean(v), scale=np.nanstd(v)) for n, v in values.items()]


def class_words(table: Table, name: str, exact: bool, missing: Sequence[str]) -> pd.Series:
    return table.typed_words(name, missing) if exact else table.words(name)


def fit_class(table: Table, name: str, exact: bool = False, missing: Sequence[str] = ()) -> Column:
    words = sorted(class_words(table, name, exact, missing).dropna().unique())
    if not 2 <= len(words) <= MOST_CATEGORIES:
        raise UserError(
            f"{table.source}: the target '{name}' has {len(words):,} different values, and a class"
            f" needs from 2 to {MOST_CATEGORIES}. If they are numbers, write them without units."
        )
    column = _column(table, name, words)
    if exact:
        column["exact"] = True
    return column


def _encode_date(table: Table, name: str, column: Column) -> np.ndarray:
    part, order = column["calendar"]
    cells = table.frame[name]
    times = dates.parse(cells, order)
    if len(wrong := cells[times.isna() & cells.notna()].sort_index()):
        raise UserError(
            f"{table.source}, line {wrong.index[0]}: '{wrong.iloc[0]}' in the column '{name}' is"
            f" not a date like those in training ({len(wrong)} such cells). Write it as 2024-12-31."
        )
    values = dates.part_of(times, part)
    if not column["categories"]:
        return values
    codes = {float(word): index for index, word in enumerate(column["categories"])}
    return np.array([codes.get(value, np.nan) for value in values.tolist()], dtype=float)


def encode(table: Table, columns: Sequence[Column], role: str) -> np.ndarray:
    """Return (rows, columns) raw numbers. A category is its index; an unseen one, or a gap, is
    NaN."""
    encoded = []
    for column in columns:
        name = table.find(column["name"], role)
        if "calendar" in column:
            encoded.append(_encode_date(table, name, column))
            continue
        if not column["categories"]:
            encoded.append(table.numbers(name))
            continue
        words = table.words(name)
        codes = words.map({word: index for index, word in enumerate(column["categories"])})
        unseen = words[codes.isna() & words.notna()].unique()
        if len(unseen) and len(column["categories"]) < MOST_CATEGORIES:
            log.warning("Unseen categories in '%s' count as missing: %s", name, some(unseen))
        encoded.append(codes.to_numpy(dtype=float, na_value=np.nan))
    return np.stack(encoded, axis=1)
