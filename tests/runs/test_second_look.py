"""Whole runs with a second look."""

from pathlib import Path

import families
import numpy as np
import pytest
import torch
from cropping import use_perfect_detector
from interrupting import interrupt_at
from PIL import Image
from safetensors.torch import load_file
from support import assert_same_run, checkpoint, read_json

from gal_det import Predictor
from gal_det.checkpoint.fitting import without_look
from gal_det.cli import main
from gal_det.engine.folder import read_metrics
from gal_det.export.calibration import examples_from
from gal_det.pipeline.crops import MARGIN

pytestmark = pytest.mark.no_curves
LOOK = ["MODEL.SECOND_LOOK.ENABLED", True, "SOLVER.SECOND_LOOK.CROPS", 2]
FEW = ["TEST.SECOND_LOOK.MIN_SCORE", 0, "TEST.SECOND_LOOK.MAX_BOXES", 3]
SHALLOW = ["MODEL.DETR.ENC_LAYERS", 0, "MODEL.DETR.DEC_LAYERS", 1]  # it is traced sooner
LEVELS = ["MODEL.BACKBONE.LEVELS", 2]


@pytest.fixture(scope="module")
def words(tasks):
    reviews = ["TEST.EVAL_PERIOD", 2, "SOLVER.LOG_PERIOD", 1]
    return ["train", *map(str, [*tasks["detection"], *SHALLOW, *LEVELS, *LOOK, *FEW, *reviews])]


@pytest.fixture(scope="module")
def run(words, tmp_path_factory):
    folder = tmp_path_factory.mktemp("look")
    assert main([*words, "OUTPUT_DIR", str(folder)]) == 0
    return folder


@pytest.fixture
def looking(run):
    """The run's model, with the whole of its look in use, whatever the check found."""
    torch.save(checkpoint(run) | {"second_look_weight": 1.0, "threshold": 0.0}, "looking.pth")
    return "looking.pth"


def test_the_detector_trains_as_it_does_alone_and_both_go_through_gal(cli, words, run):
    cli(*words, "MODEL.SECOND_LOOK.ENABLED", False, "OUTPUT_DIR", "alone")
    ours, alone = checkpoint(run), checkpoint("alone")
    torch.testing.assert_close(without_look(ours["model"]), alone["model"], rtol=0, atol=0)
    assert (
        read_json(run / "results.json")["AP_without_look"] == read_json("alone/results.json")["AP"]
    )
    no_box_loss = ["MODEL.DETR.L1_WEIGHT", 0, "MODEL.DETR.GIOU_WEIGHT", 0]  # so no GAL there
    step = [*words, *no_box_loss, "SOLVER.MAX_ITER", 1]
    cli(*step, "GAL.ALPHA", 0.5, "GAL.POLICY", "always", "OUTPUT_DIR", "gal")
    cli(*step, "GAL.ENABLED", False, "OUTPUT_DIR", "plain")
    adjusted, plain = (checkpoint(name)["model"] for name in ("gal", "plain"))
    assert not torch.equal(*(x["second_look.votes.weight"] for x in (adjusted, plain)))
    heads = ours["training"]["criterion"]
    own = [x.flatten() for name, x in heads.items() if name.startswith("second_look.box_loss.head")]
    assert not torch.equal(torch.cat(own), heads["second_look.box_loss._initial"])


def test_the_report_says_what_it_added_and_that_it_had_no_weights(run):
    results, page = read_json(run / "results.json"), (run / "report.html").read_text()
    assert f"It changes AP by {results['AP'] - results['AP_without_look']:+.1f} points" in page
    assert "The second look starts from random weights" in page


def test_it_resumes_exactly_whatever_the_workers(cli, words, run, monkeypatch):
    interrupt_at(monkeypatch, 3)
    cli(*words, "OUTPUT_DIR", "parts", status=143)
    cli(*words, "DATALOADER.NUM_WORKERS", 1, "--resume", "OUTPUT_DIR", "parts")
    assert_same_run("parts", run)
    assert read_json("parts/results.json") == read_json(run / "results.json")


def test_predict_gives_what_was_scored_and_the_look_can_be_switched_off(
    cli, words, scenes, looking
):
    evaluating = [*words, "--eval-only", "MODEL.WEIGHTS", looking]
    cli(*evaluating, "OUTPUT_DIR", "on")
    cli(*evaluating, "MODEL.SECOND_LOOK.ENABLED", False, "OUTPUT_DIR", "off")
    assert read_json("off/results.json")["AP"] == read_json("on/results.json")["AP_without_look"]
    on, off = (read_json(f"{name}/detections.json") for name in ("on", "off"))
    best = Predictor(looking)(scenes / "test/00001.png")[0]
    for records, is_same in ((on, True), (off, False)):
        boxes = [record["bbox"] for record in records]
        assert (pytest.approx(best["bbox"], abs=0.02) in boxes) == is_same


