"""`gal-det train --data PATH`, with no config file."""

import re
import signal
from functools import partial
from operator import attrgetter
from pathlib import Path

import families
import pytest
import torch
from PIL import Image
from safetensors.torch import load_file
from support import (
    assert_onnx_predicts_the_same,
    assert_same_run,
    checkpoint,
    make_folders,
    read_json,
    write_json,
)

from gal_det import Predictor
from gal_det.checkpoint import sources
from gal_det.cli import main
from gal_det.config.layers import flatten
from gal_det.config.written import load_config
from gal_det.engine.learner import Learner
from gal_det.plan import profiler

pytestmark = pytest.mark.no_curves
SHORT = ["SOLVER.MAX_ITER", "3", "SOLVER.AMP.ENABLED", "False"]


def keys_of(folder):
    return flatten(load_config(Path(folder, "config.yaml")))


def plan_in(printed):
    return [line for line in printed.partition("Plan:\n")[2].split("\n") if line[:2] == "  "][:9]


@pytest.fixture(scope="module")
def planned(scenes, tmp_path_factory):
    """A finished run, for which no weights were to be had."""
    folder = tmp_path_factory.mktemp("planned")
    assert main(["train", "--data", str(scenes), *SHORT, "OUTPUT_DIR", str(folder)]) == 0
    return folder


def test_check_data_tells_the_plan_and_config_yaml_repeats_it(cli, scenes, planned):
    told = cli("check-data", scenes, *SHORT)
    assert "Planning without the ImageNet weights" in told
    assert "HF_HUB_CACHE" in told
    assert [" ".join(line.split()) for line in plan_in(told)] == [
        " ".join(reason) for reason in read_json(planned / "plan.json")["reasons"][:9]
    ]
    again = cli("train", "--config-file", planned / "config.yaml", "OUTPUT_DIR", "again")
    assert "Plan" not in again
    assert_same_run("again", planned)


def test_a_resumed_run_keeps_its_plan_though_weights_have_appeared(
    cli, scenes, planned, request, monkeypatch
):
    words, step = ["train", "--data", scenes, *SHORT, "OUTPUT_DIR", "out"], Learner.step
    with monkeypatch.context() as patch:
        patch.setattr(Learner, "step", lambda *a: (step(*a), signal.raise_signal(15))[0])
        cli(*words, status=143)
    request.getfixturevalue("hub")
    cli(*words, "--resume")
    assert_same_run("out", planned)
    assert "finished already" in cli("train", "--resume", "OUTPUT_DIR", "out")
    cli(*words, "--eval-only")
    assert read_json("out/results.json") == read_json(planned / "results.json")


def test_a_run_from_before_the_plan_resumes_by_the_same_command(cli, scenes):
    words = ["train", "--data", scenes, *SHORT, "OUTPUT_DIR", "old"]
    cli(*words, "--config-file", "detection/fast_tiny.yaml", "SOLVER.MAX_ITER", 1)
    content = checkpoint("old")
    del content["config"]["PLAN"], content["config"]["INPUT"]["TILE"]
    torch.save(content, "old/model_final.pth")
    assert "Resuming after step 1" in cli(*words, "--resume")
    assert keys_of("old")["INPUT.MIN_SIZE_TEST"] == 288


def test_pretrained_by_default_with_frozen_stages_and_it_exports(cli, scenes, hub, lite0):
    cli("train", "--data", scenes, *SHORT, "OUTPUT_DIR", "out")
    saved, given = checkpoint("out"), load_file(lite0)
    assert saved["preprocessing"]["mean"] == [127.5] * 3
    body = {k.removeprefix("backbone.body."): v for k, v in saved["training"]["model"].items()}
    changed = {name for name in given.keys() & body if not torch.equal(given[name], body[name])}
    assert changed
    assert all(name.startswith("blocks.") and ".conv_pw" in name for name in changed)
    assert not [name for name in changed if name.startswith(("blocks.0", "blocks.1"))]
    cli("export", "out/model_final.pth", "--output", "model.onnx")
    assert_onnx_predicts_the_same("out/model_final.pth", "model.onnx", scenes / "test/00001.png")
    cli("train", "--data", scenes, *SHORT, "MODEL.WEIGHTS", lite0, "OUTPUT_DIR", "file")
    assert_same_run("file", "out")


