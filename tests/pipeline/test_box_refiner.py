"""Crops, and how a second look's opinion joins the detector's."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from blobs import blobs, scattered
from PIL import Image
from torchvision.ops import roi_align

from gal_det import Objects
from gal_det.pipeline.batching import ON_CPU, ON_GPU
from gal_det.pipeline.box_refiner import BoxRefiner, RefinerOutput
from gal_det.pipeline.crops import PillowCrops
from gal_det.pipeline.heads.mask import MaskPredictor
from gal_det.pipeline.networks import in_parts
from gal_det.pipeline.pipeline import ImageDetections, Pipeline
from gal_det.pipeline.preprocessing import Preprocessing
from gal_det.pipeline.tiles import Tiling
from gal_det.structures.geometry import ious

HOW = BoxRefiner(size=64, passes=2, min_score=0.1, max_boxes=100)


def crops(images, windows, size):
    return PillowCrops(images).crops(windows, size).transpose(0, 2, 3, 1)


def finished(detections, look, refiner=HOW, limits=ON_CPU, mask=None):
    heads = (MaskPredictor(64),) if mask else ()
    how = Preprocessing((), (), (0, 0), refiner=refiner, heads=heads, boxes_from_masks=True)
    facts = {"preprocessing": how.facts, "class_names": ["blob"], "second_look_weight": 1.0}
    return Pipeline(facts, {"second_look": look, "mask": mask}, limits=limits).finish(detections)


def perfect_look(pixels):
    """Give each crop's most central blob, with a score of 0.9, or 0.01 if it has none."""
    assert len(pixels) <= 32
    boxes, scores = [], []
    for crop in pixels:
        own = blobs(torch.from_numpy(crop)) / 64
        overlaps = ious(np.array([[0.2, 0.2, 0.8, 0.8]]), own)[0]
        boxes.append(own[overlaps.argmax()] if len(own) else [0.2, 0.2, 0.8, 0.8])
        scores.append([0.9 if len(own) else 0.01])
    return [np.array(boxes), np.array(scores)]


def detected(boxes, scores):
    return Objects(np.array(boxes, float), np.zeros(len(boxes), int), np.array(scores), ["blob"])


def test_crops_are_those_of_roi_align_and_black_outside_the_image():
    blocks = np.random.default_rng(0).integers(0, 255, (6, 8, 3), np.uint8)
    image = Image.fromarray(blocks).resize((800, 600), Image.Resampling.BICUBIC)
    windows = np.array([[100.3, 50.7, 131.2, 90.1], [20, 30, 790, 580], [-100, 400, 100, 800]])
    ours = crops([image] * 3, windows, 64)
    whole = torch.from_numpy(np.array(image)).permute(2, 0, 1)[None].float()
    theirs = roi_align(whole, [torch.from_numpy(windows).float()], 64, aligned=True)
    errors = np.abs(ours - theirs.permute(0, 2, 3, 1).numpy())
    assert errors.mean(axis=(1, 2, 3)).max() < 1.5
    assert not ours[2, :, :32].any()
    assert not ours[2, 32:].any()
    assert not crops([image], np.array([[900.0, 0, 950, 50]]), 64).any()


def test_a_perfect_look_tightens_boxes_and_sinks_false_ones_and_duplicates():
    pixels = torch.zeros(3, 300, 400, dtype=torch.uint8)
    pixels[:, 50:130, 100:220] = 255
    image = Image.fromarray(pixels.permute(1, 2, 0).numpy())
    false, loose, twin = [300, 200, 380, 280], [90, 60, 200, 140], [115, 40, 230, 120]
    found = detected([false, loose, twin, loose], [0.9, 0.8, 0.7, 0.05])
    (result,) = finished([ImageDetections(image, found)], perfect_look)
    joined = result.objects
    assert joined.boxes[0] == pytest.approx([100, 50, 220, 130], abs=2)
    assert joined.scores[0] == pytest.approx(0.8**0.6 * 0.9**0.4)
    assert joined.scores[1] == pytest.approx(0.9**0.6 * 0.01**0.4)
    assert joined.scores[2:] == pytest.approx([0.05, 0.05 * 0.7**0.6 * 0.9**0.4])
    assert joined.boxes[2].tolist() == loose  # it scored too little to be looked at
    assert result.under(0.5, False, ()).objects.boxes[0] == pytest.approx([95, 55, 210, 135], abs=1)
    assert result.under(0.0, False, ()).objects.boxes.tolist() == found.boxes.tolist()


@pytest.mark.parametrize(("mirrors", "shift"), [(False, 9), (True, 3)])
def test_passes_are_averaged_and_every_other_one_is_mirrored(mirrors, shift):
    """This look moves a box of 60 pixels by 6 to the right: by 6 and 12, or by 6 and 0."""
    pixels = np.zeros((200, 200, 3), np.uint8)
    pixels[:, :80] = 255
    left_is_bright = []

    def drifting(batch):
        left_is_bright.append(batch[0, 0, 32, 0] > batch[0, 0, 32, -1])
        shares = np.array([[21, 15, 81, 75]]) / 90
        return [shares, np.array([[0.2 * len(left_is_bright)]])]

    found = detected([[50, 50, 110, 110]], [0.5])
    detections = [ImageDetections(Image.fromarray(pixels), found)]
    _, second, _ = finished(detections, drifting, replace(HOW, mirrors=mirrors))[0].stages
    assert second.boxes[0] == pytest.approx([50 + shift, 50, 110 + shift, 110])
    assert second.scores == pytest.approx([0.3])
    assert left_is_bright == [True, not mirrors]


