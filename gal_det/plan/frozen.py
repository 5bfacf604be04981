"""Detectors on large trained networks. A CPU can only afford to run those, so it keeps them frozen
and trains the rest on a bank of views; docs/plan.md has the evidence."""

import math

from gal_det.data.images.measurements import BoxMeasurements
from gal_det.plan import detection
from gal_det.plan.choices import (
    Choices,
    Network,
    Situation,
    Work,
    choose_batch,
    choose_length,
    choose_test_precision,
    nearest_multiple,
    pretrained_keys,
    tell_cost,
    under,
)
from gal_det.plan.view import View, choose_view

_WORK = 600_000  # milliseconds of one Zen 5 core; trying the starts comes on top
_BANK_MB = 2200
_SCORED = 0.35  # validation and test images, as a share of the training ones
_FLOAT32 = 2.4  # scoring takes this many times as long as computing a view in 16 bits
_CELL = 16 * 16  # pixels
_CELL_BYTES = 3 * 384 + 3 * 64  # in a bank: three blocks' outputs, and pixels at half the size


def _dinov2_work(pixels: float) -> float:
    """Of computing one view."""
    cells = pixels / _CELL
    return 0.2 * cells + 1.2e-4 * cells**2


def _coco_work(pixels: float) -> float:
    return 1e-3 * pixels


def _choose_bank(m: BoxMeasurements, view: View, each: float, size: float, plan: Choices) -> float:
    """For views that take `each` work and `size` bytes. Gives the work of computing them all, or 0
    if there is no bank."""
    situation, inputs = plan.situation, m.images * max(view.tiles / 4, 1)
    has_one_size = view.tiles or plan.value("INPUT.FRAME")
    if situation.gpu or not (situation.has_bank and has_one_size):
        return 0
    most = 12 * max(view.tiles / 4, 1) * situation.leisure
    wanted = min(0.55 * situation.work(_WORK, m.images) / each / m.images, most)
    views = int(max(min(wanted, _BANK_MB * 2**20 / size / m.images), inputs / m.images))
    banks = max(int(wanted / views), 1)
    plan.add(
        "bank",
        f"{views * banks} augmented views of each image, which pass through the frozen layers once"
        + f", {views} at a time" * (banks > 1),
        under("DATALOADER", VIEWS=views, BANKS=banks, CACHE_MB=_BANK_MB),
    )
    return plan.number("DATALOADER.VIEWS") * plan.number("DATALOADER.BANKS") * m.images * each


def _choose_mild_augmentation(m: BoxMeasurements, view: View, plan: Choices) -> None:
    detection.choose_flips(m, view, plan)
    plan.add(
        "augmentation",
        "zoom from 0.8 to 1.4 and mild colour changes, as the network has seen much",
        under("INPUT", ZOOM=(0.8, 1.4), COLOR_JITTER=0.25, SATURATION=0.3, SPLICE=0.0),
    )


def _choose_steps(
    m: BoxMeasurements, view: View, works: tuple[float, float, float], enough: float, plan: Choices
) -> None:
    """`works` are those of the bank, of a view, and of training on a view."""
    (bank, each, trained), situation = works, plan.situation
    choose_batch(
        plan,
        nearest_multiple(min(m.images / 4, 16), 4) if situation.gpu else 4,
        "which suits the device",
    )
    batch = plan.number("SOLVER.IMS_PER_BATCH")
    scoring = each * max(view.tiles, 1) * (1 if plan.value("TEST.AMP") else _FLOAT32)
    step, work = 40 + batch * (trained + each * (not bank)), situation.work(_WORK, m.images)
    plan.work = Work(step, each)
    steps, why = detection.gpu_steps(m, view, plan), f"for {m.images:,} images on a GPU"
    if not situation.gpu:
        left = max(work - bank - _SCORED * m.images * scoring, 0.2 * work)
        steps, why = left / step, "a CPU's work for some minutes"
    if enough < steps and not situation.gpu:
        steps, why = enough, f"as {m.images} images have no more to teach"
    choose_length(plan, m.images, steps, why, reviews=situation.gpu)
    tell_cost(plan, scoring, is_quick=False)