def test_a_classifier_is_fine_tuned_from_a_head_of_zeros(cli, hub):
    cli("train", "--data", make_folders(Path("set")), *SHORT, "SOLVER.BASE_LR", 1e-9)
    saved = checkpoint("output/small_cnn")
    assert saved["config"]["MODEL"]["CLASSIFIER"]["NAME"] == "tf_efficientnet_lite0"
    assert saved["model"]["classifier.weight"].abs().max() < 1e-6


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (["MODEL.WEIGHTS", ""], {"MODEL.BACKBONE.NAME": "tiny", "SOLVER.OPTIMIZER": "muon"}),
        (
            ["MODEL.BACKBONE.WIDTHS", "8,8,16"],
            {"MODEL.BACKBONE.NAME": "tiny", "MODEL.BACKBONE.DEPTH": 1, "MODEL.WEIGHTS": ""},
        ),
        (["INPUT.MIN_SIZE_TEST", 64], {"INPUT.MIN_SIZE_TEST": 64, "INPUT.FRAME": ()}),
        (["INPUT.FRAME", "96,64", "INPUT.TRANSPOSE", True], {"INPUT.FRAME": (96, 64)}),
        (
            ["MODEL.DETR.PROPOSALS", False, "MODEL.DETR.CLASS_LOSS", "softmax"],
            {"MODEL.DETR.PROPOSALS": False, "SOLVER.OPTIMIZER": "adamw"},
        ),
    ],
)
def test_what_the_user_gives_wins(cli, scenes, hub, given, expected):
    cli("train", "--data", scenes, *SHORT, "SOLVER.IMS_PER_BATCH", 2, *given)
    assert keys_of("output/fast_tiny").items() >= expected.items()


def test_a_checkpoint_brings_its_architecture(cli, scenes, hub, trained):
    source = trained("detection") / "model_final.pth"
    printed = cli("train", "--data", scenes, *SHORT, "MODEL.WEIGHTS", source, "OUTPUT_DIR", "out")
    assert f"Loaded {source}\n" in printed
    assert keys_of("out")["MODEL.BACKBONE.WIDTHS"] == (8, 8, 16)
    assert "MODEL.DETR.DISTINCT_IOU as in the starting weights)" in printed
    assert re.findall(r"but (.*) as given", printed) == ["SOLVER.AMP.ENABLED"]


@pytest.mark.parametrize("kind", ["checkpoint", "evaluated", "imagenet", "pretrained"])
def test_weights_are_read_once_a_run(cli, scenes, hub, trained, monkeypatch, kind):
    file, reads = trained("detection") / "model_final.pth", []
    for name in ("checkpoints.load", "imagenet_weights", "library.read"):
        real = attrgetter(name)(sources)
        counting = partial(lambda real, source: reads.append(source) or real(source), real)
        monkeypatch.setattr(f"gal_det.checkpoint.sources.{name}", counting)
    words = {
        "checkpoint": ["MODEL.WEIGHTS", file],
        "evaluated": ["--eval-only", "MODEL.WEIGHTS", file],
        "imagenet": [],
        "pretrained": ["MODEL.PRETRAINED", families.save(Path("m"), "detr")],
    }
    cli("train", "--data", scenes, *SHORT, *words[kind], "OUTPUT_DIR", "out")
    assert len(reads) == 1 + (kind == "checkpoint")  # which gets a second look, from ImageNet


def test_weights_that_the_user_named_stay_an_error(cli, scenes):
    assert "Cannot get" in cli("train", "--data", scenes, "MODEL.WEIGHTS", "imagenet", status=2)


def test_a_config_file_may_ask_for_a_plan_which_leaves_its_keys(cli, scenes):
    Path("own.yaml").write_text(
        "_BASE_: detection/fast_tiny.yaml\nPLAN: {ENABLED: true}\nSOLVER: {BASE_LR: 0.00123}"
    )
    cli("train", "--config-file", "own.yaml", "--data", scenes, *SHORT, "OUTPUT_DIR", "out")
    assert (keys_of("out")["SOLVER.BASE_LR"], keys_of("out")["SOLVER.OPTIMIZER"]) == (
        0.00123,
        "muon",
    )


