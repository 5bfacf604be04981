"""A model's settings are chosen on samples that it has not learned, and never on the test."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from growing import LOOK, SHALLOW
from interrupting import interrupt_at
from support import assert_same_run, checkpoint, load, read_json, write_json

from gal_det import Objects, Predictor
from gal_det.adapters.detection.dataset import BoxDataset
from gal_det.adapters.detection.tuning import DetectorTuner
from gal_det.cli import main
from gal_det.data.images.boxes import BoxSet
from gal_det.data.splits.holdout import aside_count
from gal_det.pipeline.box_refiner import BoxRefiner, RefinerOutput
from gal_det.pipeline.detected import Detected
from gal_det.pipeline.heads.mask import MaskPredictor
from gal_det.pipeline.preprocessing import Preprocessing
from gal_det.structures.geometry import UNIT

pytestmark = pytest.mark.no_curves
SETTINGS = ("threshold", "class_thresholds", "second_look_weight", "chosen_on")
REVIEWED = ["SOLVER.MAX_ITER", 30, "TEST.EVAL_PERIOD", 10, "INPUT.SPLICE", 0.5]


@pytest.fixture(scope="module")
def words(tasks):
    return ["train", *map(str, [*tasks["detection"], *SHALLOW, *LOOK, *REVIEWED])]


@pytest.fixture(scope="module")
def run(words, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    assert main([*words, "OUTPUT_DIR", str(folder)]) == 0
    return folder


def assert_same_choices(a, b):
    assert_same_run(a, b)
    for name in ("model_final.pth", "model_best.pth"):
        ours, theirs = checkpoint(a, name), checkpoint(b, name)
        assert [ours[key] for key in ("step", *SETTINGS)] == [
            theirs[key] for key in ("step", *SETTINGS)
        ]


@pytest.mark.parametrize(("images", "aside"), [(4, 0), (10, 2), (30, 6), (100, 12), (10_000, 125)])
def test_few_images_are_set_aside(images, aside):
    assert aside_count(images) == aside


def test_they_are_unseen_until_the_check_and_learned_after_it(cli, words, monkeypatch):
    """Without a cache, a dataset reads each image that it shows."""
    read, load_batch, events, is_training = BoxSet.image, BoxDataset.load, [], []

    def loading(dataset, *samples):
        is_training[:] = [bool(dataset.augmentation)]
        return load_batch(dataset, *samples)

    def reading(data, index, *size):
        events.extend((flag, bool(data.is_set_aside[index])) for flag in is_training)
        return read(data, index, *size)

    monkeypatch.setattr(BoxDataset, "load", loading)
    monkeypatch.setattr(BoxSet, "image", reading)
    words = [*words, "DATALOADER.CACHE_MB", 0, "MODEL.SECOND_LOOK.ENABLED", False]
    cli(*words, "OUTPUT_DIR", "out")
    check = events.index((False, True))
    assert (True, True) not in events[:check]
    assert events.count((False, True)) == aside_count(24)
    assert events[check:].count((True, True)) >= 2 * aside_count(24)


@pytest.mark.parametrize("step", [20, 21, 25])
def test_a_run_resumes_exactly_around_its_check(cli, words, run, monkeypatch, step):
    with monkeypatch.context() as patch:
        interrupt_at(patch, step)
        cli(*words, "OUTPUT_DIR", "parts", status=143)
    cli(*words, "--resume", "OUTPUT_DIR", "parts")
    assert_same_choices("parts", run)


def test_other_test_labels_and_another_order_change_no_weight_and_no_setting(
    cli, words, run, scenes
):
    rng = np.random.default_rng(0)
    shutil.copytree(scenes, "other")
    test = read_json("other/annotations/test.json")
    for note in test["annotations"]:
        note["bbox"][:2] = rng.uniform(0, 50, 2).tolist()
    write_json(Path("other/annotations/test.json"), test)
    train = read_json("other/annotations/train.json")
    rng.shuffle(train["images"])
    for image in train["images"]:
        renamed = f"{rng.integers(16**8):08x}.png"
        Path("other/train", image["file_name"]).rename(Path("other/train", renamed))
        image["file_name"] = renamed
    write_json(Path("other/annotations/train.json"), train)
    cli(*["other" if word == str(scenes) else word for word in words], "OUTPUT_DIR", "out")
    assert read_json("out/results.json") != read_json(run / "results.json")
    assert_same_choices("out", run)


def test_the_results_are_those_of_the_shipped_model(cli, run, scenes):
    weights = run / "model_final.pth"
    cli("train", "--eval-only", "--data", scenes, "MODEL.WEIGHTS", weights, "OUTPUT_DIR", "out")
    results = read_json(run / "results.json")
    assert read_json("out/results.json") == results
    test, predictor = load(scenes).test, Predictor(run)
    errors = []
    for index in range(len(test)):
        found, true = predictor.objects(test.file(index)), test[index]
        errors.append(
            sum(abs(found.names.count(x) - true.names.count(x)) for x in test.class_names)
        )
    assert results["count_error"] == pytest.approx(np.mean(errors))
    assert results["exact_counts"] == pytest.approx(100 * np.mean(np.equal(errors, 0)))


def test_the_report_says_on_what_the_choices_were_made(run):
    assert (
        "4 training images that were set aside until step 21" in (run / "report.html").read_text()
    )


def test_weights_that_know_every_image_hand_on_their_settings(cli, words, run):
    torch.save(checkpoint(run) | {"threshold": 0.77, "second_look_weight": 0.5}, "start.pth")
    cli(*words, "SOLVER.MAX_ITER", 2, "MODEL.WEIGHTS", "start.pth", "OUTPUT_DIR", "out")
    assert (checkpoint("out")["threshold"], checkpoint("out")["second_look_weight"]) == (0.77, 0.5)


def test_stopping_early_takes_a_validation_split(cli, words):
    printed = cli(*words, "SOLVER.PATIENCE", 1, "OUTPUT_DIR", "out")
    assert "val AP" in printed
    assert "test AP" not in printed
    assert "is finished already" in cli(
        *words, "SOLVER.PATIENCE", 1, "--resume", "OUTPUT_DIR", "out"
    )


@pytest.mark.parametrize(
    ("detector", "look", "masks", "weight", "fits"),
    [
        (0.1, 0.05, 0, 1, True),
        (0.1, 0, 0.3, 1, False),
        (0, 0.3, 0.3, 0, False),
        (0.1, -0.1, 0.3, 0.5, False),
    ],
)
def test_the_finish_that_fits_best_is_chosen(scenes, detector, look, masks, weight, fits):
    data = load(scenes).test

    def off_by(index, share):
        true = data[index].resized(data.size(index), UNIT)
        boxes = true.boxes + share * np.tile(true.boxes[:, 2:] - true.boxes[:, :2], 2)
        return Objects(boxes, true.labels, np.full(len(true), 0.8), data.class_names)

    predictions = [
        Detected(
            off_by(k, masks),
            0,
            RefinerOutput(off_by(k, detector), off_by(k, look)),
            off_by(k, masks).boxes,
        )
        for k in range(len(data))
    ]
    how = Preprocessing(
        (),
        (),
        (0, 0),
        refiner=BoxRefiner(64, 2, 0, 9),
        heads=(MaskPredictor(64),),
        boxes_from_masks=True,
    )
    tuner = DetectorTuner(how, data.class_names, "focal", 100, None)
    settings = tuner.best_settings(SimpleNamespace(data=data), predictions)
    assert (settings["second_look_weight"], settings["boxes_from_masks"]) == (weight, fits)
