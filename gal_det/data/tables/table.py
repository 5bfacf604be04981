"""Tables: delimited text, Excel workbooks and Parquet."""

import logging
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gal_det.data.problems import ReadOptions
from gal_det.data.reading import limits
from gal_det.data.splits.group_ids import groups_at, joined_groups
from gal_det.data.tables.cells import MISSING, arrange, sheet_rows, text_rows
from gal_det.data.tables.numbers import decimal_votes, parse, parse_column
from gal_det.errors import UserError, some, suggest

log = logging.getLogger(__name__)

DECIMAL_MARKS = {"point": ".", "comma": ","}


def _fold(name: str) -> str:
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFC", name)).casefold()


def _tidy(cell: object) -> str:
    text = " ".join(unicodedata.normalize("NFC", str(cell)).split())
    return re.sub(r"^(-?\d+)\.0$", r"\1", text)


class IdColumns(NamedTuple):
    of_rows: tuple[str, ...]  # they number the rows
    of_owners: tuple[str, ...]  # they say whose row it is, such as a patient's


@dataclass(frozen=True)
class Table:
    """Cells as text (or numbers, from Parquet), with missing ones as NaN; indexed by line."""

    frame: pd.DataFrame
    source: str
    decimal: str = "."
    has_header: bool = True
    group_ids: np.ndarray | None = None  # equal for related rows, once they are grouped
    typed: pd.DataFrame | None = None  # the cells before those that mean "missing" became NaN
    ids: IdColumns | None = None  # once they have been looked for
    shows_decimal: bool = False  # some number in its text has a decimal mark

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def columns(self) -> list[str]:
        return list(self.frame.columns)

    @property
    def as_typed(self) -> pd.DataFrame:
        return self.frame if self.typed is None else self.typed.set_axis(self.columns, axis=1)

    @property
    def decimal_name(self) -> str:
        """Return its decimal mark as `DATASETS.DECIMAL` names it, or "" if it shows none."""
        if not self.shows_decimal:
            return ""
        return "comma" if self.decimal == "," else "point"

    def has(self, name: str) -> bool:
        return _fold(name) in map(_fold, self.columns)

    def find(self, name: str, role: str) -> str:
        """Return the column of this name, whatever its case and spacing."""
        found = [c for c in self.columns if c == name] or [
            c for c in self.columns if _fold(c) == _fold(name)
        ]
        if len(found) == 1:
            return found[0]
        cause = f"could be {some(found)}" if found else "is missing"
        raise UserError(
            f"{self.source}: the column '{name}' ({role}) {cause}.{suggest(name, self.columns)}"
            f" The columns are {some(self.columns, 30)}."
        )

    def _parsed(self, column: str) -> tuple[np.ndarray, pd.Series]:
        """Return a column's numbers, and its cells that are neither numbers nor missing."""
        cells = self.frame[column]
        if pd.api.types.is_numeric_dtype(cells):
            values = cells.to_numpy(dtype=float, na_value=np.nan)
        else:
            values = parse_column(cells, self.decimal)
        return values, cells[~np.isfinite(values) & cells.notna().to_numpy()]

    def is_numeric(self, column: str) -> bool:
        """Tell whether at least half of the cells that are not missing are numbers."""
        values, words = self._parsed(column)
        return int(np.isfinite(values).sum()) >= len(words)

    def numbers(self, column: str) -> np.ndarray:
        values, words = self._parsed(column)
        if len(words):
            words = words.sort_index()
            raise UserError(
                f"{self.source}, line {words.index[0]}: '{words.iloc[0]}' in the column '{column}'"
                f" is not a number ({len(words)} such cells). Correct it, or list it in"
                " DATASETS.MISSING if it means 'missing'; a column of categories goes in"
                " DATASETS.CATEGORICAL."
            )
        return values

    def words(self, column: str) -> pd.Series:
        """Return a column as categories: without case or stray spaces, and 3.0 as 3."""
        cells = self.frame[column].astype(object)
        return cells.map(lambda cell: _tidy(cell).casefold(), na_action="ignore")

    def typed_words(self, column: str, missing: Sequence[str]) -> pd.Series:
        """Return a column's words as typed, with 3.0 as 3. Only an empty cell, or one of the
        `missing`, is NaN."""
        absent = {"", *(marker.casefold() for marker in missing)}
        words = self.as_typed[column].astype(object).map(_tidy, na_action="ignore")
        return words.mask(
            words.map(lambda word: str(word).casefold() in absent) & self.frame[column].isna()
        )

    def canonical(self, column: str) -> list[str]:
        """Return each cell in one spelling, however the file was saved. Stored runs depend on
        it."""
        with np.errstate(over="ignore"):
            numbers = self._parsed(column)[0].astype(np.float32).tolist()
        words = self.words(column).fillna("")
        return [
            (x + 0).hex() if math.isfinite(x) else w for x, w in zip(numbers, words, strict=True)
        ]

    def with_values_in(self, targets: Sequence[str]) -> "Table":
        """Drop the rows that lack a target."""
        names = [self.find(name, "DATASETS.TARGET") for name in targets]
        return self.with_rows(self.frame[names].notna().all(axis=1).to_numpy(), names)

    def with_rows(self, complete: np.ndarray, names: Sequence[str]) -> "Table":
        """Keep the rows that are `complete` in the targets of these names."""
        if not complete.any():
            raise UserError(f"{self.source}: no row has a value for {some(names)}.")
        if not complete.all():
            lines = self.frame.index[~complete].sort_values()
            log.warning(
                "Rows without a target are left out (%d): lines %s", len(lines), some(lines)
            )
        return self.subset(np.flatnonzero(complete))

    def subset(self, indices: np.ndarray) -> "Table":
        return replace(
            self,
            frame=self.frame.iloc[indices],
            typed=self.as_typed.iloc[indices],
            group_ids=groups_at(self.group_ids, indices),
        )

    def join(self, other: "Table") -> "Table":
        if other.decimal != self.decimal and other.shows_decimal and self.shows_decimal:
            raise UserError(f"{self.source} and {other.source} have different decimal marks.")
        names = [other.find(name, f"in {self.source}") for name in self.columns]

        def stacked(ours: pd.DataFrame, theirs: pd.DataFrame) -> pd.DataFrame:
            return pd.concat([ours, theirs[names].set_axis(self.columns, axis=1)])

        return replace(
            self,
            frame=stacked(self.frame, other.frame),
            typed=stacked(self.as_typed, other.as_typed),
            source=f"{self.source} + {other.source}",
            decimal=self.decimal if self.shows_decimal else other.decimal,
            shows_decimal=self.shows_decimal or other.shows_decimal,
            group_ids=joined_groups(self.group_ids, other.group_ids),
        )


