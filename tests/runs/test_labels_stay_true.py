"""What the plan shows a model never changes a label, or hides what tells it."""

from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import sided
from cropping import training_crops
from PIL import Image
from support import checkpoint, load

from gal_det import Predictor
from gal_det.adapters.task import build_adapter, task_named
from gal_det.config.written import load_config
from gal_det.evaluation.error_analysis import findings_for

QUICK = ["PLAN.START", "scratch", "SOLVER.MAX_ITER", 1, "SOLVER.AMP.ENABLED", False]
SHAPES = ["to the left", "to the right", "upwards", "diamond", "cross"]


@pytest.fixture
def signs():
    return sided.write_set(Path("signs"), [f"k{k}" for k in range(5)], sided.anywhere(SHAPES), 90)


def planned_feed(data):
    cfg = load_config("out/config.yaml")
    adapter = build_adapter(cfg, task_named(cfg.TASK).learn_facts(cfg, data))
    return adapter, adapter.dataset(data, training=True)


def points_left(pixels):
    """An arrow's head is wider than its shaft."""
    widths = (pixels.float().mean(0) > 110).sum(0)
    half = len(widths) // 2
    return bool(widths[half // 2 : half - 1].sum() > widths[half + 1 : half + half // 2].sum())


@pytest.mark.no_curves
def test_only_images_without_a_twin_are_mirrored(cli, signs):
    cli("train", "--data", signs, *QUICK, "MODEL.SECOND_LOOK.NETWORK", "tiny", "OUTPUT_DIR", "out")
    stored = checkpoint("out")
    assert stored["config"]["INPUT"]["UNMIRRORED"] == ["k0", "k1"]
    assert not stored["preprocessing"]["second_look"]["mirrors"]
    data = load(signs).train
    adapter, dataset = planned_feed(data)
    mirrored = {True: [], False: []}
    arrows = []
    for index in range(len(data)):
        (original,) = dataset.load([index], [index]).targets.originals
        mirrored[bool(data[index].labels.min() < 2)].append(original.origin.matrix[0, 0] < 0)
        crops, targets, *_ = training_crops(original, data[index][:0], 4, adapter.augmentation)
        for crop, box, label in zip(crops[: targets.fitted], *targets[:2], strict=False):
            left, right = (64 * (box[0] + side * box[2] / 2).clamp(0, 1) for side in (-1, 1))
            arrows.append((int(label), points_left(crop[..., int(left) : int(right)])))
    assert not any(mirrored[True])
    assert any(mirrored[False])
    assert np.mean([is_left == (label == 0) for label, is_left in arrows if label < 2]) > 0.9


def test_the_report_names_confused_mirror_images(signs):
    truth = load(signs).train
    found = []
    for index in range(len(truth)):
        own = truth[index]
        labels = np.where(own.labels < 2, 1 - own.labels, own.labels) if index % 2 else own.labels
        found.append(type(own)(own.boxes, labels, np.ones(len(own)), truth.class_names))
    results = {"AP": 50.0, "AP50": 50.0, "AP-k0": 25.0, "AP-k1": 25.0, "AP-k2": 100.0}
    findings = findings_for(truth, found, results, 0.5)
    swapped = sum(int((truth[index].labels < 2).sum()) for index in range(1, len(truth), 2))
    assert findings.sections[0].table.rows == [
        ["k0 and k1", "mirror images", str(swapped), str((truth.labels < 2).sum())]
    ]
    assert "mirror images: k0 and k1" in findings.advice[0]


def test_a_planned_classifier_sees_the_sides_of_a_wide_picture(cli):
    rng = np.random.default_rng(0)
    for index in range(60):
        pixels = rng.integers(0, 90, (18, 32, 3), np.uint8)
        pixels[3:15, [0, 1, 2, 3] if index % 4 == 1 else [-4, -3, -2, -1]] += 160 * np.uint8(
            index % 2
        )
        path = Path("wide", ["plain", "patched"][index % 2], f"{rng.integers(16**8):x}.png")
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(path)
    cli("train", "--data", "wide", *QUICK, "SOLVER.MAX_ITER", 40, "OUTPUT_DIR", "out")
    assert checkpoint("out")["training"]["progress"]["results"]["top1"] == 100
    assert Predictor("out")(path)[0]["category"] == "patched"
    cli("export", "out", "--standalone", "--output", "whole.onnx")
    (scores,) = onnxruntime.InferenceSession("whole.onnx").run(None, {"image": pixels})
    assert checkpoint("out")["class_names"][scores.argmax()] == "patched"