@pytest.mark.parametrize("val_fraction", [0.0, 0.3])
@pytest.mark.parametrize(("shift", "weight"), [(0.0, 1.0), (0.45, 0.0)])
def test_it_is_left_out_where_it_loses(cli, words, monkeypatch, val_fraction, shift, weight):
    def shifting(crops):
        inset = MARGIN / (1 + 2 * MARGIN)
        box = np.array([inset, inset, 1 - inset, 1 - inset]) + shift
        return [np.tile(box, (len(crops), 1)), np.full((len(crops), 10), 0.85)]

    use_perfect_detector(monkeypatch, second_look=shifting)
    cli(*words, "SOLVER.MAX_ITER", 1, "DATASETS.VAL_FRACTION", val_fraction, "OUTPUT_DIR", "out")
    assert checkpoint("out")["second_look_weight"] == weight
    (row,) = read_metrics(Path("out"))
    assert row["test/AP"] == row.get("val/AP", 100) == pytest.approx(100)


def test_it_learns_from_exactly_cached_features_too(cli, words):
    keys = "INPUT.FRAME 64,64 MODEL.BACKBONE.FREEZE_AT 5 INPUT.ZOOM 1,1 INPUT.COLOR_JITTER 0"
    for name, is_cached in (("cached", True), ("plain", False)):
        cli(*words, *keys.split(), "DATALOADER.CACHE_FEATURES", is_cached, "OUTPUT_DIR", name)
    assert checkpoint("cached")["model"]["second_look.votes.weight"].any()
    assert_same_run("cached", "plain", 1e-2)


def test_a_published_detector_gets_one_when_asked_and_transformers_gets_the_rest(cli, scenes):
    model = ["--data", scenes, "MODEL.PRETRAINED", families.save(Path("m"), "rt_detr_v2")]
    assert "second look" not in cli("check-data", scenes, *model[2:])
    cli("train", *model, *LOOK, *FEW, "SOLVER.MAX_ITER", 1, "OUTPUT_DIR", "out")
    assert checkpoint("out")["model"]["second_look.votes.weight"].any()
    said = cli("export", "out/model_final.pth", "--format", "transformers", "--output", "theirs")
    assert "no place for the second look" in said


def test_it_starts_from_imagenet_or_from_the_checkpoints_own(cli, words, run, trained, hub, lite0):
    still = ["SOLVER.MAX_ITER", 1, "SOLVER.SECOND_LOOK.LR", 0, "SOLVER.EMA_DECAY", 0]
    without = trained("detection") / "model_final.pth"
    its_shape = ["MODEL.DETR.ENC_LAYERS", 1, "MODEL.BACKBONE.LEVELS", 1]
    cli(*words, *still, *its_shape, "MODEL.WEIGHTS", without, "OUTPUT_DIR", "new")
    theirs = load_file(lite0)["conv_stem.weight"]
    assert torch.equal(
        checkpoint("new")["model"]["second_look.backbone.body.conv_stem.weight"], theirs
    )
    cli(*words, *still, "MODEL.WEIGHTS", run / "model_final.pth", "OUTPUT_DIR", "tuned")
    name = "second_look.votes.weight"
    assert torch.equal(checkpoint("tuned")["model"][name], checkpoint(run)["model"][name])
    other = ["MODEL.SECOND_LOOK.NETWORK", "tf_efficientnet_lite0"]
    cli(*words, *still, *other, "MODEL.WEIGHTS", run / "model_final.pth", "OUTPUT_DIR", "other")
    assert checkpoint("other")["model"]["second_look.mean"].flatten().tolist() == [127.5] * 3


def test_where_it_cannot_go_is_said(cli, words, tasks, trained):
    assert "is for detection" in cli("train", *tasks["regression"], *LOOK, status=2)
    without = ["--eval-only", "MODEL.WEIGHTS", trained("detection") / "model_final.pth"]
    assert "has no second look" in cli(*words, *without, status=2)
    said = cli(*words, "MODEL.SECOND_LOOK.NETWORK", "nonesuch", status=2)
    assert "MODEL.SECOND_LOOK.NETWORK: 'nonesuch' is not" in said


def test_8_bits_are_calibrated_on_the_tiles_and_crops_that_predicting_uses(looking):
    Path("tiled.yaml").write_text("INPUT: {TILE: {SIZE: 32, OVERLAP: 8, SCALE: 1.0}}")
    predictor = Predictor(looking, "tiled.yaml")
    images = [Image.new("RGB", (100, 70), (level,) * 3) for level in (50, 200)]
    examples = examples_from(predictor, images)
    assert [batch.shape[1:] for batch in examples["main"]] == [(3, 32, 32)] * 2
    assert [batch.shape[1:] for batch in examples["second_look"]] == [(3, 64, 64)] * 2
    assert [batch.max() for batch in examples["main"] + examples["second_look"]] == [50, 200] * 2
