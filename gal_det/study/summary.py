"""A comparison in words and as a table."""

import math

from tabulate import tabulate

from gal_det.study.sequential import EQUIVALENT
from gal_det.study.statistics import NO_DIFFERENCE, ArmResult, Comparison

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
_MARGIN_COLUMNS = ("difference", "95% interval", "p corrected", "more seeds", "time", "verdict")
LEGEND = (
    "Each difference is the arm minus its baseline, on paired seeds. p is the paired t-test's; the"
    " verdict follows p corrected (Holm, over all arms) at 5%. p two-sample is the paper's test."
    " Detectable is the true difference these seeds would find 4 times in 5. Time is per step,"
    " against the baseline."
)


def _number(value: float | None, style: str = ".3g") -> str:
    return "n/a" if value is None else format(value, style)


def _mean(arm: ArmResult) -> str:
    if not arm["deviation"]:
        return _number(arm["mean"], ".5g")
    decimals = max(2 - math.floor(math.log10(arm["deviation"])), 0)
    return f"{arm['mean']:.{decimals}f} ± {arm['deviation']:.{decimals}f}"


def _interval(arm: ArmResult) -> str:
    return "{:+.3g} to {:+.3g}".format(*arm["interval"]) if arm["interval"] else "n/a"


def _diverged(arm: ArmResult) -> str:
    return f" ({arm['diverged']} of {len(arm['values'])} runs diverged)" if arm["diverged"] else ""


def legend(result: Comparison) -> str:
    if "margin" not in result:
        return LEGEND
    return (
        "Each difference is the arm minus its baseline, on paired seeds. The intervals hold all"
        f" together, and however often one looks: they are a {result['method']}. Equivalent means"
        f" an interval within ±{result['margin']:g}. Time is per step, against the baseline."
    )


def verdict_of(arm: ArmResult) -> str:
    return arm["verdict"] if arm.get("decided", True) else "undecided"


def _cells(arm: ArmResult) -> dict[str, str]:
    tests = arm["paired"]["p"], arm["paired"]["p_corrected"], (arm["two_sample"] or {}).get("p")
    cells = [
        _number(arm["difference"], "+.3g"),
        _interval(arm),
        *(_number(p, ".2g") for p in tests),
        _number(arm["detectable"]),
        _number(arm["time_overhead"], "+.0%"),
        verdict_of(arm),
    ]
    more = "" if arm.get("decided") else _number(arm.get("more_seeds"), ",")
    return dict(zip(COLUMNS, cells, strict=True)) | {"more seeds": more}


def table(result: Comparison) -> tuple[list[str], list[list[str]]]:
    columns, rows = _MARGIN_COLUMNS if "margin" in result else COLUMNS, []
    for name, arm in result["arms"].items():
        cells = _cells(arm) if "verdict" in arm else dict.fromkeys(columns, "")
        cells["verdict"] = (cells["verdict"] + _diverged(arm)).strip()
        rows.append([name, _mean(arm), *(cells[column] for column in columns)])
    return ["arm", f"{result['split']} {result['metric']}", *columns], rows


def _budget_line(result: Comparison) -> str:
    arms = [arm for arm in result["arms"].values() if "verdict" in arm]
    flag = "--" + result["ended_by"].replace("_", "-")
    more = result["more_seeds"]
    seeds = "seed" if more == 1 else "seeds"
    need = "more seeds" if more is None else f"about {more:,} more {seeds}"
    return (
        f" The budget ({flag}) ended with {sum(not arm['decided'] for arm in arms)} of {len(arms)}"
        f" arms undecided; that needs {need}. The same command with a larger budget goes on."
    )


def verdict_line(result: Comparison) -> str:
    arm = result["arms"]["gal"]
    within = f" within ±{result['margin']:g}" if arm["verdict"] == EQUIVALENT else ""
    line = f"GAL against the baseline: {verdict_of(arm)}{within}{_diverged(arm)}."
    if arm["interval"]:
        line += (
            f" {result['metric']} changed by {arm['difference']:+.3g} (95% interval"
            f" {_interval(arm)}, {arm['paired']['pairs']} seeds)."
        )
    elif arm["difference"] is not None:
        line += f" {result['metric']} changed by {arm['difference']:+.3g}, which may be chance."
    if arm["verdict"] == NO_DIFFERENCE and arm["detectable"]:
        line += f" An effect under {arm['detectable']:.2g} could have been missed."
    return line if result.get("ended_by", "decided") == "decided" else line + _budget_line(result)


def as_text(result: Comparison) -> str:
    headers, rows = table(result)
    return f"{tabulate(rows, headers, disable_numparse=True)}\n\n{result['verdict']}"
