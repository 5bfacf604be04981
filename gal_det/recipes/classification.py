"""The quick classifier's recipe, and the choices that all classifiers share."""

from dataclasses import replace

from gal_det.data.fingerprint import LabelFingerprint
from gal_det.recipes.choices import (
    Choices,
    Network,
    Situation,
    Work,
    choose_batch,
    choose_length,
    choose_unmirrored,
    effort,
    may_mirror,
    nearest_multiple,
    pretrained_keys,
    tell_cost,
    under,
)

_LEAST_PRETRAINED_SIDE = 20  # smaller images hold nothing that an ImageNet network knows
MANY_IMAGES = 2000  # they get a larger batch
IMAGES_TO_A_PHOTOGRAPH = 10  # so many of a classifier's images count as one of a detector's
_FEW_TO_A_CLASS = 50  # with fewer images, only the last layer trains
_PRETRAINED_SIZE = 224
_FINE_TUNING_EPOCHS, _SCRATCH_EPOCHS, _FEWEST_STEPS = 30, 60, 100

# Times are of one Zen 4 core.
_TRAINING_MS = 450_000
_STEP_MS = 25  # whatever the batch
_FROZEN_PIXEL_MS, _FINE_TUNING_PIXEL_MS, _SCRATCH_PIXEL_MS = 2.6e-4, 4.4e-4, 1.2e-3


def choose_picture(m: LabelFingerprint, plan: Choices) -> None:
    """Show the model all that may tell the class, and nothing that would change it."""
    plan.add("crop", "none: the whole picture is stretched to a square", {"INPUT.TEST_CROP": 0.0})
    if may_mirror(m):
        plan.add("flips", "left-right, which keep the class", {"INPUT.RANDOM_FLIP": "horizontal"})
    else:
        why = "none, since a mirror changes what the classes look like"
        plan.add("flips", why, {"INPUT.RANDOM_FLIP": "none"})
    choose_unmirrored(m.twins, plan)


def choose_sgd(
    plan: Choices, *, rate: float, decay: float, backbone_share: float, why: str
) -> None:
    plan.add(
        "optimizer",
        f"sgd at {rate:g} with a cosine schedule, {why}",
        under("SOLVER", OPTIMIZER="sgd", BASE_LR=rate, MOMENTUM=0.9, WEIGHT_DECAY=decay)
        | under("SOLVER", BACKBONE_MULTIPLIER=backbone_share, LR_SCHEDULER_NAME="WarmupCosineLR")
        | {"SOLVER.AMP.ENABLED": True, "MODEL.CLASSIFIER.LABEL_SMOOTHING": 0.1},
    )


def _fine_tune(m: LabelFingerprint, network: Network, plan: Choices) -> None:
    situation = plan.situation
    keys = pretrained_keys(network) | under("MODEL.CLASSIFIER", NAME=network.name, ZERO_HEAD=True)
    plan.add("model", f"{network.name} with ImageNet weights, which learns from few images", keys)
    size = _PRETRAINED_SIZE
    if not situation.gpu:
        size = min(nearest_multiple(4 * m.shorter_side, 32), size)
    plan.add(
        "input",
        f"{size}x{size}, near what the network learned at; the images have about {m.shorter_side}",
        under("INPUT", SIZE=size, SHIFT=size // 16)
        | {"TEST.IMS_PER_BATCH": 256 if situation.gpu else 32},  # more would take gigabytes
    )
    few = m.images < _FEW_TO_A_CLASS * m.classes
    stages = 1 if situation.gpu else 4
    if few:
        stages = 5
    plan.add(
        "frozen",
        ("all but the last layer" if few else f"batch norm and the first {stages} stages")
        + f", with {m.images / m.classes:.0f} images to a class",
        under("MODEL.BACKBONE", FREEZE_AT=stages, FREEZE_ANY=True, FREEZE_NORM=True)
        | under("MODEL.BACKBONE", FREEZE_DEPTHWISE=not situation.gpu),
    )
    choose_picture(m, plan)
    if few:
        why = "low, so that the layer does not learn few images by heart"
        choose_sgd(plan, rate=0.003, decay=1e-4, backbone_share=1.0, why=why)
    else:
        why = "a tenth of it for the trained network"
        choose_sgd(plan, rate=0.03, decay=1e-4, backbone_share=0.1, why=why)
    plan.add(
        "clipping",
        "at 2, for the first steps",
        under("SOLVER.CLIP_GRADIENTS", ENABLED=True, CLIP_VALUE=2.0),
    )
    batch = 128 if situation.gpu and m.images >= MANY_IMAGES else 32
    choose_batch(plan, batch, f"for {m.images:,} images")
    # One layer alone is quicker to train, but fewer images must not get more steps.
    _choose_steps(m, plan, _FINE_TUNING_PIXEL_MS, _FINE_TUNING_EPOCHS)
    tell_cost(plan, _FROZEN_PIXEL_MS * plan.number("INPUT.SIZE") ** 2, is_quick=True)


def _from_scratch(m: LabelFingerprint, plan: Choices) -> None:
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
    choose_picture(m, plan)
    choose_sgd(plan, rate=0.1, decay=1e-3, backbone_share=1.0, why="as is usual for a small CNN")
    choose_batch(plan, 128 if m.images >= MANY_IMAGES else 32, f"for {m.images:,} images")
    _choose_steps(m, plan, _SCRATCH_PIXEL_MS, _SCRATCH_EPOCHS)


def _choose_steps(m: LabelFingerprint, plan: Choices, pixel_ms: float, epochs: int) -> None:
    """Choose the length, where training on one pixel of an image takes `pixel_ms`."""
    batch = plan.number("SOLVER.IMS_PER_BATCH")
    image_ms = pixel_ms * plan.number("INPUT.SIZE") ** 2
    plan.work = Work(_STEP_MS + batch * image_ms, image_ms / 2)
    steps = max(epochs * m.images / batch, _FEWEST_STEPS)
    why = f"for {m.images:,} images"
    affordable = _TRAINING_MS * effort(m.images / IMAGES_TO_A_PHOTOGRAPH) / plan.work.step
    if affordable < steps and not plan.situation.gpu:
        steps, why = affordable, "a few minutes' work for a CPU"
    choose_length(plan, m.images, steps, why)


def trial_images(m: LabelFingerprint) -> tuple[int, int]:
    """Return how many images a trial learns from, and how many others it is scored on."""
    return min(max(6 * m.classes, 64), 600), min(max(2 * m.classes, 48), 200)


def plan_quick_classifier(m: LabelFingerprint, situation: Situation) -> Choices:
    """Plan to fine-tune an ImageNet network, or else to train a small CNN."""
    wants_weights = (
        situation.own_model or situation.names_start or "MODEL.WEIGHTS" in situation.fixed
    )
    if situation.network and (wants_weights or m.shorter_side >= _LEAST_PRETRAINED_SIDE):
        plan = Choices(situation)
        _fine_tune(m, situation.network, plan)
    else:
        plan = Choices(replace(situation, network=None))
        _from_scratch(m, plan)
    return plan
