"""A classifier's recipe."""

from gal_det.data.images.measurements import LabelMeasurements
from gal_det.plan.choices import (
    Choices,
    Network,
    Situation,
    Trial,
    Work,
    choose_batch,
    choose_length,
    choose_test_precision,
    effort,
    mirror_keeps_class,
    nearest_multiple,
    pretrained_keys,
    tell_cost,
    under,
)

_LEAST_PRETRAINED_SIDE = 20  # smaller images hold nothing that an ImageNet network knows
_DINOV2_WORK = 540_000
_WORK = 450_000  # in the units of the detector's plan


def _choose_flips(m: LabelMeasurements, plan: Choices) -> None:
    if mirror_keeps_class(m.looks):
        plan.add("flips", "left-right, which keep the class", {"INPUT.RANDOM_FLIP": "horizontal"})
    else:
        why = "none, since a mirror changes what the classes look like"
        plan.add("flips", why, {"INPUT.RANDOM_FLIP": "none"})


def _sgd(plan: Choices, rate: float, decay: float, body: float, why: str) -> None:
    plan.add(
        "optimizer",
        f"sgd at {rate:g} with a cosine schedule, {why}",
        under("SOLVER", OPTIMIZER="sgd", BASE_LR=rate, MOMENTUM=0.9, WEIGHT_DECAY=decay)
        | under("SOLVER", BACKBONE_MULTIPLIER=body, LR_SCHEDULER_NAME="WarmupCosineLR")
        | {"SOLVER.AMP.ENABLED": True, "MODEL.CLASSIFIER.LABEL_SMOOTHING": 0.1},
    )