def test_minutes_set_a_length_that_is_stored(cli, scenes, monkeypatch):
    speeds = profiler.Speeds(step=1000.0, view=0.0, scored_sample=0.0, capacity=0, timed_steps=1)
    monkeypatch.setattr(profiler, "training_speeds", lambda *_: speeds)
    words = ["train", "--data", scenes, "SOLVER.AMP.ENABLED", False, "OUTPUT_DIR", "out"]
    assert "leaves no time" in cli(*words, "--minutes", 1, status=2)
    cli(*words, "TEST.QUICK_MODEL", False, "--minutes", 3500 / 60)
    assert (keys_of("out")["SOLVER.MAX_ITER"], keys_of("out")["PLAN.MINUTES"]) == (3, 0)
    assert "finished already" in cli(*words, "--minutes", 9000, "--resume")
    assert "both set the length" in cli(*words, "--minutes", 1, *SHORT, status=2)


def test_timing_the_steps_does_not_change_the_run(cli, tasks):
    words = [w for w in tasks["regression"] if w != "SOLVER.MAX_ITER"]
    words.remove("4")
    with pytest.MonkeyPatch.context() as patch:  # a clock on which each look takes a minute
        ticks = iter(range(0, 10**9, 60))
        for module in ("plan.time_budget", "plan.profiler", "runs.setup"):
            patch.setattr(f"gal_det.{module}.time", type("", (), {"perf_counter": ticks.__next__}))
        cli("train", *words, "--minutes", 40, "OUTPUT_DIR", "timed")
    assert 10 < keys_of("timed")["SOLVER.MAX_ITER"] < 40
    cli("train", "--config-file", "timed/config.yaml", "OUTPUT_DIR", "again")
    assert_same_run("timed", "again")


def test_two_ranks_and_a_comparison_use_the_same_plan(cli, scenes, planned):
    cli("train", "--data", scenes, *SHORT, "OUTPUT_DIR", "two", "--num-gpus", 2)
    assert keys_of("two") | {"OUTPUT_DIR": str(planned)} == keys_of(planned)
    words = ["compare", "--data", scenes, "--seeds", 2, "--jobs", 1, "--output", "study", *SHORT]
    cli(*words)
    weights = (checkpoint(run)["model"] for run in ("study/runs/gal/seed_0", planned))
    torch.testing.assert_close(*weights, rtol=0, atol=0)
    assert "6 of 6 runs are done already" in cli(*words)


def odd_set(sizes, mode="RGB"):
    images, notes = [], []
    for key, (width, height) in enumerate(sizes):
        image = Image.new(mode, (width, height), "gray")
        box = [width // 4, height // 4, max(width // 3, 1), max(height // 3, 1)]
        image.paste("white", (*box[:2], box[0] + box[2], box[1] + box[3]))
        image.save(f"{key}.png")
        images.append({"id": key, "file_name": f"{key}.png", "width": width, "height": height})
        notes.append({"id": key, "image_id": key, "category_id": 1, "bbox": box})
    document = {"images": images, "annotations": notes, "categories": [{"id": 1, "name": "a"}]}
    return write_json(Path("odd.json"), document)


@pytest.mark.parametrize(
    ("sizes", "mode"),
    [
        ([(80, 60), (81, 60)], "L"),
        ([(9, 7), (3000, 40), (50, 2000), (640, 480), (1, 1)], "RGB"),
        ([(6000, 8)] * 3, "RGB"),
    ],
)
def test_few_grey_or_very_mixed_images_of_one_class(cli, sizes, mode):
    cli("train", "--data", odd_set(sizes, mode), *SHORT, "OUTPUT_DIR", "out")
    found = Predictor("out/model_final.pth")("0.png", threshold=0)
    assert {record["category"] for record in found} == {"a"}


def test_one_image_alone_is_refused(cli):
    assert "One sample cannot be split" in cli("train", "--data", odd_set([(80, 60)]), status=2)
