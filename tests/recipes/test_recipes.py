"""Measurements, and the pure function from them to config keys."""

import itertools
import random
import re
from dataclasses import replace

import numpy as np
import pytest
from measurements import BASE, measured
from support import (
    load,
)

from gal_det.adapters.task import build_adapter
from gal_det.builders import build
from gal_det.config import get_cfg
from gal_det.config.layers import DEFAULTS, Layer, layered
from gal_det.data.fingerprint import (
    BoxFingerprint,
    LabelFingerprint,
    Looks,
    Spread,
    measure_boxes,
    measure_labels,
)
from gal_det.data.images import digits
from gal_det.data.images.labelled import LabelledImages
from gal_det.recipes.choices import Network, Situation
from gal_det.recipes.classification import plan_quick_classifier
from gal_det.recipes.detection import plan_detection
from gal_det.recipes.heads import choose_head_crops
from gal_det.recipes.second_look import crops_seen
from gal_det.recipes.starts import STARTS, plan_on_start

NETWORK = Network("tf_efficientnet_lite0", (127.5,) * 3, (127.5,) * 3)


def plan(m, network=NETWORK, **situation):
    return plan_detection(m, Situation(network=network, base=BASE, **situation)).as_keys()


def on_start(start, m, **situation):
    task = "detection" if isinstance(m, BoxFingerprint) else "classification"
    network = None if start == "scratch" else NETWORK._replace(start=start)
    return plan_on_start(task, m, Situation(network=network, base=BASE, **situation))


def finest_stride(keys):
    return 32 >> keys["MODEL.BACKBONE.SKIP_LEVELS"] + keys["MODEL.BACKBONE.LEVELS"] - 1


def test_measurements_are_those_of_the_annotations(scenes):
    data = load(scenes).train
    m, sides = measure_boxes(data), np.sqrt(data.boxes[:, 2] * data.boxes[:, 3])
    assert (m.images, m.objects, m.image_size) == (24, len(sides), (96, 96))
    assert m.most_objects == np.bincount(data.images).max()
    assert m.pixels.median == pytest.approx(np.median(sides), rel=0.03)
    assert m.shares.median == pytest.approx(m.pixels.median / 96)
    assert m == measure_boxes(data)


def test_images_without_objects_do_not_hide_a_crowd(scenes):
    data = load(scenes).train
    fullest = np.bincount(data.images).argmax()
    m = measure_boxes(data.keep_boxes(data.images == fullest))
    assert m.images == 24
    assert m.together == m.most_objects > 1


@pytest.mark.parametrize(
    ("facts", "situation", "second"),
    [
        ({}, {}, "imagenet"),
        ({"together": 4.2}, {}, "dinov2"),
        ({"classes": 37}, {}, "dinov2"),
        ({}, {"gpu": True}, "dinov2"),
        ({}, {"fixed": {"MODEL.SECOND_LOOK.ENABLED": False}}, "dinov2"),
    ],
)
def test_lone_objects_put_the_quick_start_before_dinov2(facts, situation, second):
    m = replace(measured(classes=2, together=1.2), **facts)
    order = list(on_start("imagenet", m, **situation).trials)
    assert order[:2] == ["coco", second]
    assert sorted(order) == ["coco", "dinov2", "imagenet"]


def test_a_mirror_changes_digits_but_not_shapes_that_were_mirrored_already():
    images, labels = digits.source_digits()["train"]
    either_way = images.copy()
    either_way[::2] = images[::2, :, ::-1]
    flips = []
    for own in (images, either_way):
        m = measure_labels(LabelledImages(own, labels, digits.NAMES))
        keys = plan_quick_classifier(m, Situation(base=DEFAULTS)).as_keys()
        flips.append(keys["INPUT.RANDOM_FLIP"])
    assert flips == ["none", "horizontal"]


