"""A run ends once its held-out score has levelled off."""

from dataclasses import replace

import numpy as np
import pytest
from support import assert_same_run, checkpoint

import gal_det
from gal_det.adapters.detection.evaluator import DetectionEvaluator
from gal_det.data.images import digits
from gal_det.engine.hooks.early_decay import EarlyDecayHook, gain_ahead
from gal_det.engine.solver import LRSchedule

pytestmark = pytest.mark.no_curves


def test_the_gain_of_a_curve_that_follows_the_law_is_exact():
    def curve(step):
        return 80 - 100 / np.sqrt(step)

    steps = [100, 141, 200]
    assert gain_ahead(steps, curve(np.array(steps)), 260, 800) == pytest.approx(
        curve(800) - curve(260)
    )


def test_the_rate_falls_in_a_line_from_where_it_was():
    planned = LRSchedule(100, cosine=True)
    cut = replace(planned, decay=(20, 30))
    assert [cut(step) for step in range(21)] == [planned(step) for step in range(21)]
    assert (cut(25), cut(30), cut.end) == pytest.approx((planned(20) / 2, 0, 30))


@pytest.fixture(scope="module")
def many(tmp_path_factory):
    folder = tmp_path_factory.mktemp("many")
    digits.write_scenes(folder, train=60, test=2)
    return folder


@pytest.fixture
def train(tasks, many, monkeypatch):
    """Trains for 24 steps at most, with held-out scores that the test dictates."""
    monkeypatch.setattr(EarlyDecayHook, "first_check", 1)
    score = DetectionEvaluator.score

    def run(output, scores, keys=(), **options):
        def dictated(self, data, predictions):
            found = score(self, data, predictions)
            return replace(found, results=found.results | {"AP": next(scores)})

        monkeypatch.setattr(DetectionEvaluator, "score", dictated)
        words = tasks["detection"][4:]
        own = dict(zip(words[::2], words[1::2], strict=True))
        own |= {"SOLVER.MAX_ITER": 24, "SOLVER.EARLY_DECAY": True, "SOLVER.LOG_PERIOD": 1}
        own |= {"DATASETS.VAL": f"{many}#train", "TEST.EVAL_PERIOD": 0, "TEST.EVAL_EPOCHS": 0}
        return gal_det.train(many, tasks["detection"][1], output, own | dict(keys), **options)

    return run


def level():
    return iter(lambda: 50.0, None)


def test_a_level_score_ends_the_run_and_a_stopped_run_decides_alike(train):
    train("whole", level())
    assert checkpoint("whole")["step"] == 8  # the checks are after 3, 4 and 6 steps
    train("stopped", level(), callbacks=lambda event: event.step == 4 and event.stop())
    assert not list(gal_det.Run("stopped").path.glob("model_final.pth"))
    train("stopped", level(), resume=True)
    assert_same_run("whole", "stopped")
    gal_det.train(output="whole", overrides={"SOLVER.MAX_ITER": 10}, resume=True)
    assert checkpoint("whole")["step"] == 10


@pytest.mark.parametrize("scores", [range(30, 100, 3), [1.0] * 9], ids=["rising", "not begun"])
def test_other_runs_go_on(train, scores):
    train("run", iter(scores))
    assert checkpoint("run")["step"] == 24


def test_a_few_held_out_objects_decide_nothing(train, many):
    train("run", level(), {"DATASETS.VAL": f"{many}#test"})
    assert checkpoint("run")["step"] == 24
