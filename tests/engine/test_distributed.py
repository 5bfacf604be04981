import os
import shutil
from pathlib import Path

import pytest
import torch
from ranks import check_own_ddp_loop, check_trainer, fail_on_rank_one
from support import assert_same_run, checkpoint, finish, free_port, read_json, start, write_json

from gal_det.engine.folder import read_metrics
from gal_det.engine.launch import Cluster, launch
from gal_det.errors import RankError

pytestmark = pytest.mark.no_curves


def two_machines(*words, each):
    url = f"tcp://127.0.0.1:{free_port()}"
    flags = ["--num-gpus", each, "--num-machines", 2, "--dist-url", url, "--machine-rank"]
    return [start("train", *flags, machine, *words) for machine in (0, 1)]


def test_two_ranks_equal_one_even_where_a_rank_has_no_boxes(cli, tasks, scenes):
    document = read_json(scenes / "annotations/train.json")
    document["annotations"] = [
        note for note in document["annotations"] if note["image_id"] % 3 == 0
    ]
    data = [
        "--data",
        write_json(Path("sparse.json"), document),
        "DATASETS.IMAGE_ROOT",
        scenes / "train",
    ]
    keys = "MODEL.BACKBONE.NAME resnet18 MODEL.DETR.PROPOSALS False MODEL.DETR.CLASS_LOSS softmax"
    keys += " SOLVER.OPTIMIZER sgd SOLVER.IMS_PER_BATCH 3"
    keys += " DATASETS.TEST_FRACTION 0.01 GAL.OBJECTIVE relative"
    words = [
        "train",
        *tasks["detection"],
        *data,
        *keys.split(),
        "SOLVER.MAX_ITER",
        6,
        "SOLVER.LOG_PERIOD",
        1,
    ]
    cli(*words, "OUTPUT_DIR", "one")
    cli(*words, "OUTPUT_DIR", "two", "--num-gpus", 2)
    assert_same_run("one", "two", 1e-5)
    for one, two in zip(read_metrics(Path("one")), read_metrics(Path("two")), strict=True):
        for key in ("total_loss", "gal/remainder", "gal/head_movement"):
            assert two[key] == pytest.approx(one[key], rel=1e-3, abs=1e-14)


def test_a_checkpoint_scores_the_same_on_three_ranks(cli, trained):
    weights = trained("detection") / "model_final.pth"
    cli("train", "--eval-only", "--num-gpus", 3, "MODEL.WEIGHTS", weights, "OUTPUT_DIR", "out")
    for name in ("results.json", "detections.json"):
        assert read_json(Path("out", name)) == read_json(weights.with_name(name))


def test_four_processes_on_two_machines_equal_one(tasks, trained):
    first, second = two_machines(*tasks["regression"], "OUTPUT_DIR", "out", each=2)
    assert "on 4 x cpu" in finish(first)
    assert "Test results" not in finish(second)
    assert_same_run("out", trained("regression"), 1e-5)


def test_one_ranks_error_stops_both_machines(tasks, scenes):
    shutil.copytree(scenes, "data")
    document = read_json("data/annotations/train.json")
    document["images"] += [{**document["images"][0], "id": 100 + n} for n in range(2000)]
    document["images"][1]["width"] = 500  # too many images for it to be found before training
    write_json(Path("data/annotations/train.json"), document)
    keys = [
        "--data",
        "data",
        "SOLVER.IMS_PER_BATCH",
        2024,
        "SOLVER.ACCUMULATE",
        2,
        "OUTPUT_DIR",
        "out",
    ]
    for machine in two_machines(*tasks["detection"], *keys, each=1):
        printed = finish(machine, 2)
        assert "00002.png is 96x96" in printed
        assert "Traceback" not in printed


def test_torchrun(tasks):
    port = ["--master-addr", "127.0.0.1", "--master-port", free_port()]
    program = ["-m", "torch.distributed.run", *port, "--nproc-per-node", 2, "-m", "gal_det"]
    printed = finish(start("train", *tasks["classification"], "OUTPUT_DIR", "out", program=program))
    assert printed.count("on 2 x cpu") == 1
    assert checkpoint("out")["step"] == 4


def test_heads_stay_identical_accumulation_reduces_once_and_a_crash_is_reported():
    with pytest.raises(RankError, match=r"(?s)Rank 1 failed.*ZeroDivisionError: planted"):
        launch(in_turn, Cluster(2), "cpu")
    first, second = (torch.load(f"rank{rank}.pt") for rank in (0, 1))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert first["reductions"] == 3
    assert first["movement"] > 0


def in_turn(world):
    found = check_trainer(world) | check_own_ddp_loop(world)
    found["who read the data"] = world.once_per_machine(os.getpid)
    torch.save(found, f"rank{world.rank}.pt")
    fail_on_rank_one(world)


def test_a_batch_smaller_than_its_parts_is_refused(cli, tasks):
    assert "too small" in cli("train", *tasks["regression"], "SOLVER.ACCUMULATE", 5, status=2)
