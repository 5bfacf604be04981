"""A figure per class, as text."""

from collections.abc import Mapping

from tabulate import tabulate

from gal_det.errors import printable


def class_table(figures: Mapping[str, float | None], title: str) -> str:
    """Lay out three classes to a row. Names stay as written, even if they look like numbers."""
    texts = [(printable(name), "n/a" if v is None else f"{v:.2f}") for name, v in figures.items()]
    per_row = min(len(texts), 3)
    texts += [("", "")] * (-len(texts) % 3)
    rows = [sum(texts[start : start + per_row], ()) for start in range(0, len(figures), 3)]
    return tabulate(rows, ["class", title] * per_row, disable_numparse=True)