def _name_columns(names: list[str], path: Path) -> list[str]:
    names = [" ".join(name.split()) or f"column_{i}" for i, name in enumerate(names, 1)]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise UserError(f"{path} has several columns called {some(repeated)}. Rename them.")
    return names


def with_decimal_mark(table: Table, options: ReadOptions, separator: str = "") -> Table:
    """Find the table's decimal mark. Where its cells could have either, it has that of the table
    which the model was trained on."""
    sample = table.frame.iloc[:: len(table) // 2000 + 1].select_dtypes(exclude="number")
    points, commas, either = decimal_votes(pd.Series(sample.to_numpy().ravel()).dropna().unique())
    table = replace(table, shows_decimal=bool(points or commas or either))
    if options.decimal in DECIMAL_MARKS:
        return replace(table, decimal=DECIMAL_MARKS[options.decimal])
    if points or commas or not either:
        return replace(table, decimal="," if commas > points else ".")
    if options.trained_decimal:
        return replace(table, decimal=DECIMAL_MARKS[options.trained_decimal])
    if "," in either or separator == "semicolons":
        raise UserError(
            f"{table.source}: '{either}' could be {parse(either, '.'):g} or"
            f" {parse(either, ','):g}. Set DATASETS.DECIMAL to point or comma."
        )
    return table


def _read_parquet(path: Path) -> pd.DataFrame:
    import pyarrow

    limits.check_size(path, limits.LARGE_FILE_BYTES)
    try:
        return pd.read_parquet(path)
    except (pyarrow.ArrowException, OSError) as error:
        raise UserError(f"{path} is not a readable Parquet file: {error}") from error


def from_frame(frame: pd.DataFrame, source: str) -> Table:
    """Wrap a table that is already in memory."""
    frame = frame.set_axis(_name_columns([str(name) for name in frame], Path(source)), axis=1)
    for name in frame:
        if not pd.api.types.is_numeric_dtype(frame[name]) or frame[name].dtype == bool:
            frame[name] = (
                frame[name].astype(object).map(lambda v: str(v).strip(), na_action="ignore")
            )
    return Table(frame.set_axis(range(1, len(frame) + 1)), source)


def without_missing(table: Table, markers: tuple[str, ...]) -> Table:
    """Turn the usual markers for a missing value, and these, into NaN."""
    frame = table.frame.copy()
    words = MISSING | {marker.casefold() for marker in markers}
    values = [v for marker in markers if not np.isnan(v := parse(marker, "."))]
    for name, cells in table.frame.items():
        if pd.api.types.is_numeric_dtype(cells):
            frame[name] = cells.mask(cells.isin(values))
            continue
        absent = cells.astype("string").str.casefold().isin(words).to_numpy()
        if values:
            absent = absent | np.isin(parse_column(cells, table.decimal), values)
        frame[name] = cells.mask(absent)
    return replace(table, frame=frame, typed=table.as_typed)


def _sentinel(values: np.ndarray) -> float | None:
    """Find a whole number such as -1, -200 or 9999, that stands far apart from all others."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(distinct) < 4:
        return None
    for end, rest in ((0, distinct[1:]), (-1, distinct[:-1])):
        value = float(distinct[end])
        nines = re.fullmatch(r"-?9{2,}(\.9*)?", f"{distinct[end]:.10g}")
        gap = np.abs(rest - value).min()
        step = np.median(np.diff(rest))
        wrong_sign = value < 0 <= rest.min() and gap > 10 * step and value.is_integer()
        far = gap > 3 * np.ptp(rest) and (
            bool(nines) or (value != 0 and value.is_integer() and counts[end] > 2)
        )
        if far or (wrong_sign and (counts[end] > 1 or gap > np.ptp(rest))):
            return value
    return None


def _warn_of_sentinels(table: Table) -> None:
    sample = table.subset(np.arange(0, len(table), len(table) // 20_000 + 1))
    columns: dict[float, list[str]] = {}
    for name in sample.columns:
        if (value := _sentinel(sample._parsed(name)[0])) is not None:
            columns.setdefault(value, []).append(name)
    for value, names in columns.items():
        log.warning(
            "%.10g lies far from all other values of %s. If it means 'missing', set"
            " DATASETS.MISSING %.10g",
            *(value, some(names), value),
        )


def read_table(path: Path, options: ReadOptions) -> Table:
    """Read a table, and log how it was understood."""
    suffix = path.suffix.lower()
    if suffix == ".xls":
        raise UserError(f"{path} is in Excel's old format. Save it as .xlsx or CSV.")
    if suffix in (".parquet", ".pq"):
        table = from_frame(_read_parquet(path), str(path))
        notes = ["Parquet"]
    else:
        rows, layout = sheet_rows(path) if suffix == ".xlsx" else text_rows(path)
        names, rows, notes = arrange(rows, path, options.header, set(options.missing))
        frame = pd.DataFrame([row.cells for row in rows], [row.line for row in rows], dtype=object)
        used = [i for i in frame if (names and names[i]) or frame[i].any()]
        frame = frame[used].set_axis(
            _name_columns([names[i] if names else "" for i in used], path), axis=1
        )
        if suffix == ".xlsx":  # a workbook's numbers come with a point, whatever it shows
            options = replace(options, trained_decimal="")
        table = Table(frame, str(path), has_header=names is not None)
        table = with_decimal_mark(table, options, layout)
        notes.insert(0, f"sheet '{layout}'" if suffix == ".xlsx" else f"separated by {layout}")
        notes += [] if names else ["no header, so the columns are column_1, column_2, ..."]
        notes += ["decimal commas"] if table.decimal == "," else []
    table = without_missing(table, options.missing)
    if not len(table):
        raise UserError(f"{path} has no rows.")
    log.info("%s: %d rows, %d columns; %s", path, len(table), len(table.columns), "; ".join(notes))
    _warn_of_sentinels(table)
    return table


def write_diabetes(folder: Path) -> None:
    """Write the table of Efron, Hastie, Johnstone and Tibshirani (2004), as scikit-learn ships
    it."""
    from sklearn.datasets import load_diabetes

    load_diabetes(as_frame=True, scaled=False).frame.to_csv(folder / "diabetes.csv", index=False)
