"""Verdicts that stay true however often one looks, and whenever one stops.

The JZS Bayes factor of a t-test (Rouder et al., 2009) is a martingale of mean 1 when the hypothesis
holds, whatever the variance. By Ville's inequality it ever reaches 1 / level with a probability of
at most that level. So the means that it has not rejected are a confidence sequence (Lai, 1976).
"""

import math
from collections.abc import Collection, Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from gal_det.study.statistics import (
    BETTER,
    LEVEL,
    NO_DIFFERENCE,
    WORSE,
    ArmResult,
    Values,
    summarise,
)

METHOD = "confidence sequence of the JZS t-test, with Bonferroni's correction over the arms"
EQUIVALENT = "equivalent"

_SCALE = math.sqrt(0.5)  # of the Cauchy prior on the effect in deviations: the customary one
_LARGEST_T = 1e9
# That prior is a normal one whose variance g has an inverse gamma distribution; this integrates g.
_LOG_G, _SPACING = np.linspace(-8, 60, 273, retstep=True)
_LOG_WEIGHTS = (
    math.log(_SPACING * _SCALE / math.sqrt(2 * math.pi))
    - _LOG_G / 2
    - _SCALE**2 / 2 * np.exp(-_LOG_G)
)


def log_bayes_factor(t: float, pairs: int) -> float:
    spread = 1 + pairs * np.exp(_LOG_G)
    ratio = t**2 / (pairs - 1)
    logs = pairs / 2 * (math.log1p(ratio) - np.log1p(ratio / spread)) - np.log(spread) / 2
    return float(special.logsumexp(logs + _LOG_WEIGHTS))


@cache
def critical_t(pairs: int, level: float) -> float:
    """Return how many standard errors the interval reaches to each side. Two pairs bound
    nothing."""

    def excess(t: float) -> float:
        return log_bayes_factor(t, pairs) + math.log(level)

    if pairs < 3 or excess(_LARGEST_T) < 0:
        return math.inf
    return float(optimize.brentq(excess, 0, _LARGEST_T))


class Gaps(NamedTuple):
    """The differences on the seeds where both runs finished.

    A metric that moves by a `step`, as top-1 does, often ties on the first seeds by chance. So the
    variance counts one more seed, which differs by that step.
    """

    pairs: int
    mean: float
    squares: float  # about the mean
    step: float = 0.0

    @classmethod
    def between(cls, values: Values, reference: Values, step: float = 0.0) -> "Gaps":
        both = zip(values, reference, strict=True)
        gaps = [a - b for a, b in both if a is not None and b is not None]
        mean = sum(gaps) / max(len(gaps), 1)
        return cls(len(gaps), mean, sum((gap - mean) ** 2 for gap in gaps), step)

    def error(self, pairs: int) -> float:
        """Return the mean's standard error, if there were this many pairs like these."""
        variance = self.squares / (self.pairs - 1) + self.step**2 / (pairs - 1)
        return math.sqrt(variance / pairs)

    def reach(self, pairs: int, level: float) -> float:
        critical = critical_t(pairs, level)
        return critical * self.error(pairs) if math.isfinite(critical) else math.inf

    def interval(self, level: float) -> tuple[float, float] | None:
        reach = self.reach(self.pairs, level)
        return (self.mean - reach, self.mean + reach) if math.isfinite(reach) else None

    def test(self) -> tuple[float | None, float]:
        """Return t, and a p for no effect that holds at any time."""
        if self.pairs < 2 or not self.mean:
            return None, 1.0
        t = self.mean / max(self.error(self.pairs), abs(self.mean) / _LARGEST_T)
        return t, math.exp(-max(log_bayes_factor(t, self.pairs), 0))

    def pairs_needed(self, margin: float, level: float) -> int | None:
        """Return the pairs that it takes to be inside the margin or clear of zero, if the mean and
        the variance stay."""
        if self.pairs < 2:
            return None
        room = max(margin - abs(self.mean), abs(self.mean))
        pairs = self.pairs + 1
        while self.reach(pairs, level) >= room and pairs < 10**6:
            pairs += 1 + pairs // 20
        return pairs


def _excess_divergence(values: Values, reference: Values, level: float) -> tuple[int, bool]:
    """Return how many more runs diverged than the reference's, and whether that is beyond chance:
    by a sign test's Bayes factor, which is such a martingale too."""
    signs = [(a is None) - (b is None) for a, b in zip(values, reference, strict=True)]
    own = signs.count(1)
    other = signs.count(-1)
    evidence = special.betaln(own + 1, other + 1) + (own + other) * math.log(2)
    return own - other, bool(evidence >= -math.log(level))


def verdict(
    values: Values,
    reference: Values,
    higher_is_better: bool,
    margin: float,
    level: float,
    step: float = 0.0,
) -> str:
    """Return `NO_DIFFERENCE` while it is open."""
    excess, is_certain = _excess_divergence(values, reference, level)
    if is_certain:
        return WORSE if excess > 0 else BETTER
    low, high = Gaps.between(values, reference, step).interval(level) or (-math.inf, math.inf)
    found = NO_DIFFERENCE
    if -margin <= low and high <= margin:
        found = EQUIVALENT
    elif low > 0 or high < 0:
        found = BETTER if (low > 0) == higher_is_better else WORSE
    # The runs that survived flatter an arm that lost more.
    return NO_DIFFERENCE if excess > 0 and found != WORSE else found


def judge(
    values: Mapping[str, Values],
    against: Mapping[str, str],
    higher_is_better: bool,
    margin: float,
    step: float = 0.0,
    twins: Collection[str] = (),
) -> dict[str, ArmResult]:
    """Judge as `statistics.judge` does. `twins` are the arms whose runs equal their reference's in
    every figure, so that their ties are no chance."""
    arms = {name: summarise(own) for name, own in values.items()}
    level = LEVEL / len(against)
    for name, other in against.items():
        own_step = 0.0 if name in twins else step
        gaps = Gaps.between(values[name], values[other], own_step)
        found = verdict(values[name], values[other], higher_is_better, margin, level, own_step)
        needed = gaps.pairs_needed(margin, level) if found == NO_DIFFERENCE else gaps.pairs
        t, p = gaps.test()
        corrected = min(p * len(against), 1.0)
        arms[name] |= {
            "against": other,
            "difference": gaps.mean if gaps.pairs else None,
            "interval": gaps.interval(level),
            "paired": {"pairs": gaps.pairs, "t": t, "p": p, "p_corrected": corrected},
            "two_sample": None,  # these two hold only for a number of seeds fixed beforehand
            "detectable": None,
            "verdict": found,
            "decided": found != NO_DIFFERENCE,
            "more_seeds": None if needed is None else needed - gaps.pairs,
        }
        if other == against.get("noise") and name != "noise":
            gaps = Gaps.between(values[name], values["noise"], step)
            arms[name]["against_noise"] = {
                "difference": gaps.mean if gaps.pairs else None,
                "interval": gaps.interval(level),
            }
    return arms
