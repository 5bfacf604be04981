"""Dates in a table, and the calendar features made from them."""

import re

import numpy as np
import pandas as pd

# Each part, and whether it is a category. `time` is in days since 1970.
PARTS = {"weekday": True, "month": True, "hour": True, "day": False, "time": False}
_CYCLE_DAYS = {"month": 365, "day": 56}
_DATE = re.compile(
    r"(\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{1,2}[-/.]\d{1,2}[-/.](\d{4}|\d\d)"
    r"|\d{1,2}[- ][A-Za-z]{3,9}\.?[-, ]+\d{2,4}|[A-Za-z]{3,9}\.? \d{1,2},? \d{4})"
    r"([T ,]+\d{1,2}:.*)?"
)
_ZONE = r"(?<=\d)\s*(?:Z|UTC|[-+]\d\d:?\d\d)$"
_NUMERIC = r"^(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d\d)\b"


def parse(cells: pd.Series, order: str) -> pd.Series:
    """Parse dates, with NaT where a cell is no date. A time zone is ignored: the calendar that
    counts is the local one. `order` is for dates such as 01/02/2024, which are never read the other
    way round."""

    def year_first(found: re.Match[str]) -> str:
        day, month = found.group(1, 2) if order == "day_first" else found.group(2, 1)
        year = found[3] if len(found[3]) == 4 else ("19" if found[3] >= "69" else "20") + found[3]
        return f"{year}-{month:0>2}-{day:0>2}"

    def plain(cell: object) -> str | None:
        text = str(cell)
        if not _DATE.fullmatch(text) or (order == "any" and re.match(_NUMERIC, text)):
            return None
        text = re.sub(_NUMERIC, year_first, re.sub(_ZONE, "", text) if ":" in text else text)
        return None if re.match(r"\d{4}[-/.](1[3-9]|[2-9]\d)", text) else text

    distinct = cells.dropna().unique()
    times = pd.to_datetime(
        pd.Series(map(plain, distinct), distinct, dtype=object),
        errors="coerce",
        format="mixed",
        utc=True,
    )
    return times.dt.tz_localize(None).reindex(cells.to_numpy()).set_axis(cells.index)


def possible_orders(cells: pd.Series, setting: str) -> list[str]:
    """Return the orders under which every cell is a date: "any" if it does not matter, or none."""
    cells = cells.dropna()
    if not len(cells) or not _DATE.fullmatch(str(cells.iloc[0])):
        return []
    if parse(cells, "any").notna().all():
        return ["any"]
    orders = [setting] if setting.endswith("_first") else ["day_first", "month_first"]
    return [order for order in orders if parse(cells, order).notna().all()]


def part_of(times: pd.Series, part: str) -> np.ndarray:
    values = (
        (times - pd.Timestamp(0)).dt.total_seconds() / 86400
        if part == "time"
        else getattr(times.dt, part.replace("weekday", "day_of_week"))
    )
    return values.to_numpy(dtype=float, na_value=np.nan)


def has_recurred(times: pd.Series, part: str) -> bool:
    """Tell whether a part's cycle has come round. Until its cycle has come round, a month or a day
    of the month only repeats the time."""
    return bool((times.max() - times.min()).days >= _CYCLE_DAYS.get(part, 0))
