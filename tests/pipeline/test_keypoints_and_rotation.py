"""The heads for keypoints and for rotated boxes."""

import csv
import math
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from growing import SHALLOW
from PIL import Image
from posed import rectangle, write_arrows
from support import checkpoint, is_among, read_json, write_json

from detr.keypoints import keypoint_loss, located
from gal_det import Objects, Predictor
from gal_det.evaluation.rotated import polygon_ious
from gal_det.pipeline.box_refiner import BoxRefiner
from gal_det.pipeline.crops import windows_around
from gal_det.pipeline.heads.rotated import AXES, RotatedBoxPredictor, directions
from gal_det.pipeline.nms import nms
from gal_det.pipeline.pipeline import ImageDetections, Pipeline
from gal_det.pipeline.preprocessing import Preprocessing

SMALL = """MODEL.KEYPOINT_ON True MODEL.KEYPOINT_SIZE 96 SOLVER.KEYPOINT_CROPS 1
MODEL.ROTATED_ON True SOLVER.MAX_ITER 2 SOLVER.IMS_PER_BATCH 2
SOLVER.SECOND_LOOK.CROPS 3 INPUT.FRAME 96,64 TEST.DETECTIONS_PER_IMAGE 4 DATASETS.SET_ASIDE False
SOLVER.SECOND_LOOK.LR 0.03 OUTPUT_DIR run"""


def boxes_around(corners):
    return np.hstack([corners.min(axis=1), corners.max(axis=1)])


def reaches_of(corners):
    windows = windows_around(boxes_around(corners))[:, None]
    shares = (corners - windows[..., :2]) / (windows[..., 2:] - windows[..., :2]) - 0.5
    return (shares @ directions(2 * AXES, 2 * math.pi, corners).T).max(axis=1)


def test_true_reaches_give_the_box_back_for_squares_and_at_the_seam():
    kinds = [(length, degrees) for length in (10, 80) for degrees in (0, 1, 30, 45, 89.6, 90, -90)]
    corners = np.array([rectangle((50, 60), length, 10, degrees) for length, degrees in kinds])
    windows = windows_around(boxes_around(corners))
    found = RotatedBoxPredictor(64).decode(reaches_of(corners), windows)["corners"]
    assert polygon_ious(found, corners).diagonal().min() > 0.98


def test_long_neighbours_both_survive_and_a_duplicate_sinks():
    centres = (60, 60), (66, 54), (60.2, 60)
    corners = np.array([rectangle(centre, 100, 6, 45) for centre in centres])
    found = Objects(boxes_around(corners), np.zeros(3, int), np.array([0.9, 0.8, 0.7]), ["bar"])
    networks = {
        "second_look": lambda crops: [np.tile([1, 1, 5, 5], (3, 1)) / 6, np.full((3, 1), 0.8)],
        "rotated": lambda crops, labels: [reaches_of(corners)],
    }
    refiner, heads = BoxRefiner(64, 1, 0.1, 100), (RotatedBoxPredictor(64),)
    how = Preprocessing((), (), (0, 0), refiner=refiner, heads=heads)
    facts = {"preprocessing": how.facts, "class_names": ["bar"], "second_look_weight": 1.0}
    image = Image.new("RGB", (128, 128))
    objects = Pipeline(facts, networks).finish([ImageDetections(image, found)])[0].objects
    assert objects.scores[1] == pytest.approx(0.8)
    assert objects.scores[2] < 0.1
    assert len(nms(objects, 0.5)) == 2


def test_the_loss_teaches_labelled_points_to_a_fraction_of_a_cell_and_no_others():
    votes = torch.zeros(1, 2, 3, 8, 8, requires_grad=True)
    points, is_labelled = torch.tensor([[[0.3, 0.81], [0.5, 0.5]]]), torch.tensor([[1.0, 0]])
    optimizer = torch.optim.Adam([votes], 0.05)
    for _ in range(200):
        optimizer.zero_grad()
        keypoint_loss(votes, points, is_labelled, 1).backward()
        optimizer.step()
    taught, untaught = located(votes)[0].detach()
    assert taught[:2] == pytest.approx(points[0, 0], abs=0.005)
    assert taught[2] > 0.7 > 0.3 > untaught[2]
    assert not votes[0, 1].any()


