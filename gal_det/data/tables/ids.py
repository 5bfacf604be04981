"""Columns that say which row it is, or whose. Neither kind tells a model anything of new rows."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from gal_det.data.tables.table import IdColumns, Table

_ID_NAME = re.compile(r"(?i:(^|[\W_])id$)|[a-z]I[dD]$")
# These also end the names of real measures, such as `uv_index`.
_COUNTER_NAME = re.compile(r"(?i)(^|[\W_])(index|idx|row|key|no|nr)$|^unnamed")
_OWNER_NAME = re.compile(
    r"(?i)(patient|subject|participant|person|user|customer|client|student|session|speaker|device"
    r"|animal|household|account)[\W_]?(id|name|code|number|#)?"
)
_NUMBERED_OWNER = re.compile(rf"{_OWNER_NAME.pattern}(no|nr|key)?")
_CODE = re.compile(r"[a-z]+[-_ ]?\d{2,}|[0-9a-f-]{16,}")
_FEWEST_ROWS, _FEWEST_IDS, _ROWS_TO_AN_ID = 5, 8, 1.5
_NEARLY_ALL = 0.9  # of the rows have a number of their own, though some were entered twice
_UNNAMED = "column_1"


def _has_id_name(name: str) -> bool:
    return bool(_ID_NAME.search(name) or _COUNTER_NAME.search(name))


def _whole_numbers(table: Table, name: str) -> np.ndarray:
    """Return the column's values if all are whole numbers, and else none."""
    values = pd.to_numeric(table.frame[name], errors="coerce").to_numpy(float)
    return values if np.isfinite(values).all() and not (values % 1).any() else values[:0]


def is_id(name: str, values: np.ndarray) -> bool:
    """Tell whether a column has distinct whole numbers under a name like `id`, or counting up under
    no name."""
    if len(values) < _FEWEST_ROWS or (values % 1).any() or len(np.unique(values)) < len(values):
        return False
    unnamed = name == _UNNAMED and bool((np.diff(values) > 0).all())
    return unnamed or _has_id_name(name)


def is_row_id(table: Table, name: str) -> bool:
    if table.ids:
        return name in table.ids.of_rows
    return (name == _UNNAMED or _has_id_name(name)) and is_id(name, _whole_numbers(table, name))


def _are_codes(words: pd.Series) -> bool:
    return all(map(_CODE.fullmatch, words))


def is_repeated_id(table: Table, name: str) -> bool:
    """Tell whether a column has many values that each come several times, and may be named as an id
    or consists of codes such as P017."""
    words = table.words(name).dropna()
    distinct = words.drop_duplicates()
    if not _FEWEST_IDS <= len(distinct) <= len(words) / _ROWS_TO_AN_ID:
        return False
    return bool(_has_id_name(name) or _OWNER_NAME.fullmatch(name)) or _are_codes(distinct)


def _numbers_rows(table: Table, name: str) -> bool:
    if not (name == _UNNAMED or _has_id_name(name)):
        return False
    values = pd.to_numeric(table.frame[name], errors="coerce").dropna().to_numpy(float)
    distinct = np.unique(values)
    if len(distinct) < max(_NEARLY_ALL * len(table), _FEWEST_ROWS - 1) or (values % 1).any():
        return False
    is_dense = len(distinct) >= _NEARLY_ALL * np.ptp(distinct)
    return name != _UNNAMED or is_dense or bool((np.diff(values) >= 0).all())


def _names_owners(table: Table, name: str) -> bool:
    is_named = bool(_ID_NAME.search(name) or _NUMBERED_OWNER.fullmatch(name))
    if not is_named and table.is_numeric(name):
        return False
    words = table.words(name).dropna()
    distinct = words.drop_duplicates()
    return _FEWEST_IDS <= len(distinct) < len(words) and (is_named or _are_codes(distinct))


def id_columns(table: Table, spared: Collection[str], with_owners: bool) -> IdColumns:
    """Find the ids among the columns that are not `spared`."""
    names = [name for name in table.columns if name not in spared]
    of_rows = [name for name in names if _numbers_rows(table, name)]
    candidates = [name for name in names if name not in of_rows or _NUMBERED_OWNER.fullmatch(name)]
    of_owners = [name for name in candidates if with_owners and _names_owners(table, name)]
    return IdColumns(tuple(of_rows), tuple(of_owners))
