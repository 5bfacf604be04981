import pickle
from pathlib import Path

import numpy as np
import pytest
from support import load, make_cifar, make_folders, make_image, read_json

from gal_det import Predictor
from gal_det.errors import UserError


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("classes", [10, 100])
def test_cifar_in_its_official_layouts(classes, binary):
    images, labels = make_cifar(Path("root/cifar"), classes, binary)
    splits = load("root", "classification")
    np.testing.assert_array_equal(splits.test.items, images)
    assert splits.test.labels.tolist() == labels
    assert splits.train.class_names[-1] == f"name{classes - 1}"
    assert len(splits.train) == len(images) * (5 if classes == 10 else 1)


def test_a_cifar_file_runs_no_code():
    make_cifar(Path("cifar"), 10)
    Path("cifar/test_batch").write_bytes(pickle.dumps({"data": Path("x")}))
    with pytest.raises(UserError, match=r"test_batch.*not only arrays"):
        load("cifar", "classification")


def test_class_folders_are_matched_by_name(cli, tasks):
    make_folders(Path("set"))
    make_image(Path("set/train/aardvark/only here.JPEG"))
    Path("set/train/ant/._0.jpg").write_bytes(b"\0")
    splits = load("set", "classification")
    assert (splits.train.class_names, len(splits.train)) == (["aardvark", "ant", "bee"], 7)
    assert splits.test.with_classes(splits.train.class_names).labels.tolist() == [1, 1, 1, 2, 2, 2]
    assert "aardvark" in cli("check-data", "set")
    cli("train", *tasks["classification"], "--data", "set", "OUTPUT_DIR", "out")
    cli("predict", "out/model_final.pth", "set/val", "--output", "found")
    right = [
        r["category"] == Path(r["file_name"]).parent.name
        for r in read_json("found/predictions.json")
    ]
    assert 100 * np.mean(right) == pytest.approx(read_json("out/results.json")["top1"])


@pytest.mark.parametrize("form", ["float", "channels first", "one-hot", "words"])
def test_array_forms(form):
    images, labels = (
        np.random.default_rng(0).integers(0, 256, (6, 5, 5, 3), np.uint8),
        np.arange(6) % 2,
    )
    x = {"float": images / 255, "channels first": images.transpose(0, 3, 1, 2)}.get(form, images)
    y = {"one-hot": np.eye(2)[labels], "words": np.array(["a", "b"])[labels]}.get(form, labels)
    np.savez("a.npz", x_train=x, y_train=y, x_test=x, y_test=y)
    data = load("a.npz", "classification").test
    np.testing.assert_array_equal(data.items, images)
    np.testing.assert_array_equal(data.labels, labels)


@pytest.mark.parametrize(
    ("arrays", "said"),
    [
        ({"a": [1]}, "needs train_images"),
        ({"images": np.zeros((2, 4, 4)), "labels": [0]}, "2 images have labels"),
        ({"images": -np.ones((2, 4, 4)), "labels": [0, 1]}, "0..255"),
        ({"images": np.array([None]), "labels": [0]}, "Cannot read"),
    ],
)
def test_wrong_arrays(arrays, said):
    np.savez("a.npz", **arrays)
    with pytest.raises(UserError, match=said):
        load("a.npz", "classification")


def test_the_demo_learns_and_its_figures_agree_with_its_predictions(cli):
    cli(
        "train",
        "--config-file",
        "classification/demo.yaml",
        "SOLVER.EPOCHS",
        3,
        "OUTPUT_DIR",
        "out",
    )
    test, results = load("digits", "classification").test, read_json("out/results.json")
    found = Predictor("out/model_final.pth")(list(test.items))
    truth = [test.class_names[label] for label in test.labels]
    assert results["top1"] > 90
    assert results["top5"] == pytest.approx(
        100 * np.mean([t in r["top5"] for t, r in zip(truth, found, strict=True)])
    )
    counts = np.array(read_json("out/confusion_matrix.json")["counts"])
    assert counts.sum(axis=0).tolist() == np.bincount([r["category_id"] for r in found]).tolist()
    assert 100 * counts.trace() / counts.sum() == pytest.approx(results["top1"])
