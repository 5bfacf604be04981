import json
import logging

import numpy as np
import onnx
import onnxruntime
import pytest
from PIL import Image
from support import assert_onnx_needs_no_torch, assert_onnx_predicts_the_same, houses

from gal_det import Predictor

pytestmark = pytest.mark.no_curves


def export(cli, folder, inputs):
    cli("export", folder / "model_final.pth", "--output", "model.onnx")
    assert not [w.name for w in onnx.load("model.onnx").graph.initializer if "head." in w.name]
    assert_onnx_predicts_the_same(folder / "model_final.pth", "model.onnx", inputs)
    return onnxruntime.InferenceSession("model.onnx"), Predictor(folder / "model_final.pth")


def test_detection(cli, tasks, scenes, tmp_path):
    """The fast variant is exported with its second look, in runs/test_second_look.py."""
    keys = "MODEL.DETR.PROPOSALS False MODEL.DETR.CLASS_LOSS softmax MODEL.BACKBONE.NAME resnet18"
    keys += " MODEL.DETR.DEC_LAYERS 1"
    cli("train", *tasks["detection"], *keys.split(), "OUTPUT_DIR", "run")
    session, predictor = export(cli, tmp_path / "run", scenes / "test/00002.png")
    image = np.array(Image.open(scenes / "test/00001.png").resize((130, 96)))
    scores, labels, boxes = session.run(
        None, {"images": np.stack([image] * 5).transpose(0, 3, 1, 2).astype(np.float32)}
    )
    assert_onnx_needs_no_torch("run/model_final.pth", "model.onnx", scenes / "test/00002.png")
    best = predictor(image, threshold=0)[0]
    x, y, width, height = best["bbox"]
    assert scores[4, 0] == pytest.approx(best["score"], abs=1e-5)
    assert (
        json.loads(session.get_modelmeta().custom_metadata_map["class_names"])[labels[4, 0]]
        == best["category"]
    )
    assert boxes[4, 0].clip(0, [130, 96] * 2) == pytest.approx(
        [x, y, x + width, y + height], abs=0.01
    )


def test_classification(cli, trained, scenes):
    session, predictor = export(cli, trained("classification"), scenes / "test")
    checkpoint = trained("classification") / "model_final.pth"
    assert_onnx_needs_no_torch(checkpoint, "model.onnx", scenes / "test/00001.png")
    images = np.random.default_rng(0).integers(0, 255, (7, 8, 8, 3), np.uint8)
    (scores,) = session.run(None, {"images": images.transpose(0, 3, 1, 2).astype(np.float32)})
    assert scores.max(axis=1) == pytest.approx(
        [r["score"] for r in predictor(list(images))], abs=1e-5
    )
    assert session.run(None, {"images": np.zeros((1, 3, 21, 50), np.float32)})[0].shape == (1, 3)


def test_regression(cli, trained, tasks, caplog):
    session, predictor = export(cli, trained("regression"), houses(3))
    checkpoint = trained("regression") / "model_final.pth"
    assert_onnx_needs_no_torch(checkpoint, "model.onnx", tasks["regression"][3])
    logging.getLogger("gal_det").propagate = True
    Predictor("model.onnx", "no-such.yaml", device="cuda")
    assert "no-such.yaml is not read" in caplog.text
    assert "runs on the CPU" in caplog.text
    frame = houses(12)
    raw = frame.assign(town=frame.town.map({"Bad Ems": 0, "Bonn": 1, "Köln": 2})).drop(
        columns="price"
    )
    (values,) = session.run(None, {"features": raw.to_numpy(np.float32)})
    assert values[:, 0] == pytest.approx([r["price"] for r in predictor(frame)], rel=1e-5)