def train(cli, tasks, *more, **options):
    data = ["DATASETS.TRAIN", write_arrows(Path("set")), "DATASETS.TEST", "set"]
    return cli("train", *tasks["detection"], *SHALLOW, *SMALL.split(), *data, *more, **options)


def test_both_are_reported_predicted_scored_prelabelled_and_exported(cli, tasks):
    train(cli, tasks, "TEST.SECOND_LOOK.PASSES", 0)
    page = Path("run/report.html").read_text()
    assert "Keypoints</h2>" in page
    assert "Rotated boxes</h2>" in page
    cli("predict", "run", "set", "--threshold", 0, "--labels", "cvat", "--output", "out")
    records = read_json("out/predictions.json")
    row = next(csv.DictReader(Path("out/predictions.csv").read_text("utf-8-sig").splitlines()))
    assert [float(row[f"left_wing_{x}"]) for x in ("x", "y", "score")] == records[0]["keypoints"][
        3:6
    ]
    assert float(row["degrees"]) == records[0]["rotated_box"][4]
    assert Path("out/labels/train.xml").read_text().count("<skeleton") == len(records)
    cli("evaluate", "set/labels.json", "out/predictions.json", "--output", "again")
    again, results = read_json("again/results.json"), read_json("run/results.json")
    for key in ("keypoint_AP", "keypoint_error", "rotated_AP", "rotated_AP_gaussian"):
        assert again[key] == pytest.approx(results[key], abs=0.01)

    cli("export", "run", "--output", "model.onnx")
    pixels = np.array(Image.open("set/0.png"))
    ours = Predictor("run")(pixels, 0)
    assert is_among(ours[0], Predictor("model.onnx")(pixels, 0))
    session = onnxruntime.InferenceSession("model.onnx")
    scores, points, corners = session.run(["scores", "keypoints", "corners"], {"image": pixels})
    assert scores == pytest.approx([record["score"] for record in ours], abs=2e-3)
    assert points[0].ravel() == pytest.approx(ours[0]["keypoints"], abs=0.5)
    assert corners[0] == pytest.approx(np.array(ours[0]["corners"]), abs=0.5)

    labels = read_json("set/labels.json")
    labels["annotations"][0]["keypoints"][0] += 5
    write_json("set/labels.json", labels)
    assert "have changed" in cli("train", "--resume", "OUTPUT_DIR", "run", status=2)


@pytest.mark.no_curves
def test_both_go_through_tiles_and_folds_and_resume_exactly(cli, tasks):
    tiles = "INPUT.TILE.SIZE", 64, "INPUT.TILE.OVERLAP", 16, "TEST.SECOND_LOOK.MAX_BOXES", 2
    train(cli, tasks, *tiles, "--folds", 2, "SOLVER.CHECKPOINT_PERIOD", 1)
    assert read_json("run/results.json").keys() >= {"keypoint_AP", "rotated_AP"}
    whole = checkpoint("run")["model"]
    for name in ("final", "best"):
        Path(f"run/model_{name}.pth").unlink()
    cli("train", "--resume", "OUTPUT_DIR", "run")
    assert all(map(torch.equal, whole.values(), checkpoint("run")["model"].values()))
    adding = "--add-classes", "MODEL.WEIGHTS", "run/model_final.pth", "OUTPUT_DIR", "more"
    assert "does not go with MODEL.KEYPOINT_ON" in train(cli, tasks, *adding, status=2)


def test_the_plan_follows_the_labels(cli, tasks, hub):
    said = cli("check-data", write_arrows(Path("set")))
    assert "the labels are turned rectangles" in said
    assert "masks" not in said
    assert "100% of the objects have some" in said
    assert "no flips" not in said
    Path("set/labels.json").write_text(Path("set/labels.json").read_text().replace("left_", "a_"))
    assert "not known which keypoints swap" in cli("check-data", "set")
    assert "needs keypoints" in cli(
        "train", *tasks["detection"], "MODEL.KEYPOINT_ON", True, status=2
    )
