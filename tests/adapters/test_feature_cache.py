"""The bank of views, and how a run reckons with its time."""

import re
import time
from datetime import timedelta
from itertools import pairwise
from types import SimpleNamespace

import pytest
import torch
from support import (
    assert_same_run,
    read_json,
)

from gal_det.adapters import feature_cache as bank_module
from gal_det.adapters.feature_cache import FeatureCache
from gal_det.builders.build import build_schedule, prepare
from gal_det.builders.feature_cache import FrozenLayers
from gal_det.config.data_options import read_splits
from gal_det.config.layers import Layer, layered
from gal_det.config.written import load_config
from gal_det.engine import console, step_figures
from gal_det.engine.learner import Learner
from gal_det.engine.world import World
from gal_det.plan import profiler, time_budget
from gal_det.plan.context import Planned

pytestmark = pytest.mark.no_curves


FROZEN = "INPUT.FRAME 64,64 MODEL.BACKBONE.FREEZE_AT 5 DATALOADER.VIEWS 2"


def test_a_bank_gives_the_frozen_layers_output_whether_or_not_it_has_room(scenes):
    cfg = load_config(
        "detection/demo.yaml", ["DATASETS.TRAIN", str(scenes), "INPUT.FRAME", "64,64"]
    )
    dataset, calls = prepare(cfg, read_splits(cfg)).train, []

    def extract(pixels):
        calls.append(len(pixels))
        return [pixels.float()]

    roomy, full = (FeatureCache(dataset, extract, 2, room, torch.float32) for room in (9, 0))
    first = roomy.load([3, 3, 3, 5], [0, 1, 8, 0]).inputs[0].tensors[0]
    assert len(calls) == 3
    assert not torch.equal(first[0], first[1])
    assert torch.equal(first[[2, 3]], full.load([3, 5], [0, 0]).inputs[0].tensors[0])
    assert (first[0] - dataset.load([3], [6]).inputs[0][0]).abs().max() <= 1.01
    kept, fresh = roomy.load([3, 5], [1, 0]), dataset.load([3, 5], [7, 10])
    torch.testing.assert_close(kept.targets, fresh.targets, rtol=0, atol=0)
    roomy.clear()
    assert roomy.nbytes == 0
    assert torch.equal(first[[3]], roomy.load([5], [0]).inputs[0].tensors[0])


def test_a_later_bank_has_other_views_in_the_same_room(scenes):
    words = f"DATASETS.TRAIN {scenes} {FROZEN} DATALOADER.BANKS 3 SOLVER.MAX_ITER 6"
    cfg = load_config("detection/demo.yaml", words.split())
    dataset = prepare(cfg, read_splits(cfg)).train
    bank = FeatureCache(
        dataset, lambda pixels: [pixels.float().repeat(1, 80, 1, 1)], 1, 1, torch.float32
    )
    orders = build_schedule(cfg, 24, 1).sampler(dataset).orders(range(6), 1, range(1))
    views = [bank.load([0], order.seeds[:1]).inputs[0].tensors[0] for (order,) in orders]
    assert [torch.equal(a, b) for a, b in pairwise(views)] == [True, False, True, False, True]
    assert int(bank.capacity) == 1


def test_two_ranks_draw_the_same_views(cli, tasks):
    words = ["train", *tasks["detection"], *FROZEN.split(), "DATALOADER.BANKS", 2, "SEED", 0]
    words += ["MODEL.DETR.EDGES", True]
    cli(*words, "SOLVER.ACCUMULATE", 2, "OUTPUT_DIR", "one")
    cli(*words, "OUTPUT_DIR", "two", "--num-gpus", 2)
    assert_same_run("two", "one", 1e-4)


