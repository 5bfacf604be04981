"""A regressor's part of the run's report."""

import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from gal_det.data.tables.table import Table
from gal_det.reporting import fonts, pictures
from gal_det.reporting.findings import Findings, bootstrap
from gal_det.reporting.pages import PageTable, Picture, Section

_MOST_POINTS = 3000


def weighted_r2(true: np.ndarray, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    centred = true - true.mean(axis=0)
    spread = weights @ centred**2 - (weights @ centred) ** 2 / len(true)
    return (
        1 - weights @ errors**2 / np.where(spread > 1e-12 * (centred**2).sum(0), spread, np.nan)
    ).mean(axis=1)


def _advice(name: str, true: np.ndarray, errors: np.ndarray) -> list[str]:
    squares = np.sort(errors**2)[::-1]
    typical = np.abs(errors).mean()
    guess = np.abs(true - np.median(true)).mean()
    advice = [
        f"For {name} it is off by {typical:.3g} on average; a constant guess, by {guess:.3g}."
    ]
    if typical > 0.8 * guess:
        advice[0] += " These columns say little about it: add others, or more rows."
    few = max(len(true) // 20, 1)
    if (share := squares[:few].sum() / (squares.sum() or 1)) > 0.5:
        advice.append(
            f"The worst {few:,} rows make {share:.0%} of the squared error. Look at them below:"
            " mistakes in the data often show there."
        )
    if abs(errors.mean()) > max(0.2 * typical, 3 * errors.std() / len(true) ** 0.5):
        side = "high" if errors.mean() > 0 else "low"
        advice.append(
            f"Predictions are too {side} by {abs(errors.mean()):.3g} on average, so the test rows"
            " may differ from the training ones."
        )
    return advice


def _residuals(names: Sequence[str], predicted: np.ndarray, errors: np.ndarray) -> Section:
    rows = pictures.spread(len(errors), _MOST_POINTS)
    with pictures.figure(min(len(names), 6), 2, (5, 3.2)) as (canvas, panels):
        for index, axes in enumerate(panels):
            opacity = max(0.2, min(0.8, 300 / len(rows)))
            axes.plot(predicted[rows, index], errors[rows, index], ".", alpha=opacity, mew=0)
            axes.axhline(0, color="black", lw=0.8)
            title = fonts.legible(names[index], index)
            axes.set_title(title, family=fonts.font_family(title), size=10)
            axes.set(xlabel="predicted", ylabel="predicted − true")
        picture = Picture.of_figure(canvas)
    text = "An even band around zero is good. A funnel suggests predicting the target's logarithm."
    return Section("Residuals", text, pictures=[picture])


def _short(cell: object) -> str:
    """Shorten a cell: round a long decimal, and cut a long word."""
    text = str(cell)
    return f"{float(text):.6g}" if re.fullmatch(r"-?\d+\.\d{7,}", text) else text[:24]


def _worst(data: Table, true: np.ndarray, predicted: np.ndarray, names: Sequence[str]) -> Section:
    scaled = np.abs(predicted - true) / np.where(true.std(axis=0) > 0, true.std(axis=0), 1)
    others, rows = [column for column in data.columns if column not in names][:8], []
    for index in np.argsort(-scaled.max(axis=1), kind="stable")[:10]:
        worst = scaled[index].argmax()
        cells = data.frame.iloc[index][others].astype(object).fillna("")
        figures = (f"{values[index, worst]:.5g}" for values in (true, predicted))
        line = str(data.frame.index[index])
        rows.append([line, names[worst], *figures, *map(_short, cells)])
    table = PageTable(["line", "target", "true", "predicted", *others], rows, words=[1])
    return Section("The worst rows", "With their first columns.", table)


def explain(data: Table, names: Sequence[str], true: np.ndarray, predicted: np.ndarray) -> Findings:
    errors = predicted - true
    hardest = int(((errors**2).mean(axis=0) / true.var(axis=0).clip(min=1e-30)).argmax())
    return Findings(
        "R2",
        bootstrap(len(true), partial(weighted_r2, true, errors), data.group_ids),
        f"{len(true):,} test rows",
        _advice(names[hardest], true[:, hardest], errors[:, hardest]),
        [_residuals(names, predicted, errors), _worst(data, true, predicted, names)],
    )