def _fine_tune(m: LabelMeasurements, network: Network, plan: Choices) -> None:
    situation = plan.situation
    keys = pretrained_keys(network) | under("MODEL.CLASSIFIER", NAME=network.name, ZERO_HEAD=True)
    plan.add("model", f"{network.name} with ImageNet weights, which learns from few images", keys)
    size = 224 if situation.gpu else min(nearest_multiple(4 * m.shorter_side, 32), 224)
    plan.add(
        "input",
        f"{size}x{size}, near what the network learned at; the images have about {m.shorter_side}",
        under("INPUT", SIZE=size, SHIFT=size // 16)
        | {"TEST.IMS_PER_BATCH": 256 if situation.gpu else 32},  # more would take gigabytes
    )
    few = m.images < 50 * m.classes
    stages = 5 if few else 1 if situation.gpu else 4
    plan.add(
        "frozen",
        ("all but the last layer" if few else f"batch norm and the first {stages} stages")
        + f", with {m.images / m.classes:.0f} images to a class",
        under("MODEL.BACKBONE", FREEZE_AT=stages, FREEZE_ANY=True, FREEZE_NORM=True)
        | under("MODEL.BACKBONE", FREEZE_DEPTHWISE=not situation.gpu),
    )
    _choose_flips(m, plan)
    if few:
        _sgd(plan, 0.003, 1e-4, 1.0, "low, so that the layer does not learn few images by heart")
    else:
        _sgd(plan, 0.03, 1e-4, 0.1, "a tenth of it for the trained network")
    plan.add(
        "clipping",
        "at 2, for the first steps",
        under("SOLVER.CLIP_GRADIENTS", ENABLED=True, CLIP_VALUE=2.0),
    )
    batch = 128 if situation.gpu and m.images >= 2000 else 32
    choose_batch(plan, batch, f"for {m.images:,} images")
    _choose_steps(m, plan, (2.6e-4 if few else 4.4e-4) * plan.number("INPUT.SIZE") ** 2, 30)
    tell_cost(plan, 2.6e-4 * plan.number("INPUT.SIZE") ** 2, is_quick=True)


def _dinov2_work(size: float) -> float:
    """Of computing one image's features."""
    tokens = (size / 14) ** 2
    return 4 + 0.22 * tokens + 1.2e-4 * tokens**2


def _on_dinov2(m: LabelMeasurements, network: Network, plan: Choices) -> None:
    """Its features are so good that one layer on top of them does."""
    situation = plan.situation
    keys = pretrained_keys(network) | under("MODEL.CLASSIFIER", NAME=network.name, ZERO_HEAD=True)
    plan.add("model", "one layer on the frozen DINOv2, whose features tell most things apart", keys)
    # The other splits are scored too.
    affordable = situation.work(_DINOV2_WORK, m.images // 10) / (1.3 * m.images)
    most = 14 * round(min(max(m.shorter_side, 224), 224 * situation.leisure**0.25, 448) / 14)
    sizes = (s for s in range(most, 112, -14) if situation.gpu or _dinov2_work(s) <= affordable)
    size = next(sizes, 112)
    plan.add(
        "input",
        f"{size}x{size}, as near what the network learned at as the time allows",
        under("INPUT", SIZE=size, SHIFT=size // 16)
        | {"TEST.IMS_PER_BATCH": 256 if situation.gpu else 8},
    )
    views = min(max(int(affordable / _dinov2_work(size)), 1), 8)
    plan.add(
        "frozen", "all but the last layer", under("MODEL.BACKBONE", FREEZE_AT=5, FREEZE_ANY=True)
    )
    if plan.number("MODEL.BACKBONE.FREEZE_AT") >= 5:
        why = f"{views} augmented views of each image, which pass through the frozen layers once"
        plan.add("bank", why, {"DATALOADER.VIEWS": views})
    _choose_flips(m, plan)
    _sgd(plan, 0.003, 1e-3, 0.01, "low, as the features are long")
    choose_test_precision(plan)
    choose_batch(plan, 64 if m.images >= 2000 else 32, f"for {m.images:,} images")
    steps = max(20 * m.images / plan.number("SOLVER.IMS_PER_BATCH"), 200)
    choose_length(plan, m.images, steps, f"for {m.images:,} images", reviews=situation.gpu)
    plan.work = Work(15, _dinov2_work(size))
    tell_cost(plan, _dinov2_work(size), is_quick=False)


def _from_scratch(m: LabelMeasurements, plan: Choices) -> None:
    gpu, own = plan.situation.gpu, plan.situation.own_model
    size = min(max(nearest_multiple(m.shorter_side, 8), 8), 128 if gpu else 64)
    if own:
        size = int(plan.number("INPUT.SIZE"))
        plan.add("model", f"the one that your keys or checkpoint describe, at {size}x{size}", {})
    else:
        narrow = (16, 32, 64, 128) if size > 32 else (32, 64, 128)
        widths = tuple(width * (3 if gpu else 1) for width in narrow)
        keys = under("MODEL.CLASSIFIER", NAME="small_cnn", WIDTHS=widths)
        plan.add("model", "a small CNN from scratch, as there are no weights that suit", keys)
        why = f"{size}x{size}; the images have about {m.shorter_side}"
        plan.add("input", why, under("INPUT", SIZE=size, SHIFT=size // 16))
    _choose_flips(m, plan)
    _sgd(plan, 0.1, 1e-3, 1.0, "as is usual for a small CNN")
    choose_batch(plan, 128 if m.images >= 2000 else 32, f"for {m.images:,} images")
    _choose_steps(m, plan, 1.2e-3 * plan.number("INPUT.SIZE") ** 2, 60)


def _choose_steps(m: LabelMeasurements, plan: Choices, each: float, epochs: int) -> None:
    """`each` is the work of training on one image."""
    batch = plan.number("SOLVER.IMS_PER_BATCH")
    steps, why = max(epochs * m.images / batch, 100), f"for {m.images:,} images"
    affordable = _WORK * effort(m.images / 10) / (25 + batch * each)
    if affordable < steps and not plan.situation.gpu:
        steps, why = affordable, "a few minutes' work for a CPU"
    plan.work = Work(25 + batch * each, each / 2)
    choose_length(plan, m.images, steps, why)


def plan_classification(m: LabelMeasurements, situation: Situation) -> Choices:
    plan = Choices(situation)
    asked = situation.own_model or "MODEL.WEIGHTS" in situation.fixed
    asked |= situation.base.get("PLAN.START", "auto") != "auto"
    if situation.network and situation.network.start == "dinov2":
        _on_dinov2(m, situation.network, plan)
    elif situation.network and (asked or m.shorter_side >= _LEAST_PRETRAINED_SIDE):
        _fine_tune(m, situation.network, plan)
        learned, scored = min(max(6 * m.classes, 64), 600), min(max(2 * m.classes, 48), 200)
        is_free = not situation.fixed.keys() & {
            "MODEL.BACKBONE.FREEZE_AT",
            "DATALOADER.CACHE_FEATURES",
        }
        plan.trials = {"dinov2": Trial(learned, scored, 100, 95)} if is_free else {}
        plan.trials["imagenet"] = Trial(learned, scored, 30)
    else:
        _from_scratch(m, plan)
    return plan