def plan_coco(m: BoxMeasurements, network: Network, situation: Situation) -> Choices:
    """DETR as it was trained on COCO, whose decoder adapts."""
    plan, more = Choices(situation), situation.leisure
    side = 800 if situation.gpu else min(448 * more**0.25, 800)
    view = choose_view(m, plan, (side, side))
    is_frozen = not situation.gpu and more < 4
    plan.add(
        "model",
        "DETR as it was trained on COCO, which detects before its first step",
        pretrained_keys(network)
        | under("MODEL.BACKBONE", NAME=network.name, LEVELS=1, SKIP_LEVELS=0, FREEZE_ANY=True)
        | under("MODEL.DETR", HIDDEN_DIM=256, NHEADS=8, DIM_FEEDFORWARD=2048, PROPOSALS=False)
        | under("MODEL.DETR", ENC_LAYERS=6, DEC_LAYERS=6, CLASS_LOSS="softmax", CLASS_WEIGHT=1.0)
        | under(
            "MODEL.DETR",
            NUM_OBJECT_QUERIES=max(100, view.most_objects),
            DROPOUT=0.1 * situation.gpu,
        )
        | {"TEST.DETECTIONS_PER_IMAGE": detection.detections_counted(m)},
    )
    stages = 2 if situation.gpu else 5
    plan.add(
        "frozen",
        "the backbone and the encoder" if is_frozen else f"the backbone's first {stages} stages",
        {"MODEL.BACKBONE.FREEZE_AT": stages, "MODEL.DETR.FREEZE_ENCODER": is_frozen},
    )
    _choose_mild_augmentation(m, view, plan)
    is_frozen, bank, each = (
        bool(plan.value("MODEL.DETR.FREEZE_ENCODER")),
        0.0,
        _coco_work(view.pixels),
    )
    if plan.number("MODEL.BACKBONE.FREEZE_AT") >= 5:
        bank = _choose_bank(m, view, each, view.pixels / 1024 * (256 if is_frozen else 2048), plan)
    detection.add_solver(
        plan,
        "adamw at 0.0001, as DETR was trained"
        + ", and ten times that for the class head" * is_frozen,
        ("adamw", 1e-3 if is_frozen else 1e-4, 0.1, 1e-4, 0.1),
    )
    enough = min(max(8 * m.images, 100), 400 + m.objects / 2) * more
    _choose_steps(m, view, (bank, each, 60 if is_frozen else 60 + each / 2), enough, plan)
    return plan


def _dinov2_side(m: BoxMeasurements, situation: Situation) -> float:
    """The root of the largest frame's area that leaves time for two views of each image, and room
    for one."""
    if situation.gpu:
        return 896
    affordable = situation.work(_WORK, m.images) / (3.8 * m.images)
    sides = (side for side in range(1024, 320, -16) if _dinov2_work(side**2) <= affordable)
    roomy = math.sqrt(0.9 * _BANK_MB * 2**20 / m.images / _CELL_BYTES * _CELL)
    return max(min(next(sides, 0), roomy, 560 * situation.leisure**0.12), 320)


def plan_dinov2(m: BoxMeasurements, network: Network, situation: Situation) -> Choices:
    """The fast variant's head on DINOv2."""
    plan, more, side = Choices(situation), situation.leisure, _dinov2_side(m, situation)
    view = choose_view(m, plan, (min(448 * more**0.12, side), side), small_object=32 * more**0.12)
    width, layers = (256, 4) if situation.gpu else (128, 2 if more < 4 else 3)
    plan.add(
        "model",
        f"DINOv2 under a decoder {width} wide with {layers} layers, which samples boxes' edges",
        pretrained_keys(network)
        | under("MODEL.BACKBONE", NAME=network.name, LEVELS=2, WIDTHS=(width // 4, width), DEPTH=3)
        | under("MODEL.DETR", HIDDEN_DIM=width, NHEADS=width // 32, DIM_FEEDFORWARD=2 * width)
        | under("MODEL.DETR", ENC_LAYERS=0, DEC_LAYERS=layers, DROPOUT=0.0, PROPOSALS=True)
        | under("MODEL.DETR", CLASS_LOSS="focal", CLASS_WEIGHT=2.0, EDGES=True),
    )
    detection.choose_queries(m, view, math.isqrt(_CELL), plan)
    stages = 2 if situation.gpu else 5 if more < 16 else 4  # fewer steps cost more than that gains
    plan.add(
        "frozen",
        "all of DINOv2" if stages == 5 else f"the first {3 * stages - 3} of DINOv2's 12 blocks",
        under("MODEL.BACKBONE", FREEZE_AT=stages, FREEZE_ANY=True),
    )
    _choose_mild_augmentation(m, view, plan)
    each, cells = _dinov2_work(view.pixels), view.pixels / _CELL
    bank = _choose_bank(m, view, each, cells * _CELL_BYTES, plan)
    rate = 0.0005 if situation.gpu else 0.0015
    detection.add_solver(
        plan, f"muon at {rate:g}, which learns most in few steps", ("muon", rate, 0.02, 0.05, 1.0)
    )
    choose_test_precision(plan)
    trained = 0.036 * cells + 0.75 * each * max(5 - plan.number("MODEL.BACKBONE.FREEZE_AT"), 0)
    _choose_steps(m, view, (bank, each, trained), max(20 * m.images, 500) * more, plan)
    if bank:
        share = round(min(plan.number("SOLVER.MAX_ITER") / 15_000, 0.3), 2)
        why = f"{share:g} of DINOv2's channels; more would slow learning, and a long run needs more"
        plan.add("dropout", why, {"MODEL.BACKBONE.DROPOUT": share})
    return plan
