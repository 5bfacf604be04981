"""Tuning every variant and control equally hard, then judging the winners on fresh seeds."""

import json
from collections.abc import Callable, Iterable, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gal_det.study.statistics import LEVEL, detectable_effect, holm, paired_test
from head_search.probe import NOISE, Setting

ROUNDS = ((4, 5), (12, 2), (36, 1))  # seeds so far, and how many of each grid's 15 settings go on
BASELINE, RATE = "baseline", "learning rate"
_CONTROLS = (BASELINE, NOISE, RATE)

_ALPHAS = (0.01, 0.03, 0.1, 0.3, 1.0)
_DECAYS = (1e-4, 3e-4, 1e-3, 3e-3, 1e-2)
_SMOOTHINGS = (0.02, 0.05, 0.1, 0.2, 0.4)
_RATES = (0.5, 1.0, 2.0)

Run = tuple[Setting, int]
Scores = Callable[[Iterable[Setting], range], dict[Setting, list[float]]]  # top-1 per seed


class Journal:
    """Top-1 of every run so far, in a file, so that a search goes on where it stopped."""

    def __init__(self, path: Path, train: Callable[[list[Run]], Iterable[float]]) -> None:
        self._path, self._train = path, train
        lines = path.read_text().splitlines() if path.exists() else []
        self._known = {(Setting(*own), seed): top1 for own, seed, top1 in map(json.loads, lines)}

    def scores(self, settings: Iterable[Setting], seeds: range) -> dict[Setting, list[float]]:
        settings = dict.fromkeys(settings)
        waiting = [(own, s) for s in seeds for own in settings if (own, s) not in self._known]
        for run, top1 in zip(waiting, self._train(waiting), strict=True):
            self._known[run] = top1
            with self._path.open("a") as file:
                file.write(json.dumps([*run, top1]) + "\n")
        return {own: [self._known[own, seed] for seed in seeds] for own in settings}


def grids(variants: Sequence[str]) -> dict[str, list[Setting]]:
    found = {
        RATE: [Setting(rate=2 ** (quarter / 4)) for quarter in range(-7, 8)],
        "weight decay": [Setting(rate=r, decay=x) for x, r in product(_DECAYS, _RATES)],
        "label smoothing": [Setting(rate=r, smoothing=x) for x, r in product(_SMOOTHINGS, _RATES)],
    }
    for name in (NOISE, *variants):
        found[name] = [Setting(name, alpha, rate) for alpha, rate in product(_ALPHAS, _RATES)]
    return found


def tune(scores: Scores, left: dict[str, list[Setting]]) -> dict[str, Setting]:
    """Each grid's best setting, by successive halving."""
    for seeds, kept in ROUNDS:
        found = scores((own for grid in left.values() for own in grid), range(seeds))
        errors = {own: 100 - float(np.mean(values)) for own, values in found.items()}
        left = {name: sorted(grid, key=errors.__getitem__)[:kept] for name, grid in left.items()}
    return {name: grid[0] for name, grid in left.items()}


class Row(NamedTuple):
    setting: Setting
    top1: float
    against: dict[str, dict[str, Any]]  # per control: the paired test, and what it could detect
    passes: bool


def confirm(
    scores: Scores, best: dict[str, Setting], variants: Sequence[str], seeds: int
) -> dict[str, Row]:
    """A variant passes if it beats all three controls. Its p is the largest of the three, and is
    corrected over the variants by Holm's rule."""
    arms, first = {BASELINE: Setting(), **best}, ROUNDS[-1][0]
    found = scores(arms.values(), range(first, first + seeds))
    tests = {
        name: {other: paired_test(found[own], found[arms[other]]) for other in _CONTROLS}
        for name, own in arms.items()
    }
    worst = [
        max(test.p if (test.difference or 0) > 0 else 1 for test in tests[name].values())
        for name in variants
    ]
    passing = {name for name, p in zip(variants, holm(worst), strict=True) if p < LEVEL}
    power = detectable_effect(1, seeds, LEVEL / len(variants))
    return {
        name: Row(
            own,
            float(np.mean(found[own])),
            {
                other: test._asdict() | {"detectable": power * (test.deviation or 0)}
                for other, test in tests[name].items()
            },
            name in passing,
        )
        for name, own in arms.items()
    }