def test_a_batch_goes_in_parts_and_comes_back_whole():
    sizes = []

    def run(pixels):
        sizes.append(len(pixels))
        return [pixels[:, 0, 0, 0], -pixels[:, 0, 0]]

    pixels = np.arange(5 * 3 * 4 * 6).reshape(5, 3, 4, 6)
    np.testing.assert_equal(in_parts(run, 50)(pixels), run(pixels))
    in_parts(run, 1)(pixels[:2])
    assert sizes == [2, 2, 1, 5, 1, 1]


def test_another_class_on_the_same_box_is_no_duplicate():
    boxes = np.array([[0.0, 0, 10, 10]] * 2)
    found = Objects(boxes, np.array([0, 1]), np.array([0.8, 0.6]), ["a", "b"])
    assert RefinerOutput(found, found).corrected(1.0).scores == pytest.approx([0.8, 0.6])


@pytest.mark.parametrize(("tiles", "crops_seen"), [(1, 2 * 100), (3, 2 * 300)])
def test_a_crowd_costs_a_bounded_number_of_crops_and_keeps_its_other_boxes(tiles, crops_seen):
    pixels = scattered((900, 900), [12] * 500, seed=0)
    boxes, counts = blobs(pixels), []
    assert len(boxes) > 300
    image = Image.fromarray(pixels.permute(1, 2, 0).numpy())

    def counting(batch):
        counts.append(len(batch))
        return perfect_look(batch)

    found = detected(boxes, np.linspace(0.9, 0.5, len(boxes)))
    joined = finished([ImageDetections(image, found, tiles)], counting)[0].objects
    assert sum(counts) == crops_seen
    assert ious(boxes, joined.above(0.5).boxes).max(axis=1).min() > 0.8


def test_nothing_found_stays_nothing():
    nothing = ImageDetections(Image.new("RGB", (9, 9)), detected([], []))
    assert not len(finished([nothing], perfect_look)[0].objects)


def test_images_that_share_batches_get_the_answers_that_each_gets_alone():
    detections = []
    for seed, objects in enumerate((40, 0, 3)):
        pixels = scattered((300 + 50 * seed, 300), [12] * objects, seed=seed)
        boxes = blobs(pixels).reshape(-1, 4) + 1.5
        found = detected(boxes, np.linspace(0.9, 0.5, len(boxes)))
        detections.append(ImageDetections(Image.fromarray(pixels.permute(1, 2, 0).numpy()), found))
    sizes = []

    def counting(batch):
        sizes.append(len(batch))
        return perfect_look(batch)

    def outliner(batch, _):
        return [batch[:, 0] / 255]

    together = finished(detections, counting, limits=ON_GPU, mask=outliner)
    assert sizes == [sum(len(each.found) for each in detections)] * HOW.passes
    for each, own in zip(detections, together, strict=True):
        (alone,) = finished([each], perfect_look, mask=outliner)
        np.testing.assert_equal(own.stages.second.boxes, alone.stages.second.boxes)
        np.testing.assert_equal(own.objects.boxes, alone.objects.boxes)
        size = each.image.size
        np.testing.assert_equal(own.objects.masks(size), alone.objects.masks(size))


def test_an_image_is_read_in_no_more_detail_than_a_crop_can_show():
    framed = Preprocessing((0,) * 3, (1,) * 3, (0, 0), frame=(400, 300))
    assert framed.look_size((1600, 1200)) == (1600, 1200)
    assert framed.look_size((12_001, 9_000)) == (1201, 900)
    tiled = Preprocessing((0,) * 3, (1,) * 3, (0, 0), tiling=Tiling(256, 64, scale=0.5))
    assert tiled.look_size((12_000, 9_000)) == (12_000, 9_000)


def test_boxes_that_cannot_reach_the_threshold_get_no_crop_and_change_nothing():
    rng = np.random.default_rng(0)
    corners = rng.uniform(0, 150, (30, 2))
    found = detected(np.hstack([corners, corners + 40]), np.linspace(0.9, 0.1, 30))
    image = Image.fromarray(rng.integers(256, size=(200, 200, 3), dtype=np.uint8))
    seen = []

    def look(pixels):
        seen.append(len(pixels))
        return [np.tile([0.2, 0.2, 0.8, 0.85], (len(pixels), 1)), np.ones((len(pixels), 1))]

    how = Preprocessing((), (), (0, 0), refiner=HOW)
    facts = {"preprocessing": how.facts, "class_names": ["blob"], "second_look_weight": 1.0}
    pipeline = Pipeline(facts, {"second_look": look})
    every, few = (
        pipeline.finish([ImageDetections(image, found)], 0.6, least)[0].objects.above(0.6)
        for least in (0.0, 0.6)
    )
    np.testing.assert_array_equal(few.boxes, every.boxes)
    np.testing.assert_array_equal(few.scores, every.scores)
    assert seen == [30, 30] + [(found.scores >= 0.6 ** (1 / 0.6)).sum()] * 2