def test_the_arm_that_fills_a_shared_bank_does_not_look_slower(cli, tasks, monkeypatch):
    now, view, step = [0], FrozenLayers.__call__, Learner.step

    def taking(seconds, work):
        return lambda *a: (now.append(now.pop() + seconds), work(*a))[1]

    monkeypatch.setattr(step_figures, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    monkeypatch.setattr(FrozenLayers, "__call__", taking(100, view))
    monkeypatch.setattr(Learner, "step", taking(2, step))
    words = [*tasks["detection"], *FROZEN.split(), "--seeds", 2, "--jobs", 1]
    cli("compare", *words, "--output", "study")
    arms = read_json("study/compare.json")["arms"]
    assert now[0] > 100
    assert {arm["seconds_per_step"] for arm in arms.values()} == {2}


def test_the_eta_forgets_the_slow_steps_that_filled_the_bank(monkeypatch, capsys):
    times = iter([0, 400, 420])
    monkeypatch.setattr(console, "time", SimpleNamespace(monotonic=lambda: next(times)))
    console.log_to_terminal()
    with console.progress(0, 260, shown=False) as show:
        show(100, "slow")
        show(200, "quick")
    assert [line[-7:] for line in capsys.readouterr().out.splitlines()] == ["0:10:40", "0:00:12"]


def test_minutes_cut_a_planned_bank_that_this_machine_is_too_slow_for(scenes, monkeypatch):
    words = f"DATASETS.TRAIN {scenes} {FROZEN} DATALOADER.VIEWS 4 DATALOADER.BANKS 5"
    cfg = load_config("detection/demo.yaml", words.split())
    run = prepare(cfg, read_splits(cfg))
    speeds = profiler.Speeds(
        step=10.0, view=100.0, scored_sample=0.0, capacity=10**6, timed_steps=1
    )
    monkeypatch.setattr(profiler, "training_speeds", lambda *_: speeds)

    def fitted(hours):
        asked = layered(cfg, Layer.REQUIRED, {"PLAN.MINUTES": 60.0 * hours, "PLAN.ENABLED": True})
        fit = time_budget.fitted(asked, run, World(torch.device("cpu")), time.perf_counter())
        found = time_budget.with_fit(Planned(asked, None), 24, 1, fit).cfg
        return found.DATALOADER.VIEWS, found.DATALOADER.BANKS, found.SOLVER.MAX_ITER

    # One view of each of the 24 images takes 2,400 seconds.
    assert fitted(100) == (4, 5, pytest.approx((360_000 - 20 * 2400) / 10, abs=9))
    assert fitted(10) == (4, 2, pytest.approx((36_000 - 8 * 2400) / 10, abs=9))
    assert fitted(0.5) == (1, 1, 1)  # a step draws 16 views


def test_the_eta_counts_the_views_that_are_still_to_be_computed(cli, tasks, monkeypatch):
    """On a clock where a step takes a second and a view a minute, each ETA is the truth."""
    now, times = [0], {}
    features, step = FrozenLayers.__call__, Learner.step

    def slow_features(*arguments):
        now[0] += 60
        return features(*arguments)

    def slow_step(learner, number, *arguments):
        now[0] += 1
        times[number + 1] = now[0]
        return step(learner, number, *arguments)

    for module in (console, bank_module):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(FrozenLayers, "__call__", slow_features)
    monkeypatch.setattr(Learner, "step", slow_step)
    keys = f"{FROZEN} DATALOADER.BANKS 2 SOLVER.MAX_ITER 40 SOLVER.LOG_PERIOD 5"
    printed = cli("train", *tasks["detection"], *keys.split())
    etas = re.findall(r"step (\d+)/40.*ETA (\S+)", printed)
    assert len(etas) > 10
    for done, eta in etas:
        assert eta == str(timedelta(seconds=times[40] - times[int(done)]))


def test_a_bank_takes_no_more_room_than_its_views_need_or_the_memory_has(scenes, monkeypatch):
    words = ["DATASETS.TRAIN", str(scenes), "INPUT.FRAME", "64,64"]
    cfg = load_config("detection/demo.yaml", words)
    dataset, view_bytes = prepare(cfg, read_splits(cfg)).train, 3 * 64 * 64 + 3 * 4

    def reserved():
        bank = FeatureCache(dataset, lambda pixels: [pixels.float()], 2, 2200, torch.float32)
        pixels = bank.load(range(24), [1] * 24).inputs[0].tensors[0]
        return bank.nbytes, pixels

    roomy, wanted = reserved()
    monkeypatch.setattr(bank_module, "free_bytes", lambda: 20 * view_bytes)
    tight, found = reserved()
    assert (roomy, tight) == (2 * 24 * view_bytes, 10 * view_bytes)
    assert torch.equal(found, wanted)
