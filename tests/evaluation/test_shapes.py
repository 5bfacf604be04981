"""The scores of keypoints and rotated boxes."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from posed import rectangle, write_arrows
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval
from scipy.stats import multivariate_normal
from support import read_json, write_json

from gal_det.data.formats.coco import read_coco
from gal_det.data.problems import Problems, ReadOptions
from gal_det.evaluation.keypoints import point_errors
from gal_det.evaluation.rotated import gaussian_ious, polygon_ious
from gal_det.structures.rotated import RotatedBox, as_numbers, sampled_ious


def people(rng):
    notes, found = [], []
    for image in range(1, 13):
        for _ in range(rng.integers(4)):
            box = np.append(rng.uniform(0, 200, 2), rng.uniform(40, 120, 2))
            points = box[:2] + rng.random((17, 2)) * box[2:]
            seen = rng.integers(3, size=17) * (rng.random() > 0.2)
            note = {"id": len(notes) + 1, "image_id": image, "category_id": 1, "bbox": box.tolist()}
            note |= {
                "area": box[2:].prod() * rng.uniform(0.3, 0.7),
                "iscrowd": int(rng.random() < 0.1),
            }
            rows = np.column_stack([points * np.sign(seen)[:, None], seen])
            notes.append(
                note | {"keypoints": rows.ravel().tolist(), "num_keypoints": int((seen > 0).sum())}
            )
            for _ in range(rng.integers(12)):
                guess = np.column_stack([rng.normal(points, rng.uniform(1, 9)), np.ones(17)])
                record = {"image_id": image, "category_id": 1, "score": rng.random()}
                found.append(record | {"keypoints": guess.ravel().tolist()})
    images = [{"id": k, "file_name": f"{k}.jpg", "width": 400, "height": 400} for k in range(1, 13)]
    category = {"id": 1, "name": "person", "keypoints": [f"p{k}" for k in range(17)]}
    return {"info": {}, "images": images, "annotations": notes, "categories": [category]}, found


@pytest.mark.parametrize("seed", range(4))
def test_keypoint_ap_is_pycocotools(cli, seed):
    truth, found = people(np.random.default_rng(seed))
    write_json("truth.json", truth)
    write_json("found.json", found)
    cli("evaluate", "truth.json", "found.json", "--output", "out")
    labels = COCO("truth.json")
    peer = COCOeval(labels, labels.loadRes("found.json"), "keypoints")
    for step in (peer.evaluate, peer.accumulate, peer.summarize):
        step()
    ours = read_json("out/results.json")
    assert peer.stats[0] > 0.05
    assert [ours[f"keypoint_AP{x}"] for x in ("", 50, 75)] == pytest.approx(100 * peer.stats[:3])


def test_other_sets_take_ultralytics_sigma_and_area(cli):
    labels = read_json(write_arrows(Path("set")) / "labels.json")
    found = []
    for note in labels["annotations"]:
        # OKS = exp(-d² / (8 σ² area)) = 0.72 passes five of the ten thresholds.
        shift = np.sqrt(-np.log(0.72) * 8 / 3**2 * 0.53 * np.prod(note["bbox"][2:]))
        points = np.reshape(note["keypoints"], (3, 3)) + np.array([shift, 0, 0])
        corners = np.reshape(note["segmentation"], (4, 2))
        thinner = np.multiply(as_numbers(corners), [1, 1, 1, 0.83, 1]).tolist()
        record = {key: note[key] for key in ("image_id", "category_id", "bbox")}
        found.append(
            record | {"score": 1, "keypoints": points.ravel().tolist(), "rotated_box": thinner}
        )
    write_json("found.json", found)
    cli("evaluate", "set/labels.json", "found.json", "--output", "out")
    results = read_json("out/results.json")
    assert results["keypoint_AP"] == results["keypoint_AP_ultralytics"] == pytest.approx(50)
    assert 15 < results["keypoint_error"] < 20
    assert results["rotated_AP"] == pytest.approx(70)
    assert results["rotated_AP_gaussian"] > 70


def test_ious_against_geometry():
    square, diamond = (rectangle((0, 0), 2, 2, degrees)[None] for degrees in (0, 45))
    assert polygon_ious(square, diamond) == pytest.approx(2**-0.5)  # they share an octagon
    assert gaussian_ious(square, diamond) == pytest.approx(1, abs=1e-3)
    rng = np.random.default_rng(0)
    numbers = rng.uniform([0, 0, 20, 5, -90], [15, 15, 40, 20, 90], (30, 5))
    boxes = np.array([RotatedBox.of_numbers(row).corners for row in numbers])
    np.testing.assert_allclose([*map(as_numbers, boxes)], numbers, atol=1e-3)
    assert np.abs(sampled_ious(boxes, boxes) - polygon_ious(boxes, boxes)).max() < 0.05

    grid = np.stack(np.meshgrid(*[np.arange(-60, 80, 0.5)] * 2), axis=2)
    inside = rng.random((200_000, 2))
    densities = []
    for a, b, _, d in boxes[:2]:
        points = a + inside @ [b - a, d - a]
        densities.append(multivariate_normal(points.mean(axis=0), np.cov(points.T)).pdf(grid))
    hellinger = np.sqrt(1 - np.sqrt(densities[0] * densities[1]).sum() * 0.25)
    assert gaussian_ious(boxes[:1], boxes[1:2]) == pytest.approx(1 - hellinger, abs=0.005)


def test_swapped_points_are_named():
    truth = read_coco(write_arrows(Path("set"), 1) / "labels.json", ReadOptions(), Problems())
    first, second = truth[0].shapes("keypoints")
    found = truth[0].with_shapes(
        "keypoints", [replace(first, points=first.points[[0, 2, 1]]), second]
    )
    errors = point_errors(truth, [found])
    assert [each.swapped_with for each in errors] == [None, "right_wing", "left_wing", *[None] * 3]
    assert [each.pixels for each in errors] == pytest.approx([0, 18, 18, 0, 0, 0], abs=0.02)
