"""A regressor's recipe. Two baselines, tried on the training split, show what the table is like."""

import math
from typing import NamedTuple

from gal_det.recipes.choices import Choices, Situation, under

_MOST_BINS = 128
_MOST_EMBEDDED = 1024  # values, over all columns
_MANY_ROWS = 4000


class TableFingerprint(NamedTuple):
    rows: int
    numbers: int  # columns
    left_by_trees: float  # the share of the variance that they do not explain
    left_by_line: float


def _choose_bins(m: TableFingerprint, plan: Choices) -> None:
    scores = f"trees get R² {1 - m.left_by_trees:.2f} and a line {1 - m.left_by_line:.2f}"
    if m.numbers and m.left_by_trees < 0.95 * m.left_by_line:
        bins = min(math.isqrt(m.rows), _MOST_BINS)
        width = min(max(_MOST_EMBEDDED // m.numbers, 2), 16)
        keys = under("MODEL.REGRESSOR", BINS=bins, EMBEDDING=width)
        plan.add("numbers", f"embedded in up to {bins} bins each, since {scores}", keys)
    else:
        keys = under("MODEL.REGRESSOR", BINS=0)
        plan.add("numbers", f"as they are: bins would fit noise, since {scores}", keys)


def plan_regression(m: TableFingerprint, situation: Situation) -> Choices:
    plan = Choices(situation)
    _choose_bins(m, plan)
    noise = min(m.left_by_trees, m.left_by_line, 1)
    dropout = round(min(max(3 * noise - 0.15, 0), 0.3), 2)
    plan.add(
        "network",
        f"dropout of {dropout:g}, as {noise:.0%} of the variance seems to be noise",
        under("MODEL.REGRESSOR", HIDDEN=(256, 128), DROPOUT=dropout)
        | {"SOLVER.WEIGHT_DECAY": round(0.05 + dropout * 2 / 3, 2)},
    )
    batch, rate = (256, 0.006) if m.rows >= _MANY_ROWS else (128, 0.003)
    keys = under("SOLVER", IMS_PER_BATCH=batch, BASE_LR=rate)
    plan.add("batch", f"{batch} at a rate of {rate:g}, for {m.rows:,} rows", keys)
    return plan
