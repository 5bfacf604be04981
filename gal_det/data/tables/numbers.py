"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

_DECORATION = re.compile(r"^[$€£¥]\s*|(?<=^[-+])[$€£¥]|\s*[$€£¥%]$")
_PLAIN = {0x2212: "-"} | {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full width


def _pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group} '’\u00a0\u202f]\d{{3}})+|\d+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def parse(cell: str, decimal: str) -> float:
    """Parse a number, or give NaN if the cell is no number with this decimal mark. Currency and
    percent signs are left out, and (5) and 5- are −5."""
    text = cell.translate(_PLAIN).removeprefix("'")
    if text.endswith("-"):
        text = "-" + text[:-1]
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    text = _DECORATION.sub("", text)
    if not _PATTERNS[decimal].fullmatch(text):
        return np.nan
    return float(re.sub(rf"[^-+\deE{decimal}]", "", text).replace(",", "."))


def is_number(cell: str) -> bool:
    return not (np.isnan(parse(cell, ".")) and np.isnan(parse(cell, ",")))


def parse_column(cells: pd.Series, decimal: str) -> np.ndarray:
    values = np.full(len(cells), np.nan)
    if decimal == ".":
        values = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, copy=True)
    rest = ~np.isfinite(values) & cells.notna().to_numpy()
    parsed = {cell: parse(cell, decimal) for cell in cells[rest].unique()}
    values[rest] = cells[rest].map(parsed).to_numpy(dtype=float)
    return values


def decimal_votes(cells: Iterable[str]) -> tuple[int, int, str | None]:
    """Count how many cells need a decimal point, how many a decimal comma, and one that reads as
    two different numbers, such as 1,234."""
    points = commas = 0
    either = None
    for cell in cells:
        if "." in cell or "," in cell:
            with_point, with_comma = (not np.isnan(parse(cell, mark)) for mark in ".,")
            points += with_point and not with_comma
            commas += with_comma and not with_point
            if with_point and with_comma and "," not in (either or ""):
                either = cell
    return points, commas, either
