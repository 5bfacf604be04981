"""`PLAN.START dinov2`: DINOv2-S under the fast variant's head, or under one layer."""

import math

from detr.dinov2 import BLOCKS, CELL, NAME, WIDTH
from gal_det.checkpoint.hub import DINOV2
from gal_det.data.fingerprint import BoxFingerprint, LabelFingerprint
from gal_det.recipes import classification, detection, large
from gal_det.recipes.choices import (
    Choices,
    Situation,
    Trial,
    Work,
    choose_batch,
    choose_length,
    choose_test_precision,
    pretrained_keys,
    tell_cost,
    under,
    untried,
    views_in_words,
)
from gal_det.recipes.starts import imagenet
from gal_det.recipes.starts.start import Offer, Start, StartRecipe
from gal_det.recipes.view import choose_view

_FEWEST_FOR_A_TRIAL = 15  # of a classifier's images; a third of them are scored
_PATCH = 14  # pixels
_CELL_BYTES = 3 * WIDTH + 3 * 64  # in a cache: three blocks' outputs, and pixels at half the size
_ALL_STAGES = 5
_BUDGET_FOR_THIRD_LAYER = 4
_BUDGET_TO_TRAIN_BLOCKS = 16  # with less, the lost steps cost more than the blocks gain

# A detector's sides are roots of a frame's area, in pixels.
_LEAST_SIDE, _USUAL_SIDE, _MOST_CPU_SIDE, _GPU_SIDE = 320, 448, 560, 896
# What the small objects should get. Where sizes vary, some are far smaller than those.
_SMALL_OBJECT_PIXELS, _VARIED_SMALL_OBJECT_PIXELS = 32, 48
_VIEWS_TO_ZOOM_OUT = 6  # of an image; with fewer, none can be spared for that
_RUN_IN_VIEWS = 3.8  # a run with two views of each image takes as long as so many views of each
_STEPS_TO_DROP_ALL = 15_000  # the share of dropped channels grows in proportion to the steps
_MOST_DROPOUT = 0.3

_CLASSIFIER_SIZES = 112, 224, 448  # the least, the one that it learned at, and the most
_CLASSIFIER_EPOCHS, _CLASSIFIER_FEWEST_STEPS, _CLASSIFIER_MOST_VIEWS = 20, 200, 8
_SCORED_PER_IMAGE = 0.3  # validation and test images, for each training one

# Times are of one Zen 5 core.
_CELL_MS, _TOKEN_MS, _PAIR_MS = 0.2, 0.22, 1.2e-4  # a detector's cell, a classifier's token
_HEAD_CELL_MS = 0.036  # of training a detector's head
_TRAINED_STAGE_SHARE = 0.75  # of a whole view's time, that training three blocks adds
_CLASSIFIER_RUN_MS, _CLASSIFIER_IMAGE_MS, _CLASSIFIER_STEP_MS = 540_000, 4, 15


def _view_ms(pixels: float) -> float:
    cells = pixels / CELL**2
    return _CELL_MS * cells + _PAIR_MS * cells**2


def _largest_side(m: BoxFingerprint, situation: Situation) -> float:
    """Return the largest side that leaves time for two views of each image, and room for one."""
    if situation.gpu:
        return _GPU_SIDE
    view_ms = situation.work(large.RUN_MS, m.images) / (_RUN_IN_VIEWS * m.images)
    sides = range(1024, _LEAST_SIDE, -CELL)
    in_time = next((side for side in sides if _view_ms(side**2) <= view_ms), 0)
    view_bytes = 0.9 * large.CACHE_MB * 2**20 / m.images
    in_memory = CELL * math.sqrt(view_bytes / _CELL_BYTES)
    return max(min(in_time, in_memory, _MOST_CPU_SIDE * situation.time_budget**0.12), _LEAST_SIDE)


