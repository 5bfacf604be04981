"""Tiles, and the threshold that is chosen after training."""

import json
import random

import numpy as np
import onnx
import pytest
import torch
from blobs import blobs, scattered
from PIL import Image
from sklearn.metrics import f1_score
from support import assert_onnx_needs_no_torch, checkpoint, load, read_json
from torchvision.ops import box_iou

from gal_det import Objects, Predictor
from gal_det.adapters.detection.augment import Augmentation, Scene
from gal_det.adapters.pixels import resize_with_torch
from gal_det.evaluation.thresholds import best_thresholds
from gal_det.pipeline.resizing import resize_with_pillow
from gal_det.pipeline.tiles import Tiling

pytestmark = pytest.mark.no_curves


def perfect_detector(tiles):
    assert len(tiles) <= 8
    each = [blobs(torch.from_numpy(tile).permute(2, 0, 1)) for tile in tiles]
    return [Objects(own, np.zeros(len(own), int), np.full(len(own), 0.9)) for own in each]


@pytest.mark.parametrize(
    ("size", "sides", "scale", "least"),
    [
        ((900, 700), [14] * 400, 1.0, 150),  # many, often cut by an edge
        ((700, 500), [300, 150, 90, 60, 60, *[20] * 60], 1.0, 20),  # larger than overlap and tile
        ((1000, 90), [200, *[40] * 30], 0.5, 5),  # lower than a tile
        ((50, 40), [12] * 5, 2.0, 1),
    ],
)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("resize", [resize_with_torch, resize_with_pillow])
def test_each_object_comes_out_once_and_whole(size, sides, scale, least, seed, resize):
    image = scattered(size, sides, seed)
    truth = blobs(image)
    picture = Image.fromarray(image.permute(1, 2, 0).numpy())
    found = Tiling(128, 32, scale).objects_in(picture, perfect_detector, (0, 0, 0), resize)
    assert len(found) == len(truth) >= least
    gaps = np.abs(truth[:, None] - found.boxes).max(axis=2)
    assert gaps.min(axis=1).max() <= 1 / scale + 1e-6


@pytest.mark.parametrize("sides", [[], [200, 14, 14, 30]])
def test_a_coarse_pass_spares_the_empty_tiles_and_changes_no_object(sides):
    picture = Image.fromarray(scattered((1200, 900), sides, 0).permute(1, 2, 0).numpy())

    def search(screening):
        counts = []

        def detector(tiles):
            counts.append(len(tiles))
            return perfect_detector(tiles)

        tiling = Tiling(128, 32, screening=screening)
        return tiling.objects_in(picture, detector, (0, 0, 0), resize_with_pillow), sum(counts)

    (everywhere, all_tiles), (screened, some_tiles) = search(0), search(0.05)
    assert len(screened) == len(sides)
    np.testing.assert_array_equal(screened.boxes, everywhere.boxes)
    assert some_tiles < 0.5 * all_tiles


def test_a_training_tiles_boxes_lie_on_its_objects():
    image = scattered((600, 400), [30] * 40, 0)
    scene = Scene(image, Objects(blobs(image), np.zeros(len(blobs(image)), int)))
    augment = Augmentation(
        (), 0, "both", zoom=(0.8, 1.3), tiling=Tiling(128, 32, 0.8), transpose=True
    )
    seen = 0
    for seed in range(20):
        tile, objects = augment.apply(scene, random.Random(seed))
        own = objects.boxes
        assert tile.shape == (3, 128, 128)
        assert all(np.abs(blobs(tile) - box).max(axis=1).min() <= 1 for box in own)
        seen += len(own)
    assert seen > 30


def test_users_of_a_tiled_model_see_whole_images(cli, tasks, scenes):
    tiles = ["INPUT.TILE.SIZE", 64, "INPUT.TILE.OVERLAP", 16, "DATALOADER.REPEATS", 2]
    cli("train", *tasks["detection"], *tiles, "OUTPUT_DIR", "out")
    predictor = Predictor("out/model_final.pth")
    scored = [r["bbox"] for r in read_json("out/detections.json") if r["image_id"] == 1]
    found = [r["bbox"] for r in predictor(scenes / "test/00001.png", threshold=0)]
    np.testing.assert_allclose(found[: len(scored)], scored, atol=1e-3)

    large = np.array([r["bbox"] for r in predictor(Image.new("RGB", (500, 300)), threshold=0)])
    assert len(large) > 100
    assert (large[:, :2] + large[:, 2:]).max(axis=0) == pytest.approx([500, 300], rel=0.05)
    cli("export", "out/model_final.pth", "--output", "model.onnx")
    assert_onnx_needs_no_torch("out/model_final.pth", "model.onnx", scenes / "test/00001.png")
    about = {entry.key: json.loads(entry.value) for entry in onnx.load("model.onnx").metadata_props}
    assert about["preprocessing"]["tiling"] == {"size": 64, "overlap": 16, "scale": 1, "shorter": 0}


def test_the_threshold_has_the_best_f1(scenes):
    truth, rng = load(scenes).train, np.random.default_rng(0)
    predictions, scores, is_object = [], [], []
    for index in range(len(truth)):
        corners, labels = truth[index].boxes, truth[index].labels
        boxes = np.vstack([corners, [[0, 0, 3, 3]] * 3])
        own = np.concatenate([rng.uniform(0.2, 1, len(labels)), rng.uniform(0, 0.6, 3)])
        assert box_iou(torch.tensor(corners), torch.tensor(boxes[-1:])).max() < 0.5
        order = np.argsort(-own)
        predictions.append(Objects(boxes, np.append(labels, [0] * 3), own)[order])
        scores += own.tolist()
        is_object += [True] * len(labels) + [False] * 3
    best = max(f1_score(is_object, np.array(scores) >= cut) for cut in scores)
    chosen = best_thresholds(truth, predictions)["threshold"]
    assert f1_score(is_object, np.array(scores) >= chosen) == pytest.approx(best)
    assert best_thresholds(truth, [found[:0] for found in predictions]) == {}


def test_the_threshold_is_stored_and_used_but_never_chosen_on_the_test_split(cli, tasks, scenes):
    words = ["train", *tasks["detection"], "SOLVER.MAX_ITER", 30]
    cli(*words, "OUTPUT_DIR", "out")
    cli(*words, "DATASETS.TEST", f"{scenes}#train", "TEST.EVAL_PERIOD", 15, "OUTPUT_DIR", "other")
    saved = checkpoint("out")
    assert saved["threshold"] == checkpoint("other")["threshold"] != 0.3
    predictor = Predictor("out/model_final.pth")
    everything = predictor(scenes / "train", threshold=0)
    shown = [record for record in everything if record["score"] >= saved["threshold"]]
    assert 0 < len(shown) < len(everything)
    cli("predict", "out/model_final.pth", scenes / "train", "--output", "found")
    assert read_json("found/predictions.json") == predictor(scenes / "train") == shown
    del saved["threshold"]
    torch.save(saved, "old.pth")
    assert Predictor("old.pth").threshold == 0.3
