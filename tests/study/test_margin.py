"""`compare --margin`: its statistics, and how it spends seeds."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats
from support import read_json

import gal_det
from gal_det.config import data_options
from gal_det.study import sequential
from gal_det.study.sequential import EQUIVALENT, Gaps, critical_t, verdict
from gal_det.study.statistics import BETTER, NO_DIFFERENCE, WORSE

pytestmark = pytest.mark.no_curves


@pytest.mark.parametrize(("t", "pairs"), [(0.3, 4), (3.5, 20), (3.9, 100)])
def test_the_bayes_factor_is_a_cauchy_mixture_of_noncentral_t(t, pairs):
    def density(effect):
        likelihood = stats.nct.pdf(t, pairs - 1, effect * math.sqrt(pairs))
        return likelihood * stats.cauchy.pdf(effect, scale=math.sqrt(0.5))

    centre, reach = t / math.sqrt(pairs), 9 / math.sqrt(pairs)
    wanted = integrate.quad(density, centre - reach, centre + reach)[0] / stats.t.pdf(t, pairs - 1)
    assert math.exp(sequential.log_bayes_factor(t, pairs)) == pytest.approx(wanted, rel=1e-5)


def ever_wrong(gaps, wrong, margin, step=0.0):
    """The share of (studies, arms, seeds) in which an arm's interval gives a wrong verdict at any
    seed at all: more often than a study looks, and on past its stopping."""
    counts = np.arange(3, gaps.shape[2] + 1)
    means = gaps.cumsum(2)[..., 2:] / counts
    squares = (np.square(gaps).cumsum(2)[..., 2:] - counts * means**2).clip(min=0)
    level = 0.05 / gaps.shape[1]
    criticals = np.array([critical_t(count, level) for count in counts.tolist()])
    reaches = criticals * np.sqrt((squares + step**2) / (counts - 1) / counts)
    for seeds in (5, 40):  # these are the product's intervals
        own = Gaps.between(gaps[0, 0, :seeds].tolist(), [0.0] * seeds, step).interval(level)
        middle, reach = means[0, 0, seeds - 3], reaches[0, 0, seeds - 3]
        assert own == pytest.approx((middle - reach, middle + reach))
    found = {EQUIVALENT: np.abs(means) + reaches <= margin, BETTER: np.abs(means) > reaches}
    return found[wrong].any(axis=(1, 2)).mean()


@pytest.mark.parametrize("arms", [1, 4])
@pytest.mark.parametrize("noise", ["normal", "heavy", "counts"])
def test_wrong_verdicts_stay_within_5_percent_however_often_one_looks(arms, noise):
    rng, shape = np.random.default_rng(0), (4000, arms + 1, 150)
    runs = {
        "normal": lambda: rng.normal(size=shape),
        "heavy": lambda: rng.standard_t(3, shape),
        "counts": lambda: rng.poisson(0.1, shape).astype(float),
    }[noise]()
    gaps, step = runs[:, 1:] - runs[:, :1], float(noise == "counts")
    false_finding = ever_wrong(gaps, BETTER, 0, step)
    assert (0.02 if noise == "normal" else 0) <= false_finding <= 0.05
    at_margin = gaps + (rng.random(gaps.shape) < 0.2 if step else 0.2)
    assert ever_wrong(at_margin, EQUIVALENT, 0.2, step) <= 0.05


def test_ties_by_chance_are_no_equivalence_but_identical_runs_are():
    rare = (np.random.default_rng(0).random((2000, 1, 60)) < 0.2).astype(float)
    assert ever_wrong(rare, EQUIVALENT, 0.2) > 0.3  # without the step
    assert ever_wrong(rare, EQUIVALENT, 0.2, step=1.0) < 0.05
    values = {"a": [50.0] * 5, "tied": [50.0] * 5, "twin": [50.0] * 5}
    arms = sequential.judge(values, {"tied": "a", "twin": "a"}, True, 0.5, 4.0, ["twin"])
    assert (arms["twin"]["verdict"], arms["twin"]["interval"]) == (EQUIVALENT, (0, 0))
    assert (arms["tied"]["decided"], arms["tied"]["more_seeds"] > 15) == (False, True)


def test_verdicts_and_the_seeds_they_need():
    noise = np.random.default_rng(0).normal(size=400)
    noise = (noise - noise.mean()).tolist()

    def found(shift, higher=True, seeds=400):
        return verdict([x + shift for x in noise[:seeds]], [0.0] * seeds, higher, 0.5, 0.025)

    assert [found(0), found(0.25), found(0.6), found(-0.6), found(0.6, False)] == [
        *(EQUIVALENT, EQUIVALENT, BETTER, WORSE, WORSE)
    ]
    assert found(0, seeds=20) == found(9, seeds=2) == NO_DIFFERENCE
    needed = Gaps(20, 0.0, 19.0).pairs_needed(0.5, 0.025)
    for pairs, expected in ((needed + 1, EQUIVALENT), (needed - 6, NO_DIFFERENCE)):
        values = stats.zscore(noise[:pairs], ddof=1).tolist()
        assert verdict(values, [0.0] * pairs, True, 0.5, 0.025) == expected


def test_divergence_counts_only_beyond_chance():
    def found(own, other):
        values = [None] * own + [1.0] * (30 - own)
        return verdict(values, [1.0] * (30 - other) + [None] * other, True, 0.5, 0.025)

    assert [found(0, 1), found(1, 0), found(9, 0)] == [EQUIVALENT, NO_DIFFERENCE, WORSE]


def test_seeds_are_added_until_decided_and_the_data_is_read_once(cli, tasks, monkeypatch):
    reads, read = [], data_options.load_splits
    monkeypatch.setattr(
        data_options, "load_splits", lambda *a, **k: reads.append(1) or read(*a, **k)
    )
    words = ["compare", *tasks["regression"], "GAL.ALPHA", 0, "SOLVER.MAX_ITER", 20]
    words += ["SOLVER.BASE_LR", 0.03, "--arm", "idle: SOLVER.BASE_LR 0", "--margin", 1]
    words += ["--seeds", 3, "--jobs", 1, "--output", "out"]
    printed = cli(*words, "--max-seeds", 3)
    result = read_json("out/compare.json")
    assert (result["ended_by"], len(reads)) == ("max_seeds", 1)
    assert f"1 of 3 arms undecided; that needs about {result['more_seeds']} more seed" in printed
    assert "GAL against the baseline: equivalent within ±1." in printed

    first = Path("out/runs/idle/seed_2/results.json").stat().st_mtime_ns
    assert "--minutes" in cli(*words, "--minutes", 1e-6)
    assert read_json("out/compare.json")["seeds"] == [0, 1, 2]
    cli(*words)
    assert Path("out/runs/idle/seed_2/results.json").stat().st_mtime_ns == first
    result = read_json("out/compare.json")
    assert (result["ended_by"], result["more_seeds"]) == ("decided", 0)
    assert [arm.get("verdict") for arm in result["arms"].values()][1:] == [*[EQUIVALENT] * 2, WORSE]
    assert 3 < len(result["arms"]["gal"]["values"]) == len(result["seeds"]) < 30
    assert {path.parent.name for path in Path("out").rglob("*.pth")} == {"seed_0"}
    page = Path("out/report.html").read_text()
    assert page.index("The band is the margin") < page.index("<table")

    # A run whose model was not kept can be made again, and is the same without the others.
    again = gal_det.train(config="out/runs/baseline/seed_2/config.yaml", output="again")
    assert read_json(again.path / "results.json")["MSE"] == result["arms"]["gal"]["values"][2]


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--margin", 0], "--margin must be a positive number"),
        (["--margin", "nan"], "--margin must be a positive number"),
        (["--max-seeds", 9], "Give --margin too"),
        (["--margin", 1, "--max-seeds", 1], "at least 2 seeds"),
    ],
)
def test_mistakes_are_told_before_any_run(cli, tasks, flags, said):
    assert said in cli("compare", *tasks["regression"], "--output", "out", *flags, status=2)
    assert not Path("out").exists()
