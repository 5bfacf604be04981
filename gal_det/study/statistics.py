"""Tests on per-seed results."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypedDict

import numpy as np
from scipy import optimize, stats

LEVEL = 0.05
POWER = 0.8
BETTER, WORSE, NO_DIFFERENCE = "better", "worse", "no detectable difference"
NO_VERDICT = "no verdict from one seed"

Values = Sequence[float | None]  # per seed; None where the run diverged


class Paired(NamedTuple):
    pairs: int
    difference: float | None = None
    interval: tuple[float, float] | None = None  # 95%
    t: float | None = None
    p: float = 1.0
    deviation: float | None = None  # of the differences


class ArmResult(TypedDict, total=False):
    """An arm in `compare.json`. One that is nobody's rival has no `verdict`."""

    values: list[float | None]  # per seed
    mean: float | None
    deviation: float | None
    diverged: int
    overrides: dict[str, str]
    sweep: tuple[str, str] | None
    seconds_per_step: float | None
    figures: dict[str, "ArmResult"]
    against: str
    difference: float | None
    interval: tuple[float, float] | None
    paired: dict[str, float | None]
    two_sample: dict[str, float] | None
    detectable: float | None
    against_noise: "ArmResult"
    time_overhead: float | None
    verdict: str
    decided: bool
    more_seeds: int | None


class Comparison(TypedDict, total=False):
    """`compare.json`."""

    task: str
    metric: str
    higher_is_better: bool
    split: str
    seeds: list[int]
    arms: dict[str, ArmResult]
    margin: float
    method: str
    ended_by: str
    more_seeds: int | None
    verdict: str
    config: dict[str, object]


def summarise(values: Values) -> ArmResult:
    finite = [value for value in values if value is not None]
    return {
        "values": list(values),
        "mean": float(np.mean(finite)) if finite else None,
        "deviation": float(np.std(finite, ddof=1)) if len(finite) > 1 else None,
        "diverged": len(values) - len(finite),
    }


def paired_test(values: Values, reference: Values) -> Paired:
    """Run student's paired t-test, on the seeds where both runs finished."""
    gaps = [
        a - b for a, b in zip(values, reference, strict=True) if a is not None and b is not None
    ]
    if len(gaps) < 2:
        return Paired(len(gaps), gaps[0] if gaps else None)
    mean = float(np.mean(gaps))
    deviation = float(np.std(gaps, ddof=1))
    if deviation <= 1e-9 * abs(mean):  # equal gaps, as counts can give: only their sign is evidence
        return Paired(
            len(gaps), mean, (mean, mean), None, 2.0 ** (1 - len(gaps)) if mean else 1.0, 0.0
        )
    test = stats.ttest_1samp(gaps, 0)
    low, high = map(float, test.confidence_interval(1 - LEVEL))
    return Paired(
        len(gaps), mean, (low, high), float(test.statistic), float(test.pvalue), deviation
    )


def two_sample_test(
    a: tuple[float, float, int], b: tuple[float, float, int]
) -> tuple[float, float]:
    """Run the paper's test, which gives Student's t and p from two (mean, deviation, count)
    summaries."""
    t, p = stats.ttest_ind_from_stats(*a, *b)
    return float(t), float(p)


def holm(p_values: Sequence[float]) -> list[float]:
    """Adjust the p-values so that the chance of any false finding among them is at most the
    level."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(np.sort(p_values) * np.arange(len(order), 0, -1))
    return adjusted.clip(max=1).tolist()


def detectable_effect(deviation: float, pairs: int, level: float) -> float:
    """Return the true difference that a paired test at this level would find four times in five."""
    critical = stats.t.isf(level / 2, pairs - 1)
    shift = optimize.brentq(
        lambda x: stats.nct.sf(critical, pairs - 1, x) - POWER, 0, 2 * critical + 3
    )
    return float(shift * deviation / math.sqrt(pairs))


def judge(
    values: Mapping[str, Values], against: Mapping[str, str], higher_is_better: bool
) -> dict[str, ArmResult]:
    """Return every arm's summary, and for those in `against`, the comparison with that reference
    arm."""
    arms = {name: summarise(own) for name, own in values.items()}
    tests = {name: paired_test(values[name], values[other]) for name, other in against.items()}
    for (name, test), p in zip(tests.items(), holm([t.p for t in tests.values()]), strict=True):
        arm, reference = arms[name], arms[against[name]]
        verdict = NO_DIFFERENCE
        if len(arm["values"]) < 2:
            verdict = NO_VERDICT
        elif arm["diverged"] > reference["diverged"]:
            verdict = WORSE
        elif p < LEVEL and test.difference:
            verdict = BETTER if (test.difference > 0) == higher_is_better else WORSE
        two_sample = None
        if arm["deviation"] and reference["deviation"] is not None:
            summaries = [
                (x["mean"] or 0.0, x["deviation"] or 0.0, len(x["values"]) - x["diverged"])
                for x in (arm, reference)
            ]
            two_sample = dict(zip("tp", two_sample_test(*summaries), strict=True))
        arm |= {
            "against": against[name],
            "difference": test.difference,
            "interval": test.interval,
            "paired": {"pairs": test.pairs, "t": test.t, "p": test.p, "p_corrected": p},
            "two_sample": two_sample,
            "detectable": test.deviation
            and detectable_effect(test.deviation, test.pairs, LEVEL / len(tests)),
            "verdict": verdict,
        }
        if against[name] == against.get("noise") and name != "noise":
            gap = paired_test(values[name], values["noise"])
            arm["against_noise"] = {"difference": gap.difference, "interval": gap.interval}
    return arms
