"""A comparison in words and as a table."""

import math
from typing import Any

from tabulate import tabulate

from gal_det.study.statistics import NO_DIFFERENCE

COLUMNS = (
    "difference",
    "95% interval",
    "p",
    "p corrected",
    "p two-sample",
    "detectable",
    "time",
    "verdict",
)
LEGEND = (
    "Each difference is the arm minus its baseline, on paired seeds. p is the paired t-test's; the"
    " verdict follows p corrected (Holm, over all arms) at 5%. p two-sample is the paper's test."
    " Detectable is the true difference these seeds would find 4 times in 5. Time is per step,"
    " against the baseline."
)


def _number(value: float | None, style: str = ".3g") -> str:
    return "n/a" if value is None else format(value, style)


def _mean(arm: dict[str, Any]) -> str:
    if not arm["deviation"]:
        return _number(arm["mean"], ".5g")
    decimals = max(2 - math.floor(math.log10(arm["deviation"])), 0)
    return f"{arm['mean']:.{decimals}f} ± {arm['deviation']:.{decimals}f}"


def _interval(arm: dict[str, Any]) -> str:
    return "{:+.3g} to {:+.3g}".format(*arm["interval"]) if arm["interval"] else "n/a"


def _diverged(arm: dict[str, Any]) -> str:
    return f" ({arm['diverged']} of {len(arm['values'])} runs diverged)" if arm["diverged"] else ""


def table(result: dict[str, Any]) -> tuple[list[str], list[list[str]]]:
    rows = []
    for name, arm in result["arms"].items():
        cells = [""] * len(COLUMNS)
        if "verdict" in arm:
            tests = (
                arm["paired"]["p"],
                arm["paired"]["p_corrected"],
                (arm["two_sample"] or {}).get("p"),
            )
            cells = [
                _number(arm["difference"], "+.3g"),
                _interval(arm),
                *(_number(p, ".2g") for p in tests),
                _number(arm["detectable"]),
                _number(arm["time_overhead"], "+.0%"),
                arm["verdict"],
            ]
        rows.append([name, _mean(arm), *cells[:-1], (cells[-1] + _diverged(arm)).strip()])
    return ["arm", f"{result['split']} {result['metric']}", *COLUMNS], rows


def verdict_line(result: dict[str, Any]) -> str:
    arm = result["arms"]["gal"]
    line = f"GAL against the baseline: {arm['verdict']}{_diverged(arm)}."
    if arm["interval"]:
        line += (
            f" {result['metric']} changed by {arm['difference']:+.3g} (95% interval"
            f" {_interval(arm)}, {arm['paired']['pairs']} seeds)."
        )
    if arm["verdict"] == NO_DIFFERENCE and arm["detectable"]:
        line += f" An effect under {arm['detectable']:.2g} could have been missed."
    return line


def as_text(result: dict[str, Any]) -> str:
    headers, rows = table(result)
    return f"{tabulate(rows, headers, disable_numparse=True)}\n\n{result['verdict']}"
