"""A per-object head needs its two halves and their listing, and nothing else.

This one learns a point of each object: the one that lies a quarter of the way across its box.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch.nn.functional as F
from growing import SHALLOW
from PIL import Image
from support import checkpoint, is_among, read_json
from torch import nn

from gal_det import Predictor
from gal_det.adapters.detection.roi_heads import HEAD_TRAININGS
from gal_det.adapters.detection.roi_heads.head import HeadTraining
from gal_det.engine.folder import read_metrics
from gal_det.evaluation.results import Evaluation
from gal_det.pipeline.heads import HEADS
from gal_det.pipeline.heads.head import ObjectHead
from gal_det.reporting.pages import PageTable, Section
from gal_det.structures.geometry import sides


@dataclass(frozen=True)
class Point:
    place: np.ndarray

    def moved(self, affine):
        return Point(affine.of_points(self.place))

    def record(self):
        return {"point": self.place.tolist()}

    def strokes(self):
        return [self.place[None]]


class PointPredictor(ObjectHead):
    name, field, classes = "point", "points", [Point]

    def decode(self, output, windows):
        return {"points": windows[:, :2] + output * sides(windows)}

    def rescaled(self, arrays, scale):
        return {"points": arrays["points"] * scale}

    def shapes(self, arrays, labels):
        return list(map(Point, arrays["points"]))


class PointNetwork(nn.Linear):
    def forward(self, pixels, early, x, labels):
        return super().forward(x.mean(dim=(2, 3))) * 0.01 + 1 / 3


class PointTraining(HeadTraining):
    predictor, module, key = PointPredictor, "point", "MODEL.SECOND_LOOK.ENABLED"

    def build(self, width, early, classes):
        return PointNetwork(width, 2)

    def targets(self, proposals):
        points = np.full((len(proposals.labels), 2), 1 / 3, np.float32)
        for row, shown in proposals.shown_objects(0.5):
            points[row] = (shown.boxes[0, :2] + sides(shown.boxes[0]) / 4) / proposals.size
        return [points]

    def loss(self, output, targets, count):
        return F.l1_loss(output, targets[0], reduction="sum") / count

    def deployed(self, output):
        return output

    def evaluate(self, truth, found, limit):
        points = sum(point is not None for each in found for point in each.extras["points"])
        return Evaluation({"points": points}, None, f"{points} points")

    def section(self, truth, shown, results):
        return Section("Points", table=PageTable(["points"], [[str(results["points"])]]))


@pytest.fixture(autouse=True)
def _listed():
    HEADS.append(PointPredictor)
    HEAD_TRAININGS.append(PointTraining())
    yield
    HEADS.pop()
    HEAD_TRAININGS.pop()


def train(cli, tasks, *more):
    keys = "MODEL.SECOND_LOOK.ENABLED True SOLVER.SECOND_LOOK.CROPS 2 TEST.DETECTIONS_PER_IMAGE 3"
    keys += " TEST.SECOND_LOOK.PASSES 0 SOLVER.MAX_ITER 2 OUTPUT_DIR run"
    cli("train", *tasks["detection"], *SHALLOW, *keys.split(), *more)
    assert read_json("run/results.json")["points"] == len(read_json("run/detections.json")) > 0


def assert_points_lie_in_their_boxes(records):
    assert records
    for record in records:
        corner, size = np.reshape(record["bbox"], (2, 2))
        assert record["point"] == pytest.approx(corner + size / 4, abs=0.05 * size.max() + 0.5)


@pytest.mark.no_curves
def test_it_goes_through_tiles_and_folds(cli, tasks, scenes):
    train(cli, tasks, "INPUT.TILE.SIZE", 64, "INPUT.TILE.OVERLAP", 16, "--folds", 2)
    assert_points_lie_in_their_boxes(read_json("run/detections.json"))
    assert_points_lie_in_their_boxes(Predictor("run")(scenes / "test/00001.png", 0))


def test_it_is_trained_reported_and_exported(cli, tasks, scenes):
    train(cli, tasks)
    assert read_metrics(Path("run"))[0]["loss_point"] > 0
    assert checkpoint("run")["model"]["second_look.point.weight"].shape == (2, 48)
    assert "Points</h2>" in Path("run/report.html").read_text()
    image = Image.open(scenes / "test/00001.png").convert("RGB").resize((1500, 1300))
    records = Predictor("run")(image, 0)
    assert_points_lie_in_their_boxes(records)
    cli("export", "run", "--output", "model.onnx")
    assert is_among(records[0], Predictor("model.onnx")(image, 0))
    session = onnxruntime.InferenceSession("model.onnx")
    (points,) = session.run(["points"], {"image": np.asarray(image)})
    assert pytest.approx(records[0]["point"], abs=3) in points.tolist()
