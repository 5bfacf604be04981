"""`PLAN.MAX_MS`, on a machine whose times are made up."""

import math

import pytest
import torch

from gal_det.config.data_options import read_splits
from gal_det.config.written import load_config
from gal_det.engine.world import World
from gal_det.plan import latency_budget
from gal_det.plan.context import Machine
from gal_det.plan.profiler import Timing, prediction_timing
from gal_det.plan.recipe import with_recipe

PIXEL_MS, CROP_MS = 1e-3, 1.0


def made_up(cfg, *_):
    slowdown = 1 if "lite0" in cfg.MODEL.BACKBONE.NAME else 50
    pixels = math.prod(cfg.INPUT.FRAME)
    return Timing(tuple(cfg.INPUT.FRAME), 1, slowdown * PIXEL_MS * pixels, CROP_MS)


@pytest.fixture
def plan(scenes, monkeypatch):
    monkeypatch.setattr(latency_budget, "prediction_timing", made_up)
    monkeypatch.setattr("gal_det.plan.candidates.read_for", lambda network, _: network.start)

    def planned(*more):
        cfg = load_config(
            None, list(map(str, ["DATASETS.TRAIN", scenes, "PLAN.ENABLED", True, *more]))
        )
        machine = Machine(World(torch.device("cpu")), ranks=1)
        return with_recipe(cfg, read_splits(cfg).train, None, machine)

    return planned


def slowest_ms(cfg):
    look = cfg.TEST.SECOND_LOOK
    return made_up(cfg, None).detector_ms + CROP_MS * look.PASSES * look.MAX_BOXES


def test_a_limit_takes_slow_starts_then_pixels_then_passes_and_says_so(plan):
    usual = plan("PLAN.START", "imagenet").cfg
    roomy = plan("PLAN.MAX_MS", 60).cfg
    tight, _, why, *_ = plan("PLAN.MAX_MS", 8)
    assert roomy.INPUT.FRAME == usual.INPUT.FRAME
    assert math.prod(tight.INPUT.FRAME) < math.prod(usual.INPUT.FRAME)
    assert (roomy.TEST.SECOND_LOOK.PASSES, tight.TEST.SECOND_LOOK.PASSES) == (2, 1)
    assert slowest_ms(roomy) == pytest.approx(60, abs=2)
    assert slowest_ms(tight) == pytest.approx(8, abs=1)
    reasons = " ".join(map(": ".join, why.reasons))
    assert "untried: coco, as it takes" in reasons
    assert "untried: dinov2, as it takes" in reasons
    assert "gives up an input of {}x{}".format(*usual.INPUT.FRAME) in reasons
    assert "looking twice" in reasons
    assert not why.doubts


def test_a_limit_that_the_given_keys_rule_out_is_a_doubt(plan):
    cfg, _, why, *_ = plan("PLAN.MAX_MS", 12, "INPUT.FRAME", "320,320")
    assert cfg.INPUT.FRAME == (320, 320)
    assert "but the model takes 103 ms" in why.doubts[0]


def test_the_real_timing_covers_every_tile_and_the_look(scenes):
    keys = "INPUT.TILE.SIZE 64 INPUT.TILE.OVERLAP 16 MODEL.SECOND_LOOK.ENABLED True"
    keys += " MODEL.SECOND_LOOK.NETWORK tf_efficientnet_lite0"
    cfg = load_config("detection/demo.yaml", ["DATASETS.TRAIN", str(scenes), *keys.split()])
    timing = prediction_timing(cfg, read_splits(cfg).train)
    assert (timing.input_size, timing.inputs, timing.side) == ((64, 64), 4, 128)
    assert timing.detector_ms > 0
    assert timing.crop_ms > 0


def test_it_needs_a_plan_and_a_detector(cli, tasks):
    assert "needs a plan" in cli("train", *tasks["detection"], "PLAN.MAX_MS", 9, status=2)
    table = tasks["regression"][2:6]
    assert "is for detection" in cli("train", *table, "PLAN.MAX_MS", 9, status=2)