def _choose_head(plan: Choices) -> None:
    situation = plan.situation
    assert situation.network
    width, layers = 256, 4
    if not situation.gpu:
        width = 128
        layers = 2 if situation.time_budget < _BUDGET_FOR_THIRD_LAYER else 3
    plan.add(
        "model",
        f"DINOv2 under a decoder {width} wide with {layers} layers, which samples boxes' edges",
        pretrained_keys(situation.network)
        | under("MODEL.BACKBONE", NAME=situation.network.name, LEVELS=2)
        | under("MODEL.BACKBONE", WIDTHS=(width // 4, width), DEPTH=3)
        | under("MODEL.DETR", HIDDEN_DIM=width, NHEADS=width // 32, DIM_FEEDFORWARD=2 * width)
        | under("MODEL.DETR", ENC_LAYERS=0, DEC_LAYERS=layers, DROPOUT=0.0, PROPOSALS=True)
        | under("MODEL.DETR", CLASS_LOSS="focal", CLASS_WEIGHT=2.0, EDGES=True),
    )


def _choose_frozen(plan: Choices) -> None:
    stages = _ALL_STAGES if plan.situation.time_budget < _BUDGET_TO_TRAIN_BLOCKS else 4
    if plan.situation.gpu:
        stages = 2
    blocks = 3 * (stages - 1)
    why = "all of DINOv2" if blocks == BLOCKS else f"the first {blocks} of DINOv2's {BLOCKS} blocks"
    plan.add("frozen", why, under("MODEL.BACKBONE", FREEZE_AT=stages, FREEZE_ANY=True))


def _choose_dropout(plan: Choices) -> None:
    share = round(min(plan.number("SOLVER.MAX_ITER") / _STEPS_TO_DROP_ALL, _MOST_DROPOUT), 2)
    why = f"{share:g} of DINOv2's channels; more would slow learning, and a long run needs more"
    plan.add("dropout", why, {"MODEL.BACKBONE.DROPOUT": share})


def plan_detector(m: BoxFingerprint, situation: Situation) -> Choices:
    plan = Choices(situation)
    growth = situation.time_budget**0.12
    side = _largest_side(m, situation)
    sides = min(_USUAL_SIDE * growth, side), side
    is_varied = detection.sizes_vary(m)
    small_object = _VARIED_SMALL_OBJECT_PIXELS if is_varied else _SMALL_OBJECT_PIXELS
    view = choose_view(m, plan, sides, small_object * growth)
    _choose_head(plan)
    detection.choose_queries(m, view, CELL, plan)
    _choose_frozen(plan)
    view_ms = _view_ms(view.pixels)
    cells = view.pixels / CELL**2
    has_feature_cache = large.choose_feature_cache(m, view, view_ms, cells * _CELL_BYTES, plan)
    views = plan.number("DATALOADER.VIEWS") * plan.number("DATALOADER.BANKS")
    has_many_views = not has_feature_cache or views >= _VIEWS_TO_ZOOM_OUT
    large.choose_mild_augmentation(m, view, plan, zooms_far_out=is_varied and has_many_views)
    rate = 0.0005 if situation.gpu else 0.0015
    solver = detection.SolverChoice("muon", rate, backbone_share=0.02, decay=0.05, clip=1.0)
    detection.add_solver(plan, f"muon at {rate:g}, which learns most in few steps", solver)
    choose_test_precision(plan)
    trained_stages = max(_ALL_STAGES - plan.number("MODEL.BACKBONE.FREEZE_AT"), 0)
    trained_ms = _HEAD_CELL_MS * cells + _TRAINED_STAGE_SHARE * view_ms * trained_stages
    enough_steps = max(20 * m.images, 500) * situation.time_budget
    large.choose_steps(m, view, large.Costs(view_ms, trained_ms), enough_steps, plan)
    plan.useful_steps = detection.FEWEST_STEPS
    if has_feature_cache:
        _choose_dropout(plan)
    return plan


def _image_ms(size: float) -> float:
    """Return the time of computing a classifier's features of one image."""
    tokens = (size / _PATCH) ** 2
    return _CLASSIFIER_IMAGE_MS + _TOKEN_MS * tokens + _PAIR_MS * tokens**2


def _classifier_size(m: LabelFingerprint, situation: Situation, image_ms: float) -> int:
    """Return the largest useful size whose features take no more than `image_ms` on a CPU."""
    least, learned, most = _CLASSIFIER_SIZES
    wanted = min(max(m.shorter_side, learned), learned * situation.time_budget**0.25, most)
    sizes = range(_PATCH * round(wanted / _PATCH), least, -_PATCH)
    return next((size for size in sizes if situation.gpu or _image_ms(size) <= image_ms), least)


def plan_classifier(m: LabelFingerprint, situation: Situation) -> Choices:
    """Plan one layer on top of DINOv2, whose features are good enough for that."""
    assert situation.network
    plan = Choices(situation)
    keys = pretrained_keys(situation.network)
    keys |= under("MODEL.CLASSIFIER", NAME=situation.network.name, ZERO_HEAD=True)
    plan.add("model", "one layer on the frozen DINOv2, whose features tell most things apart", keys)
    run_ms = situation.work(_CLASSIFIER_RUN_MS, m.images // classification.IMAGES_TO_A_PHOTOGRAPH)
    image_ms = run_ms / ((1 + _SCORED_PER_IMAGE) * m.images)
    size = _classifier_size(m, situation, image_ms)
    plan.add(
        "input",
        f"{size}x{size}, as near what the network learned at as the time allows",
        under("INPUT", SIZE=size, SHIFT=size // 16)
        | {"TEST.IMS_PER_BATCH": 256 if situation.gpu else 8},
    )
    keys = under("MODEL.BACKBONE", FREEZE_AT=_ALL_STAGES, FREEZE_ANY=True)
    plan.add("frozen", "all but the last layer", keys)
    if not situation.gpu and plan.number("MODEL.BACKBONE.FREEZE_AT") >= _ALL_STAGES:
        views = min(max(int(image_ms / _image_ms(size)), 1), _CLASSIFIER_MOST_VIEWS)
        why = f"{views_in_words(views)}, kept as the frozen layers' output"
        plan.add("feature cache", why, {"DATALOADER.VIEWS": views})
    classification.choose_picture(m, plan)
    why = "low, as the features are long"
    classification.choose_sgd(plan, rate=0.003, decay=1e-3, backbone_share=0.01, why=why)
    choose_test_precision(plan)
    why = f"for {m.images:,} images"
    choose_batch(plan, 64 if m.images >= classification.MANY_IMAGES else 32, why)
    steps = _CLASSIFIER_EPOCHS * m.images / plan.number("SOLVER.IMS_PER_BATCH")
    choose_length(plan, m.images, max(steps, _CLASSIFIER_FEWEST_STEPS), why, reviews=situation.gpu)
    plan.work = Work(_CLASSIFIER_STEP_MS, _image_ms(size))
    tell_cost(plan, _image_ms(size), is_quick=False)
    return plan


def _detector_trial(m: BoxFingerprint, quick_plan: Choices) -> Trial | None:
    """A short trial does not show how far its slow head goes, and that is furthest on most sets."""
    if not large.can_run(quick_plan):
        return None
    return untried(is_last_resort=imagenet.is_enough(m, quick_plan))


def _classifier_trial(m: LabelFingerprint, quick_plan: Choices) -> Trial | None:
    if quick_plan.situation.fixed.keys() & {
        "MODEL.BACKBONE.FREEZE_AT",
        "DATALOADER.CACHE_FEATURES",
    }:
        return None
    if m.images < _FEWEST_FOR_A_TRIAL:
        return untried()
    return Trial(*classification.trial_images(m), steps=100, enough=95)


START = Start(
    name="dinov2",
    weights=(Offer(NAME, DINOV2),),
    recipes={
        "detection": StartRecipe(plan_detector, _detector_trial),
        "classification": StartRecipe(plan_classifier, _classifier_trial),
    },
    has_own_model=True,
)
