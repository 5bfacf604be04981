"""Running out of a GPU's memory, and planning not to."""

from pathlib import Path

import pytest
import torch
from support import checkpoint

from gal_det.config.data_options import read_splits
from gal_det.config.layers import Layer, layered
from gal_det.config.written import load_config
from gal_det.engine.learner import Learner
from gal_det.memory import NoMemoryError
from gal_det.plan import memory_budget, trials
from gal_det.recipes.choices import Trial

pytestmark = [pytest.mark.gpu, pytest.mark.no_curves]

# An image of this size keeps about 25 MB for the backward pass.
WIDE = "INPUT.SIZE 128 MODEL.CLASSIFIER.WIDTHS 128,4 SOLVER.IMS_PER_BATCH 16 TEST.IMS_PER_BATCH 2"
ROOM_MB = 200


def test_a_run_is_saved_and_goes_on_in_parts(cli, tasks, limit_memory, monkeypatch):
    step = Learner.step

    def crowded_out(learner, number, *arguments):
        if number == 1:
            limit_memory(ROOM_MB)
        return step(learner, number, *arguments)

    monkeypatch.setattr(Learner, "step", crowded_out)
    words = ["train", *tasks["classification"], *WIDE.split(), "SOLVER.MAX_ITER", 2]
    words += ["OUTPUT_DIR", "out"]
    printed = cli(*words, status=2)
    assert (
        "device's memory ran out. The run is saved after step 1. Add SOLVER.ACCUMULATE" in printed
    )
    cli(*words, "--resume", "SOLVER.ACCUMULATE", 8)
    assert checkpoint("out")["step"] == 2


def test_scoring_that_does_not_fit_is_named_and_loses_no_training(cli, tasks, limit_memory):
    limit_memory(ROOM_MB)
    keys = f"{WIDE} SOLVER.IMS_PER_BATCH 1 SOLVER.MAX_ITER 1 TEST.IMS_PER_BATCH 30 OUTPUT_DIR out"
    assert "TEST.IMS_PER_BATCH" in cli("train", *tasks["classification"], *keys.split(), status=2)
    assert Path("out/last_checkpoint").exists()


def test_a_trial_splits_its_batch_to_fit_or_as_the_user_said(tasks, limit_memory, monkeypatch):
    _, file, _, data, *_ = tasks["classification"]
    cfg = load_config(file, ["DATASETS.TRAIN", data, *WIDE.split(), "SOLVER.AMP.ENABLED", "False"])
    train = read_splits(cfg).train

    def tried(cfg):
        limit_memory(ROOM_MB)
        return trials.tried(cfg, Trial(16, 5, steps=1), train, None, torch.device("cuda", 0))[0]

    with pytest.raises(NoMemoryError):
        tried(layered(cfg, Layer.USER, {"SOLVER.ACCUMULATE": 1}))
    assert tried(layered(cfg, Layer.USER, {"SOLVER.ACCUMULATE": 8})) == "top1"
    monkeypatch.setattr(memory_budget, "card_memory", lambda _: ROOM_MB * 2**20)
    assert tried(cfg) == "top1"
