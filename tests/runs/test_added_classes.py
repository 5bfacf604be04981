"""Merged sets, added classes, background images and each class's threshold."""

import shutil
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from growing import LOOK, SHALLOW, only
from interrupting import interrupt_at
from onnxruntime import InferenceSession
from PIL import Image
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval
from support import assert_same_run, checkpoint, is_among, make_image, read_json, write_json

import gal_det
from detr import HungarianMatcher, Outputs, SetCriterion, Targets
from detr.unlabelled import excused
from gal_det import Predictor
from gal_det.adapters.detection import sample_weights
from gal_det.cli import main
from gal_det.data.images.results import Results
from gal_det.data.problems import ReadOptions
from gal_det.data.splits.loading import load_splits
from gal_det.data.splits.sources import Sources
from gal_det.engine.sampling import Sampler
from gal_det.evaluation.coco import average_precision
from gal_det.evaluation.matching import match_all, weighted_ap
from gal_det.evaluation.thresholds import best_thresholds

pytestmark = pytest.mark.no_curves
OLD, NEW = ["zero", "one", "two", "three", "four"], ["five", "six"]


@pytest.fixture(scope="module")
def sets(scenes, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sets")
    only(scenes, "train", OLD, folder / "old", slice(16))
    only(scenes, "train", NEW, folder / "new", slice(16, 24))
    only(scenes, "test", [*OLD, *NEW], folder / "test")
    for seed in range(10):
        make_image(folder / "nothing" / f"{seed}.png", seed=seed)
    return folder


def read(*train, test, **options):
    sources = Sources([*map(str, train)], test=[*map(str, test)], **options)
    return load_splits(sources, "detection", ReadOptions())


def unlabelled_names(data, index):
    return set(np.array(data.class_names)[data.unlabelled(index)])


@pytest.mark.parametrize("class_loss", ["softmax", "focal"])
def test_an_unlabelled_class_takes_no_loss(class_loss):
    logits = torch.randn(1, 2, 5, 3 + (class_loss == "softmax"), requires_grad=True)
    outputs = Outputs(logits, torch.rand(1, 2, 5, 4))
    targets = Targets.pad([torch.tensor([], dtype=torch.int64)] * 2, [torch.zeros(0, 4)] * 2)
    unlabelled = torch.tensor([[False, True, False], [False] * 3])
    criterion = SetCriterion(HungarianMatcher(class_loss=class_loss))
    (slopes,) = torch.autograd.grad(
        criterion(outputs, targets, None, 1, unlabelled)["loss_class"], logits
    )
    assert (slopes[0, 0, :, 1] <= 0).all()  # nothing pushes it down
    assert (slopes[0, 1, :, :3] > 0).all()
    if class_loss == "softmax":
        chances = logits[0, 0].softmax(1)
        merged = F.softmax(excused(logits, unlabelled, class_loss)[0, 0], 1)
        torch.testing.assert_close(merged[:, 3], chances[:, 1] + chances[:, 3])
        torch.testing.assert_close(merged[:, [0, 2]], chances[:, [0, 2]])


def test_each_merged_image_knows_its_classes(sets):
    train = read(sets / "old", sets / "new", test=[sets / "test"], labelled="declared").train
    assert (unlabelled_names(train, 0), unlabelled_names(train, 23)) == ({*NEW}, {*OLD})
    assert unlabelled_names(train.subset(np.array([23])), 0) == {*OLD}
    assert not read(sets / "old", sets / "new", test=[sets / "test"]).train.is_partly_labelled


def test_a_declared_class_that_does_not_occur_is_settled_by_a_key(sets, caplog):
    shutil.copytree(sets / "old", "old")
    labels = read_json("old/labels.json")
    labels["categories"].append({"id": 99, "name": "five"})
    write_json(Path("old/labels.json"), labels)
    for rule, wanted in (("declared", {"six"}), ("present", {*NEW})):
        train = read("old", sets / "new", test=[sets / "test"], labelled=rule).train
        assert unlabelled_names(train, 0) == wanted
    assert caplog.text.count("set DATASETS.LABELLED present") == 1


def test_lvis_lists_are_read_and_scored_as_if_the_other_detections_were_not_there(sets):
    shutil.copytree(sets / "test", "lvis")
    labels = read_json("lvis/labels.json")
    ids = [category["id"] for category in labels["categories"]]
    for number, image in enumerate(labels["images"]):
        image["neg_category_ids"] = ids[number % 2 :: 2]
    write_json(Path("lvis/labels.json"), labels)
    truth = read("lvis", test=["lvis"], labelled="declared").test
    rng = np.random.default_rng(0)
    found, allowed = [], []
    for index, image in enumerate(labels["images"]):
        true = truth[index]
        boxes = np.tile(true.boxes, (len(ids), 1)) + rng.normal(size=(len(true) * len(ids), 4))
        classes = np.arange(len(ids)).repeat(len(true))
        found.append(gal_det.Objects(boxes, classes, rng.random(len(boxes))).best_first())
        known = {*image["neg_category_ids"], *(ids[k] for k in true.labels)}
        for each in found[-1]:
            if ids[each.labels[0]] in known:
                (x, y, right, bottom), score = each.boxes[0].tolist(), float(each.scores[0])
                record = {"image_id": image["id"], "category_id": ids[each.labels[0]]}
                allowed.append(record | {"bbox": [x, y, right - x, bottom - y], "score": score})
    coco = COCO("lvis/labels.json")
    peer = COCOeval(coco, coco.loadRes(allowed), "bbox")
    for step in (peer.evaluate, peer.accumulate, peer.summarize):
        step()
    ours = average_precision(truth, Results.of(found))["AP"]
    assert ours == pytest.approx(100 * peer.stats[0])
    assert weighted_ap(truth, match_all(truth, found), np.ones((1, len(truth)))) == pytest.approx(
        ours
    )
    assert average_precision(replace(truth, labelled_for=None), Results.of(found))["AP"] < ours - 1


def test_a_class_with_objects_enough_gets_its_own_threshold(scenes):
    truth = read(scenes, test=[]).train
    truth = replace(truth, labels=np.arange(len(truth.labels)) % 2)
    truth.labels[0] = 2
    found = []
    for true in map(truth.__getitem__, range(len(truth))):
        right = np.where(true.labels == 1, 0.2, 0.9)
        boxes = np.vstack([true.boxes, true.boxes + 500])
        each = gal_det.Objects(boxes, np.tile(true.labels, 2), np.append(right, right / 2))
        found.append(each.best_first())
    best = best_thresholds(truth, found)
    assert best.keys() == {"threshold", "threshold-zero", "threshold-one"}
    assert (best["threshold-zero"], best["threshold-one"]) == pytest.approx((0.675, 0.15))


def test_weights_decide_how_often_a_sample_is_drawn():
    weights = np.array([0.2, 1, 1, 3, 0, 0.8])
    sampler = Sampler(6, 2, 0, weights=weights)
    counts = np.bincount(np.ravel([sampler.epoch(number) for number in range(400)])) / 400
    np.testing.assert_allclose(counts, weights, atol=0.06)


def test_wrong_background_is_drawn_most_and_never_swamps_the_labels(sets):
    splits = read(sets / "old", test=[sets / "test"], background=[str(sets / "nothing")])
    train = splits.train
    assert train.is_background.sum() + splits.test.is_background.sum() == 10
    errors = [0.9] + [0.0] * (train.is_background.sum() - 1)
    weights = sample_weights.sample_weights(train, errors)[train.is_background]
    assert weights[0] > 0.8 * weights.sum()
    assert weights.sum() == pytest.approx(0.5 * 16)


@pytest.fixture(scope="module")
def words(tasks, sets):
    def of(*train):
        data = ["DATASETS.TRAIN", repr([str(sets / name) for name in train])]
        data += ["DATASETS.TEST", sets / "test"]
        return ["train", *map(str, [*tasks["detection"], *SHALLOW, *LOOK, *data])]

    return of


@pytest.fixture(scope="module")
def old(words, tmp_path_factory):
    folder = tmp_path_factory.mktemp("old")
    assert main([*words("old"), "OUTPUT_DIR", str(folder)]) == 0
    settings = {"second_look_weight": 0.0, "threshold": 0.002, "class_thresholds": {"one": 0.4}}
    torch.save(checkpoint(folder) | settings, folder / "start.pth")
    return folder


def test_a_run_on_merged_sets_and_background_resumes_exactly(cli, words, sets, monkeypatch):
    words = [*words("old", "new"), "DATASETS.BACKGROUND", sets / "nothing", "SOLVER.MAX_ITER", 6]
    words += ["INPUT.SPLICE", 0.5]
    assert main([*map(str, words), "OUTPUT_DIR", "whole"]) == 0
    for step in (1, 4):  # at a measurement of the errors, and after one
        with monkeypatch.context() as patch:
            interrupt_at(patch, step)
            cli(*words, "OUTPUT_DIR", "parts", "--resume", status=143)
    cli(*words, "OUTPUT_DIR", "parts", "--resume")
    assert_same_run("whole", "parts")
    assert checkpoint("whole")["training"]["progress"]["probed_at"] == 3

    tested = {image["id"] for image in read_json(sets / "test/labels.json")["images"]}
    assert {each["image_id"] for each in read_json("whole/detections.json")} == tested
    learned = Predictor("whole").backend.learned
    test = read(sets / "old", test=[sets / "test"], background=[str(sets / "nothing")]).test
    assert not learned.among(test).any()
    held = [test.file(index) for index in np.flatnonzero(test.is_background)]
    false = len(Predictor("whole")(held)) / len(held)
    assert read_json("whole/results.json")["false_boxes_per_image"] == false
    page = Path("whole/report.html").read_text()
    assert "Where there is nothing" in page
    assert "is unmeasured" not in page


def test_without_background_the_report_says_so(trained):
    page = (trained("detection") / "report.html").read_text()
    assert "where there is nothing is unmeasured" in page
    assert ">recall<" in page


def test_added_classes_leave_the_old_ones_as_they_were(cli, words, old, sets, monkeypatch):
    start = ["MODEL.WEIGHTS", old / "start.pth"]
    assert "so the new model drops them" in cli(*words("new"), *start, "OUTPUT_DIR", "alone")
    adding = [*words("new"), *start, "--add-classes", "OUTPUT_DIR", "grown"]
    with monkeypatch.context() as patch:
        interrupt_at(patch, 1)
        cli(*adding, status=143)
    assert "drops them" not in cli(*adding, "--resume")
    again = only(sets / "test", None, ["six"], Path("third"), rename="ten")
    keys = {"MODEL.WEIGHTS": "grown/model_final.pth", "SOLVER.MAX_ITER": 1}
    gal_det.train(again, output="twice", overrides=keys, add_classes=True, verbose=False)

    image = next((sets / "test").glob("*.png"))
    models = [Predictor(each) for each in (old / "start.pth", "grown", "twice")]
    assert models[2].class_names == [*OLD, *NEW, "ten"]
    assert len(set(models[2].facts["class_ids"])) == len(models[2].class_names)
    for earlier, later in pairwise(models):
        assert later.thresholds.items() >= earlier.thresholds.items()
        before, after = earlier(image, threshold=0), later(image, threshold=0)
        assert all(is_among(record, after) for record in before if record["score"] > 1e-9)

    cli(*words("new"), "MODEL.WEIGHTS", "twice/model_final.pth", "OUTPUT_DIR", "on")
    assert not any(name.startswith("kept") for name in checkpoint("on")["model"])


def test_new_classes_have_their_own_queries_and_look_in_every_backend(cli, words, old, sets):
    settings = {"second_look_weight": 1.0, "threshold": 0.0, "class_thresholds": {}}
    torch.save(checkpoint(old) | settings, "start.pth")
    keys = ["MODEL.DETR.NUM_OBJECT_QUERIES", 30, "INPUT.RANDOM_FLIP", "horizontal"]
    keys += ["TEST.SECOND_LOOK.MAX_BOXES", 5, "SOLVER.SECOND_LOOK.LR", 0.05]
    cli(*words("new"), *keys, "MODEL.WEIGHTS", "start.pth", "--add-classes", "OUTPUT_DIR", "r")
    torch.save(checkpoint("r") | {"second_look_weight": 0.5}, "grown.pth")
    assert checkpoint("r")["preprocessing"]["second_look"]["mirrors"]
    assert not checkpoint(old)["preprocessing"]["second_look"]["mirrors"]

    for image in sorted((sets / "test").glob("*.png"))[:3]:
        before, after = (Predictor(file).objects(image, 0) for file in ("start.pth", "grown.pth"))
        kept = after[after.labels < len(OLD)]
        assert kept.labels.tolist() == before.labels.tolist()
        assert kept.scores == pytest.approx(before.scores, abs=1e-6)
        assert kept.boxes == pytest.approx(before.boxes, abs=1e-3)
        assert len(after) - len(kept) == 30 * len(NEW)

    cli("export", "grown.pth", "--standalone", "--output", "whole.onnx")
    pixels = np.asarray(Image.open(image).convert("RGB"))
    boxes, scores, labels = InferenceSession("whole.onnx").run(None, {"image": pixels})
    wanted = Predictor("grown.pth").objects(pixels)
    for label in np.unique(wanted.labels[:8]):
        best = wanted.scores[wanted.labels == label][0]
        assert scores[labels == label][0] == pytest.approx(best, rel=0.05)
    assert boxes[0] == pytest.approx(wanted.boxes[0], abs=1.5)


def test_a_grown_model_shares_its_frozen_layers(cli, words, old):
    frozen = ["MODEL.BACKBONE.FREEZE_AT", 5, "SOLVER.MAX_ITER", 1]
    cli(*words("old"), *frozen, "MODEL.WEIGHTS", old / "start.pth", "OUTPUT_DIR", "frozen")
    torch.save(checkpoint("frozen") | {"second_look_weight": 1.0}, "start.pth")
    cli(*words("new"), *frozen, "MODEL.WEIGHTS", "start.pth", "--add-classes", "OUTPUT_DIR", "r")
    tensors = checkpoint("r")["model"]
    name = next(name for name in tensors if name.startswith("backbone") and tensors[name].ndim == 4)
    assert tensors[name].data_ptr() == tensors[f"kept.members.0.{name}"].data_ptr()
    assert checkpoint("r")["kept"]["counts"] == [len(OLD)]


def test_mistakes_are_named(cli, words, tasks, old, sets):
    start = ["MODEL.WEIGHTS", old / "start.pth", "--add-classes"]
    for said, command in {
        "needs a trained detector": [*words("new"), "--add-classes"],
        "finds no object of a class": [*words("old"), *start],
        "with INPUT.FRAME": [*words("new"), *start, "INPUT.FRAME", "64,32"],
        "--add-classes is for detection": ["train", *tasks["classification"], "--add-classes"],
        "nowhere is no folder": [*words("old"), "DATASETS.BACKGROUND", "nowhere"],
        "as DATASETS.BACKGROUND": ["train", "--data", sets / "nothing"],
    }.items():
        assert said in cli(*command, status=2)


def test_with_background_a_false_box_on_an_empty_image_weighs_more():
    outputs = Outputs(torch.randn(1, 1, 5, 3), torch.rand(1, 1, 5, 4))
    targets = Targets.pad([torch.tensor([], dtype=torch.int64)], [torch.zeros(0, 4)])
    usual, strict = (
        SetCriterion(HungarianMatcher(), strict_when_empty=flag)(outputs, targets)["loss_class"]
        for flag in (False, True)
    )
    assert strict == pytest.approx(3 * usual)
