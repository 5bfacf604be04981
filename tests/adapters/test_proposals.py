"""What the second look learns from, and that it learns."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from blobs import blobs, scattered
from cropping import training_crops
from PIL import Image
from support import load, write_json
from torchvision.transforms import v2

from detr.boxes import compare, corners
from detr.second_look import LookCriterion
from gal_det import Objects
from gal_det.adapters.detection.roi_heads.cropping import cut, resampled
from gal_det.adapters.detection.targets import Original
from gal_det.adapters.detection.task import build_detection
from gal_det.adapters.feature_cache import FeatureCache
from gal_det.config.written import load_config
from gal_det.structures.geometry import UNIT, Affine, ious

FRAMED = "INPUT.FRAME 96,96"
TILED = "INPUT.TILE.SIZE 64 INPUT.TILE.OVERLAP 16 INPUT.TILE.SCALE 0.8"
NOTHING = Objects(np.zeros((0, 4)), np.zeros(0, int), np.zeros(0))


def set_of(size, sides):
    images, notes = [], []
    for index in range(4):
        pixels = scattered(size, sides, seed=index)
        Image.fromarray(pixels.permute(1, 2, 0).numpy()).save(f"{index}.png")
        images.append({"id": index, "file_name": f"{index}.png"})
        for left, top, right, bottom in blobs(pixels).tolist():
            box = [left, top, right - left, bottom - top]
            notes.append({"id": len(notes), "image_id": index, "category_id": 1, "bbox": box})
    content = {"images": images, "annotations": notes, "categories": [{"id": 1, "name": "blob"}]}
    splits = load(write_json(Path("blobs.json"), content))
    return splits.train.join(splits.test)


def adapter_for(keys):
    keys += " MODEL.SECOND_LOOK.ENABLED True INPUT.RANDOM_FLIP both INPUT.TRANSPOSE True"
    cfg = load_config("detection/demo.yaml", [*keys.split(), "INPUT.ZOOM", "0.7,1.3"])
    return build_detection(cfg, {"class_names": ["blob"], "class_ids": [1]})


@pytest.mark.parametrize("kind", ["frame", "tiles", "bank", "augment"])
def test_a_box_in_the_detectors_input_leads_to_its_object_in_the_original(kind):
    adapter = adapter_for(TILED if kind == "tiles" else FRAMED)
    augment = v2.RandomHorizontalFlip() if kind == "augment" else None
    dataset = adapter.dataset(set_of((400, 300), [30] * 6), training=True, augment=augment)
    if kind == "bank":
        dataset = FeatureCache(dataset, lambda pixels: [pixels.float()], 2, 100, torch.float32)
    whole_ones = 0
    for seed in range(0, 48, 4):
        targets = dataset.load([0, 1, 2, 3], range(seed, seed + 4)).targets
        samples = zip(targets.boxes, targets.counts, targets.originals, strict=True)
        for boxes, count, original in samples:
            shares = corners(boxes[:count]).numpy()
            shares = shares[((shares > 0.02) & (shares < 0.98)).all(axis=1)]
            seen = blobs(original.pixels.permute(2, 0, 1))
            fits = ious(original.origin.of_boxes(shares), seen).max(axis=1, initial=0)
            assert (fits > 0.7).all()  # a frame's edge may have cut one
            whole_ones += (fits > 0.98).sum()
            assert (ious(original.objects.boxes, seen).max(axis=1, initial=0) > 0.98).all()
    assert whole_ones > 10


def test_a_batch_of_tiles_holds_only_their_surroundings():
    dataset = adapter_for(TILED).dataset(set_of((2000, 1500), [20] * 30), training=True)
    originals = dataset.load([0, 1, 2, 3], [5, 6, 7, 8]).targets.originals
    assert max(max(original.size) for original in originals) < 300


def test_a_crops_target_is_the_object_in_it_and_false_boxes_are_background():
    adapter = adapter_for(FRAMED)
    dataset = adapter.dataset(set_of((400, 300), [60]), training=True)
    (original,) = dataset.load([0], [3]).targets.originals
    pixels = original.pixels.numpy()
    assert len(original.objects) == 1
    corner = next(
        x for x in (0, pixels.shape[1] - 20) if not pixels[:40, max(x - 20, 0) :][:, :60].any()
    )
    false = original.origin.inverse().of_boxes(np.array([[corner, 0, corner + 20, 20]]))
    found = Objects(false, np.zeros(1, int), np.array([0.9]))
    crops, targets, *_ = training_crops(original, found, 200, adapter.augmentation)
    assert targets.fitted / 200 == pytest.approx(0.4, abs=0.1)
    assert (targets.labels[: targets.fitted] == 0).all()
    is_background = targets.labels == -1
    assert is_background.float().mean() == pytest.approx(0.6, abs=0.1)
    assert not crops[is_background].any()
    for crop, box in zip(crops, corners(targets.boxes[: targets.fitted]) * 64, strict=False):
        assert blobs(crop)[0] == pytest.approx(box.clamp(0, 64).numpy(), abs=1.5)


@pytest.mark.parametrize("seed", range(5))
def test_crops_by_matrix_products_are_pillows(seed):
    rng = np.random.default_rng(seed)
    originals, windows = [], []
    for size in rng.integers(5, 180, (3, 2)):
        pixels = torch.from_numpy(rng.integers(0, 256, (size[1], size[0], 3), np.uint8))
        originals.append(Original(pixels, NOTHING, Affine.resizing(UNIT, size)))
        starts = rng.uniform(-0.5, 1.1, (10, 2)) * size
        windows.append(np.hstack([starts, starts + rng.uniform(1.5, 180, (10, 2))]))
    cpu = torch.device("cpu")
    ours, pillows = (each(originals, np.vstack(windows), 32, cpu) for each in (resampled, cut))
    assert pillows.any()
    assert (ours - pillows).abs().max() <= 1  # Pillow rounds between its two passes


def test_the_look_learns_to_tighten_boxes():
    adapter = adapter_for(FRAMED)
    dataset = adapter.dataset(set_of((300, 300), [50] * 3), training=True)
    look, criterion = adapter.roi_heads.build_model(1), LookCriterion()
    optimizer = torch.optim.Adam(look.parameters(), 3e-3)
    # The rate must fall, or the last steps' noise decides the fit, differently on each processor.
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, T_max=120)
    (original,) = dataset.load([0], [0]).targets.originals

    def examples(seed, count):
        own = original._replace(seed=seed)
        return training_crops(own, NOTHING, count, replace(adapter.augmentation, colour=0))[:2]

    def fit():
        crops, targets = examples(999, 60)
        with torch.no_grad():
            return compare(look(crops).boxes, targets.boxes)[0][: targets.fitted].mean()

    before = fit()
    for step in range(schedule.T_max):
        crops, targets = examples(step, 16)
        sum(criterion(look(crops), targets, 16).values()).backward()
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()
    assert before < 0.8
    assert fit() > 0.93