def test_near_copies_of_unhanded_things_keep_their_flips():
    """Each image's nearest neighbour is its copy, which a mirror loses."""
    rng = np.random.default_rng(0)
    originals = rng.integers(0, 200, (60, 8, 8, 3)).repeat(2, axis=1).repeat(2, axis=2)
    images = (originals.repeat(2, axis=0) + rng.integers(0, 9, (120, 16, 16, 3))).astype(np.uint8)
    m = measure_labels(LabelledImages(images, np.arange(120) // 2 % 3, ["a", "b", "c"]))
    keys = plan_quick_classifier(m, Situation(base=DEFAULTS)).as_keys()
    assert keys["INPUT.RANDOM_FLIP"] != "none"


def test_smaller_objects_get_more_pixels_and_finer_cells_and_then_tiles():
    large, small, tiny = (
        plan(measured((2000, 1500), objects))
        for objects in ((700, 900, 1400), (110, 200, 300), (12, 20, 40))
    )
    assert np.prod(large["INPUT.FRAME"]) < np.prod(small["INPUT.FRAME"])
    assert (finest_stride(large), finest_stride(small)) == (32, 16)
    assert small["INPUT.FRAME"][0] / small["INPUT.FRAME"][1] == pytest.approx(4 / 3, rel=0.1)
    assert (large["INPUT.TILE.SIZE"], small["INPUT.TILE.SIZE"]) == (0, 0)
    assert tiny["INPUT.TILE.SIZE"] > 0
    assert 12 * tiny["INPUT.TILE.SCALE"] >= 16


def test_the_same_pictures_at_twice_the_size_get_the_same_plan():
    assert plan(measured((640, 480), (60, 120, 300))) == plan(
        measured((1280, 960), (120, 240, 600))
    )


def test_full_images_get_queries_and_are_counted_in_full():
    keys = plan(measured(most=260))
    assert keys["MODEL.DETR.NUM_OBJECT_QUERIES"] > 260
    assert keys["TEST.DETECTIONS_PER_IMAGE"] >= 260


def test_only_things_seen_from_above_are_turned_over():
    small = measured(objects=(30, 40, 60), variation=0.2)
    assert plan(small)["INPUT.RANDOM_FLIP"] == "horizontal"
    assert plan(replace(small, looks=Looks(upright=0.5)))["INPUT.RANDOM_FLIP"] == "both"
    assert plan(replace(small, looks=Looks(handed=0.7)))["INPUT.RANDOM_FLIP"] == "none"


def test_it_scales_with_the_data_and_the_device():
    steps = [plan(measured(images=n))["SOLVER.MAX_ITER"] for n in (20, 300, 100_000)]
    assert steps[0] * 2 < steps[1] < steps[2] / 2
    cpu, gpu = plan(measured()), plan(measured(), gpu=True)
    for key in ("SOLVER.IMS_PER_BATCH", "MODEL.DETR.HIDDEN_DIM", "INPUT.FRAME"):
        assert gpu[key] > cpu[key]
    assert plan(measured(), ranks=2) == cpu
    assert plan(measured(), ranks=3)["SOLVER.IMS_PER_BATCH"] % 3 == 0


def test_a_gpu_trains_the_cpus_small_model_on_more_images_in_fewer_steps():
    alike = measured(most=20, variation=0.1, looks=Looks(likeness=0.9))
    cpu, gpu = plan(alike), plan(alike, gpu=True)
    assert cpu["MODEL.BACKBONE.NAME"] == "tiny"
    model = [key for key in cpu if key.startswith(("MODEL.", "INPUT.", "SOLVER.BASE_LR"))]
    assert [gpu[key] for key in model] == [cpu[key] for key in model]
    steps, batch = (gpu[key] / cpu[key] for key in ("SOLVER.MAX_ITER", "SOLVER.IMS_PER_BATCH"))
    assert steps < 0.7
    assert steps * batch > 1.1
    assert not on_start("imagenet", alike, gpu=True).trials
    given = {"SOLVER.MAX_ITER": 77, "SOLVER.IMS_PER_BATCH": 6}
    assert length(on_start("imagenet", alike, gpu=True, fixed=given)) == (77, 6)
    named = {"MODEL.WEIGHTS": "imagenet"}
    assert plan(alike, gpu=True, fixed=named)["MODEL.BACKBONE.NAME"] == NETWORK.name


@pytest.mark.parametrize("start", ["coco", "dinov2"])
def test_a_gpu_shows_a_large_start_more_images_than_a_cpu_does(start):
    for images in (size for size in SIZES if size >= 20):  # fewer are held to 300 steps
        cpu, gpu = (length(on_start(start, measured(images=images), gpu=x)) for x in (False, True))
        assert np.prod(gpu) >= np.prod(cpu), images


def test_weights_come_with_their_scale_and_none_are_frozen_at_random():
    assert plan(measured())["MODEL.PIXEL_STD"] == NETWORK.std
    scratch = plan(measured(), network=None)
    assert scratch["MODEL.BACKBONE.NAME"] == "tiny"
    assert not [key for key in scratch if "FREEZE" in key or "WEIGHTS" in key]


def test_given_keys_are_left_and_later_choices_follow_them():
    fixed = {"SOLVER.IMS_PER_BATCH": 2, "SOLVER.EPOCHS": 6.0, "INPUT.MIN_SIZE_TEST": 200}
    choices = plan_detection(measured(), Situation(fixed=fixed, base=BASE | fixed))
    keys = choices.as_keys()
    assert not keys.keys() & {*fixed, "INPUT.FRAME"}
    assert keys["SOLVER.MAX_ITER"] == 0
    assert keys["TEST.EVAL_PERIOD"] == 6 * 300 / 2 / 3
    assert "SOLVER.IMS_PER_BATCH as given" in "".join(choice.text for choice in choices)


def random_situation(rng):
    gpu, network = rng.random() < 0.3, rng.choice([NETWORK, None])
    return Situation(gpu, rng.choice([1, 3, 16]), network, base=BASE)


def test_any_measurements_give_a_config_that_builds():
    rng = random.Random(0)
    for _ in range(300):
        size = tuple(round(2 ** rng.uniform(0, 14)) for _ in range(2))
        objects = sorted(min(size) * 2 ** rng.uniform(-9, 0) for _ in range(3))
        images, situation = round(10 ** rng.uniform(0, 5)), random_situation(rng)
        m = measured(size, objects, images, rng.choice([1, 30, 3000]))
        m = replace(m, sizes_follow_image=rng.random() < 0.5)
        labels = LabelFingerprint(images, rng.choice([2, 1000]), min(size), Looks())
        for task, choices in (
            ("detection", plan_detection(m, situation)),
            ("classification", plan_quick_classifier(labels, situation)),
        ):
            cfg = layered(get_cfg(), Layer.PLAN, BASE | choices.as_keys() | {"TASK": task})
            build_adapter(cfg, {"class_names": ["a", "b"], "class_ids": [1, 2]})
            schedule = build.build_schedule(cfg, images, situation.ranks).lr
            assert 0 < schedule.warmup < schedule.steps
            assert np.prod(cfg.INPUT.FRAME or 0) <= 2**21
            assert all(choice.reason and "\n" not in str(choice) for choice in choices)


@pytest.mark.parametrize("start", ["coco", "dinov2"])
def test_more_time_or_a_gpu_buys_larger_inputs_and_more_trained_layers(start):
    def plan(**situation):
        keys = on_start(start, measured((1600, 1200), (40, 90, 400)), **situation).as_keys()
        frozen = keys["MODEL.BACKBONE.FREEZE_AT"] + keys.get("MODEL.DETR.FREEZE_ENCODER", 0)
        return keys["INPUT.FRAME"][0] if keys["INPUT.FRAME"] else 10**4, -frozen

    for better in (plan(milliseconds=1.5e7), plan(gpu=True)):
        assert all(a > b for a, b in zip(better, plan(), strict=True))


@pytest.mark.parametrize("start", ["imagenet", "dinov2"])
def test_a_long_run_looks_at_less_likely_boxes_unless_its_time_to_predict_is_limited(start):
    key, hours = "TEST.SECOND_LOOK.MIN_SCORE", 7.2e6
    usual = on_start(start, measured())
    long = on_start(start, measured(), milliseconds=hours)
    limited = on_start(start, measured(), milliseconds=hours, fixed={"PLAN.MAX_MS": 40.0})
    assert long.value(key) < usual.value(key) == limited.value(key)
    assert crops_seen(5, 1, long) > crops_seen(5, 1, usual)


def test_dinov2_prepares_for_smaller_objects_where_sizes_vary_and_views_are_many():
    def keys(**others):
        return on_start("dinov2", measured((1600, 1200), (110, 250, 700), **others)).as_keys()

    varied, steady = keys(images=60, variation=0.8), keys(images=60, variation=0.3)
    assert varied["INPUT.FRAME"] > steady["INPUT.FRAME"]
    assert varied["INPUT.ZOOM"][0] < steady["INPUT.ZOOM"][0]
    few_views = keys(images=900, variation=0.8)
    assert few_views["INPUT.ZOOM"] == steady["INPUT.ZOOM"]


SIZES = sorted({round(1.17**power) for power in range(5, 78)})
EVERY_START = [(task, name) for name, start in STARTS.items() for task in start.recipes]


def of_size(task, images):
    if task == "detection":
        return measured(images=images)
    return LabelFingerprint(images, 40, 200, Looks())


def length(choices):
    return choices.value("SOLVER.MAX_ITER"), choices.value("SOLVER.IMS_PER_BATCH")


@pytest.mark.parametrize("gpu", [False, True])
@pytest.mark.parametrize(("task", "start"), EVERY_START)
def test_more_images_never_get_less_training(task, start, gpu):
    lengths = [length(on_start(start, of_size(task, images), gpu=gpu)) for images in SIZES]
    for (steps, batch), (more_steps, more_batch) in itertools.pairwise(lengths):
        rounding = 0 if batch == more_batch else 25 * (batch + more_batch)
        assert more_steps * more_batch >= steps * batch - rounding


@pytest.mark.parametrize(("task", "start"), EVERY_START)
def test_a_plan_sees_every_image_or_says_what_share(task, start):
    for images in SIZES:
        choices = on_start(start, of_size(task, images))
        steps, batch = length(choices)
        told = re.search(r"they see (\d+)% of", str([*map(str, choices)]))
        share = min(100 * steps * batch / images, 100)
        assert (int(told[1]) if told else 100) == pytest.approx(share, abs=1.1)
        assert share == 100 or images > 4000


@pytest.mark.parametrize(("task", "start"), [each for each in EVERY_START if "scratch" not in each])
def test_a_pretrained_start_gets_at_most_150_epochs_or_300_steps_on_a_gpu(task, start):
    for images in SIZES:
        choices = on_start(start, of_size(task, images), gpu=True)
        steps, batch = length(choices)
        assert steps <= max(150 * images / batch, 300)
        assert not choices.value("DATALOADER.VIEWS")


def test_cocos_detr_is_charged_for_matching_crowds_and_the_plan_warns():
    usual, crowded = (
        on_start("coco", measured(most=most, objects=(30, 40, 60))) for most in (9, 2000)
    )
    assert (usual.doubts, usual.work.step < 400) == ([], True)
    assert crowded.work.step > 20_000
    assert "up to 2,000" in crowded.doubts[0]


def test_cocos_detr_keeps_its_own_boxes_unless_a_look_is_asked_for():
    outlined = replace(measured(), outlined=1.0, hugging=1.0)
    assert not on_start("coco", measured()).value("MODEL.SECOND_LOOK.ENABLED")
    keys = "MODEL.MASK_ON", "TEST.SECOND_LOOK.PASSES", "TEST.BOXES_FROM_MASKS"
    assert [*map(on_start("coco", outlined).value, keys)] == [True, 0, False]
    asked = on_start("coco", outlined, fixed={"MODEL.SECOND_LOOK.ENABLED": True})
    assert [*map(asked.value, keys)] == [True, 2, True]


@pytest.mark.parametrize(
    ("pixels", "thickness", "size"),
    [(40, 0.4, 0), (70, 0.4, 96), (400, 0.4, 128), (400, 0.03, 192), (100, 0.03, 128)],
)
def test_masks_get_the_crops_that_their_objects_fill(pixels, thickness, size):
    m = replace(measured(), outlined=1.0, thickness=thickness, pixels=Spread(20, pixels, 900))
    plan = on_start("imagenet", m)
    assert plan.value("MODEL.MASK_SIZE") == size
    assert plan.value("MODEL.SECOND_LOOK.SIZE") == 64


def test_a_head_learns_from_as_many_crops_in_few_steps_as_in_many():
    m = replace(measured(), outlined=1.0, thickness=0.4, pixels=Spread(20, 70, 900))
    totals = []
    for steps in (500, 2000):
        plan = on_start("dinov2", m, fixed={"SOLVER.MAX_ITER": steps})
        choose_head_crops(plan)
        totals.append(steps * plan.value("SOLVER.IMS_PER_BATCH") * plan.value("SOLVER.MASK_CROPS"))
    assert totals[0] == totals[1]


@pytest.mark.parametrize(("images", "refuses"), [(100, False), (1000, True)])
def test_coco_gives_way_over_look_alikes_only_where_dinov2_has_images_enough(images, refuses):
    m = replace(measured(), images=images, classes=4)
    assert on_start("imagenet", m).trials["coco"].refuses_look_alikes == refuses


def test_a_run_does_not_check_whether_to_end_early_where_that_takes_long():
    assert plan(measured())["SOLVER.EARLY_DECAY"]
    assert "SOLVER.EARLY_DECAY" not in plan(measured((1920, 1080), (8, 25, 50), most=40))
