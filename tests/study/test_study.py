import math
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from support import read_json

from gal_det.study import statistics, toy


def test_the_papers_boston_summaries_give_its_t_and_p():
    t, p = statistics.two_sample_test((3.9535, 0.4307, 5), (2.8079, 0.2720, 5))
    assert (round(t, 2), f"{p:.1e}") == (5.03, "1.0e-03")


def test_the_paired_test_on_students_sleep_data():
    first = [0.7, -1.6, -0.2, -1.2, -0.1, 3.4, 3.7, 0.8, 0.0, 2.0]
    second = [1.9, 0.8, 1.1, 0.1, -0.1, 4.4, 5.5, 1.6, 4.6, 3.4]
    test = statistics.paired_test(second, first)
    assert (test.difference, test.t, test.p) == pytest.approx((1.58, 4.0621, 0.002833), rel=1e-3)
    assert test.interval == pytest.approx((0.7001, 2.4599), abs=1e-4)


def test_holm():
    assert statistics.holm([0.04, 0.01, 0.03, 0.9]) == pytest.approx([0.09, 0.04, 0.09, 0.9])


def test_on_null_results_a_study_has_a_wrong_verdict_about_5_percent_of_the_time(monkeypatch):
    monkeypatch.setattr(
        statistics, "detectable_effect", lambda *_: 0.0
    )  # slow, and not in question
    rng, wrong = np.random.default_rng(0), 0
    for _ in range(1500):
        values = (rng.normal(70, 2, 5) + rng.normal(0, 0.3, (3, 5))).tolist()
        arms = statistics.judge(dict(zip("abc", values, strict=True)), {"b": "a", "c": "a"}, True)
        wrong += any(arms[name]["verdict"] != statistics.NO_DIFFERENCE for name in "bc")
    assert 0.033 < wrong / 1500 < 0.065


def test_the_detectable_effect_is_found_four_times_in_five():
    gaps = np.random.default_rng(0).normal(
        statistics.detectable_effect(2.0, 5, 0.025), 2.0, (20_000, 5)
    )
    assert (stats.ttest_1samp(gaps, 0, axis=1).pvalue < 0.025).mean() == pytest.approx(
        0.8, abs=0.01
    )


def test_verdicts_follow_the_metrics_direction_and_equal_gaps_are_weak_evidence():
    values = {"a": [1.0, 2.0, 3.0], "up": [2.0, 3.1, 4.05], "tied": [1.5, 2.5, 3.5]}
    for higher, verdict in ((True, "better"), (False, "worse")):
        arms = statistics.judge(values, {"up": "a", "tied": "a"}, higher)
        assert (arms["up"]["verdict"], arms["tied"]["verdict"]) == (
            verdict,
            "no detectable difference",
        )


@pytest.mark.no_curves
def test_compare(cli, tasks):
    words = [
        "compare",
        *tasks["regression"],
        "GAL.ALPHA",
        0.0,
        "SOLVER.MAX_ITER",
        40,
        "SOLVER.BASE_LR",
        0.03,
    ]
    words += [
        "--arm",
        "<b>crippled: SOLVER.BASE_LR 1e-6",
        "--arm",
        "wild: SOLVER.BASE_LR 1e30",
        "--output",
        "out",
    ]
    cli(*words, "--seeds", 3, "--jobs", 2)
    first = Path("out/runs/gal/seed_0/model_final.pth").stat().st_mtime_ns
    printed = cli(
        *words,
        "--seeds",
        4,
        "--jobs",
        1,
        "--sweep",
        "SOLVER.OPTIMIZER sgd",
        "--sweep",
        "GAL.BETA 0.001",
    )
    assert "15 of 28 runs are done already" in printed
    assert Path("out/runs/gal/seed_0/model_final.pth").stat().st_mtime_ns == first

    arms = read_json("out/compare.json")["arms"]
    assert list(arms)[:3] == ["baseline", "gal", "noise"]
    assert (
        arms["baseline"]["values"][3] == read_json("out/runs/baseline/seed_3/results.json")["MSE"]
    )
    assert len(set(arms["baseline"]["values"])) == 4
    for name in ("gal", "noise", "SOLVER.OPTIMIZER=sgd", "GAL.BETA=0.001"):
        assert (arms[name]["difference"], arms[name]["interval"]) == (0, [0, 0])
        assert arms[name]["verdict"] == "no detectable difference"
    assert arms["<b>crippled"]["verdict"] == arms["wild"]["verdict"] == "worse"
    assert arms["wild"]["values"] == [None] * 4
    assert "4 of 4 runs diverged" in printed
    page = Path("out/report.html").read_text()
    assert "&lt;b&gt;crippled" in page
    assert "<b>" not in page
    assert page.count("src=") == page.count('src="data:image/png') == 3
    assert "SOLVER.MAX_ITER 40, not 41" in cli(*words, "SOLVER.MAX_ITER", 41, status=2)


@pytest.mark.parametrize("task", ["detection", "classification"])
@pytest.mark.no_curves
def test_arms_are_paired_on_every_task(cli, tasks, task):
    cli("compare", *tasks[task], "GAL.ALPHA", 0, "--seeds", 2, "--jobs", 1, "--output", "out")
    losses = [
        arm["figures"]["loss"]["values"] for arm in read_json("out/compare.json")["arms"].values()
    ]
    assert losses[0] == losses[1] == losses[2] != losses[0][::-1]


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--seeds", 1, "--margin", 1], "at least 2 seeds"),
        (["--arm", "GAL.ALPHA 0.1"], "name: KEY VALUE"),
        (["--arm", "gal: GAL.ALPHA 0.1"], "Two arms"),
        (["--arm", "a: SEED 3"], "cannot change"),
        (["--sweep", "GAL.ALHPA 0.1"], "Did you mean GAL.ALPHA"),
        (["COMPARE.SPLIT", "val"], "DATASETS.VAL"),
    ],
)
def test_mistakes_are_told_before_any_run(cli, tasks, flags, said):
    assert said in cli("compare", *tasks["regression"], "--output", "out", *flags, status=2)
    assert not Path("out").exists()


def test_the_toy(cli):
    cli("toy", "--output", "out", "--seeds", 1)
    results = read_json("out/toy.json")
    height = -math.sin(0.75**2) * math.cos(3) * math.exp(-(0.75**2)) - math.exp(-(1.75**2))
    assert toy.surface(torch.tensor(toy.START)).item() == pytest.approx(height)
    assert len(results) == 5
    for result in results.values():
        assert (
            height > result["plain"]["final"] != result["gal"][0]["mean"] != result["plain"]["mean"]
        )
