"""Sampling, augmentation and schedules."""

import random

import numpy as np
import pytest
import torch

from gal_det import Objects
from gal_det.adapters.detection.augment import Augmentation, Scene, spliced
from gal_det.adapters.shapes import padded_side
from gal_det.builders.build import build_schedule
from gal_det.config.written import load_config
from gal_det.data.images.digits import source_digits
from gal_det.engine.sampling import Sampler
from gal_det.engine.solver import LRSchedule
from gal_det.pipeline.resizing import fitted_size


@pytest.mark.parametrize(
    ("size", "wanted"),
    [((640, 480), (1066, 800)), ((427, 640), (800, 1199)), ((1000, 250), (1332, 333))],
)
def test_sizes_are_detrs(size, wanted):
    assert fitted_size(size, 800, 1333) == wanted


@pytest.mark.parametrize(
    "options",
    [
        {"flip": "both"},
        {"flip": "both", "splice": 1},
        {"flip": "horizontal", "crop_sides": (96, 150), "crop_resize": (100, 150)},
        {"zoom": (0.5, 2.0), "colour": 0.1},
    ],
)
def test_boxes_stay_on_their_pixels(options):
    image = torch.zeros(3, 120, 200, dtype=torch.uint8)
    image[:, 30:70, 40:110] = 255
    augment, kept = Augmentation((100, 140), 300, **options), 0
    for seed in range(40):
        rng, source = random.Random(seed), Objects([[40, 30, 110, 70]], [0])
        scene = augment.apply(Scene(image, source), rng)
        if augment.splice:
            empty = augment.apply(
                Scene(torch.zeros(3, 90, 100, dtype=torch.uint8), source[:0]), rng
            )
            scene = spliced(*rng.sample([scene, empty], 2), rng)
        if scene.objects:
            kept += 1
            rows, columns = (scene.image[0] > 130).nonzero().T
            drawn = [columns.min(), rows.min(), columns.max() + 1, rows.max() + 1]
            assert scene.objects.boxes[0] == pytest.approx(np.array(drawn), abs=1)
    assert kept > (15 if augment.splice else 30)


def test_an_epoch_has_every_sample_and_batches_keep_to_a_group():
    groups = np.arange(103) % 3 == 0
    sampler = Sampler(103, 8, 0, groups)
    first, second = sampler.epoch(0), sampler.epoch(1)
    assert set(first.flat) == set(range(103))
    assert first.shape == (13, 8)
    assert (first != second).any()
    assert sum(len(set(groups[batch])) > 1 for batch in first) <= 2


def test_ranks_share_out_the_same_samples_and_seeds():
    sampler = Sampler(10, 7, 3)
    (whole,) = list(sampler.orders(range(6), 1, range(1)))[5]
    parts = [next(sampler.orders(range(5, 6), 3, range(rank, rank + 1)))[0] for rank in range(3)]
    assert [i for part in parts for i in part.indices] == whole.indices
    assert [s for part in parts for s in part.seeds] == whole.seeds


def test_schedules_equal_torchs():
    lr = torch.optim.lr_scheduler
    for ours, build in (
        (LRSchedule(20, cosine=True), lambda o: lr.CosineAnnealingLR(o, 20)),
        (
            LRSchedule(20, milestones=(8, 15), warmup=5, warmup_factor=0.1),
            lambda o: lr.ChainedScheduler(
                [lr.LinearLR(o, 0.1, total_iters=5), lr.MultiStepLR(o, [8, 15])]
            ),
        ),
    ):
        optimizer = torch.optim.SGD([torch.zeros(1)], 1.0)
        theirs = build(optimizer)
        for step in range(20):
            assert ours(step) == pytest.approx(theirs.get_last_lr()[0])
            optimizer.step()
            theirs.step()


def test_epochs_become_steps_unless_steps_are_given():
    schedule = build_schedule(load_config("detection/detr_r50.yaml"), 800, 4).lr
    assert (schedule.steps, schedule.milestones) == (15_000, (10_000,))
    assert (
        build_schedule(
            load_config("detection/detr_r50.yaml", ["SOLVER.MAX_ITER", "7"]), 800, 4
        ).lr.steps
        == 7
    )
    imagenet = build_schedule(load_config("classification/imagenet_resnet50.yaml"), 3200, 8).lr
    assert 0.016 * imagenet(0) == pytest.approx(1e-6)
    assert imagenet(48) == pytest.approx(0.97**2)


def test_the_demo_splits_share_no_source_digit():
    train, test = ({image.tobytes() for image in images} for images, _ in source_digits().values())
    assert len(test) > 300
    assert not train & test


def test_padding_leaves_few_sides_and_adds_at_most_a_quarter():
    assert {padded_side(side, 128) for side in range(480, 1334)} == set(range(512, 1409, 128))
    assert all(side <= padded_side(side, 128) <= 1.25 * side for side in range(1, 3000))
    assert padded_side(500, 32) == 512
