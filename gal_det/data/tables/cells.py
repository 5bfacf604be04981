"""A text table's or a spreadsheet's cells, and which of them are the header and the data."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from gal_det.data.reading import limits
from gal_det.data.reading.text import read_head, read_text
from gal_det.data.tables.numbers import is_number
from gal_det.errors import UserError

MISSING = frozenset(
    {"", "?", "na", "n/a", "n.a.", "nan", "null", "-", "--", "–", "—", "#n/a", "<na>", "#div/0!"}
)
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


def _split(text: str, separator: str, strict: bool = False) -> list[Row]:
    if separator == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = []
    for cells in reader:
        if strict and any(cell.count("\n") > 1 and cell.count(separator) > 20 for cell in cells):
            raise csv.Error(f"a quote is left open before line {reader.line_num}")
        rows.append(Row(reader.line_num, [cell.strip() for cell in cells]))
    return [row for row in rows if row.filled]


def _find_separator(text: str) -> str:
    """Return the one that gives most rows the same number of cells, two at least."""
    sample = "\n".join(text[: 1 << 20].split("\n")[:200])

    def fit(separator: str) -> float:
        try:
            rows = _split(sample, separator)
        except csv.Error:
            return 0
        width, count = Counter(len(row.cells) for row in rows).most_common(1)[0] if rows else (0, 0)
        return count / len(rows) if width > 1 else 0

    fits = {separator: fit(separator) for separator in _SEPARATORS}
    best = max(fits.values())
    # Decimal commas fit well too, so a rarer separator wins even with a title or a broken row.
    chosen = next(s for s in _SEPARATORS if fits[s] >= 0.7 * best) if best else ","
    if chosen == "," and fits[" "] >= fits[","]:
        words = [cell for row in _split(sample, " ")[1:] for cell in row.cells if "," in cell]
        if words and all(map(is_number, words)):
            return " "
    return chosen


def _parse(text: str, strict: bool) -> tuple[list[Row], str]:
    stated = re.match(r'"?sep=([\t;|, ])"?\n', text)  # Excel's hint
    text = text[stated.end() - 1 :] if stated else text
    separator = stated[1] if stated else _find_separator(text)
    return _split(text, separator, strict), _SEPARATORS[separator]


def first_rows(path: Path) -> list[Row]:
    """Return enough of a text table to tell what it holds; nothing if it is none."""
    try:
        return _parse("\n".join(read_head(path, 1 << 16).split("\n")[:200]), strict=False)[0][:100]
    except csv.Error:
        return []


def text_rows(path: Path) -> tuple[list[Row], str]:
    """Return the rows that are not empty, and the name of the separator."""
    limits.check_memory(path, 10)
    try:
        return _parse(read_text(path, limits.LARGE_FILE_BYTES), strict=True)
    except MemoryError:
        raise limits.out_of_memory(path) from None
    except csv.Error as error:
        raise UserError(f"{path} is not a valid table: {error}. Check its quotes.") from error


def _trimmed(values: Sequence[object]) -> list[str]:
    cells = ["" if value is None else str(value).strip() for value in values]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def sheet_rows(path: Path) -> tuple[list[Row], str]:
    """Return the rows that are not empty, and the name, of a workbook's largest sheet."""
    import openpyxl

    limits.check_size(path, limits.LARGE_FILE_BYTES)
    try:
        book = openpyxl.load_workbook(path, read_only=True, data_only=True)
        sheets = {}
        for sheet in book:
            sheet.reset_dimensions()  # one formatted cell far away would widen every row
            lines = enumerate(sheet.iter_rows(values_only=True), 1)
            rows = (Row(line, _trimmed(values)) for line, values in lines if values)
            sheets[sheet.title] = [row for row in rows if row.filled]
        book.close()
    except Exception as error:  # a damaged workbook fails in zipfile, the XML parser or openpyxl
        raise UserError(f"{path} is not a readable workbook ({error}). Save it as CSV.") from error
    title = max(sheets, key=lambda name: sum(row.filled for row in sheets[name]))
    width = max((len(row.cells) for row in sheets[title]), default=0)
    return [Row(n, cells + [""] * (width - len(cells))) for n, cells in sheets[title]], title


def _is_word(cell: str) -> bool:
    return cell.casefold() not in MISSING and not is_number(cell)


def _is_header(first: Row, rest: list[Row], missing: set[str]) -> bool:
    if first.cells in ([str(i + start) for i in range(len(first.cells))] for start in (0, 1)):
        return len(first.cells) > 3 or first.cells[0] == "0"  # the names pandas gives
    above_numbers = [
        cell
        for column, cell in enumerate(first.cells)
        if cell and any(is_number(r.cells[column]) for r in rest[:50] if column < len(r.cells))
    ]
    return not above_numbers or any(_is_word(c) and c not in missing for c in above_numbers)


def arrange(
    rows: list[Row], path: Path, header: str, missing: set[str]
) -> tuple[list[str] | None, list[Row], list[str]]:
    """Return the column names if there are any, the data rows, and notes on what was passed
    over."""
    if not rows:
        raise UserError(f"{path} is empty.")
    width = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]
    full = sorted(row.filled for row in rows)[len(rows) // 2]
    notes = []

    def is_prose(row: Row) -> bool:
        short = len(row.cells) < width - 1 or row.filled <= max(1, full // 3) < full
        first = next(filter(None, row.cells))
        return (short and _is_word(first)) or (first.startswith("# ") and len(row.cells) != width)

    def is_title(row: Row, below: Row) -> bool:
        """Tell whether a row is a title. Several words right above numbers are a header, even if
        they are too few."""
        if not any(map(is_number, below.cells)):
            return is_prose(row) or row.filled < below.filled
        return is_prose(row) and (row.filled == 1 or is_prose(below))

    rows = list(rows)
    while len(rows) > 1 and is_title(rows[0], rows[1]):
        notes.append(f"line {rows.pop(0).line} is a title")
    while len(rows) > 2 and (
        is_prose(rows[-1]) or re.fullmatch(r"(grand )?(totals?|sum):?", rows[-1].cells[0].lower())
    ):
        notes.append(f"line {rows.pop().line} is a footer")

    names = None
    if header == "yes" or (header == "auto" and _is_header(rows[0], rows[1:], missing)):
        names = rows[0].cells
        notes.append(f"line {rows[0].line} is the header")
        rows = [row for row in rows if row.cells != names]
        if len(names) == width - 1 and rows and any(row.cells[-1] for row in rows):
            if len({row.cells[0] for row in rows}) == len(rows):
                names = ["", *names]  # R leaves the row names' column unnamed
        elif len(names) < width and not any(any(row.cells[len(names) :]) for row in rows):
            names = names + [""] * (width - len(names))
        if len(names) < width or any(names[width:]):
            raise UserError(
                f"{path}: the header has {len(names)} cells, but most rows have {width}. Quote the"
                " cells that contain the separator, decimal commas too."
            )
    for line, cells in rows:
        lacking = len(cells) < width and not (names and not any(names[len(cells) :]))
        if lacking or any(cells[width:]):
            raise UserError(
                f"{path}, line {line} has {len(cells)} cells, but most rows have {width}. Mend or"
                " remove the line."
            )
        cells[:] = (cells + [""] * width)[:width]
    if not rows:
        raise UserError(f"{path} has a header but no rows.")
    return names and names[:width], rows, notes
