"""The choices that detectors on large trained networks share.

A CPU can only afford to run such a network. So it keeps the network frozen, and trains the rest on
a feature cache. Times are of one Zen 5 core.
"""

from typing import NamedTuple

from gal_det.data.fingerprint import BoxFingerprint
from gal_det.recipes import detection
from gal_det.recipes.choices import (
    Choices,
    Work,
    choose_batch,
    choose_length,
    choose_quick_model,
    tell_cost,
    under,
    views_in_words,
)
from gal_det.recipes.second_look import choose_second_look, looking_ms
from gal_det.recipes.view import View

RUN_MS = 600_000  # for a small set; trying the starts and scoring come on top
CACHE_MB = 2200
_CACHE_SHARE = 0.55  # of the run's time, at most, unless one view of each image takes longer
_STEPS_SHARE = 0.47  # of the run's time
_LOOK_SHARE = 2 / 3  # of the time that a step trains the detector, that the second look adds to it
_LOOK_RUN_MS = 90_000  # that a small set's steps get on top, with a second look
_MOST_VIEWS = 12  # of an input; more teach nothing new in the usual time
_STEP_MS = 40  # whatever the batch
_CPU_BATCH = 4
# On an H100, 1,000 steps of 16 were enough to pass a CPU's score on two sets.
_GPU_LEAST_SAMPLES, _GPU_EPOCHS = 16_000, 20
_MILD_ZOOM, _WIDE_ZOOM = (0.8, 1.4), (0.4, 1.4)
_FLOAT32_SLOWDOWN = 2.4  # of the network, against 16 bits


class Costs(NamedTuple):
    """What one input costs."""

    frozen_ms: float  # to pass through the frozen layers, in 16 bits
    trained_ms: float  # to train the other layers on it


def can_run(quick_plan: Choices) -> bool:
    """Tell from the quick model's plan whether a large network suits the data and the device.

    It is too slow for tiles. On a CPU it needs the feature cache, and so images of one size
    and the network must stay frozen.
    """
    situation = quick_plan.situation
    if quick_plan.value("INPUT.TILE.SIZE"):
        return False
    has_feature_cache = situation.has_feature_cache and bool(quick_plan.value("INPUT.FRAME"))
    return situation.gpu or (
        has_feature_cache and "MODEL.BACKBONE.FREEZE_AT" not in situation.fixed
    )


def choose_feature_cache(
    m: BoxFingerprint, view: View, view_ms: float, view_bytes: float, plan: Choices
) -> bool:
    """Choose as many views as there is time for, and tell whether the run has a cache."""
    situation = plan.situation
    has_one_size = view.tiles or plan.value("INPUT.FRAME")
    if situation.gpu or not (situation.has_feature_cache and has_one_size):
        return False
    affordable = _CACHE_SHARE * situation.work(RUN_MS, m.images) / view_ms / m.images
    wanted = min(affordable, _MOST_VIEWS * view.inputs_per_image * situation.time_budget)
    room = CACHE_MB * 2**20 / view_bytes / m.images
    views = int(max(min(wanted, room), view.inputs_per_image))
    banks = max(int(wanted / views), 1)
    why = f"{views_in_words(views * banks)}, kept as the frozen layers' output"
    if banks > 1:
        why += f", {views} at a time"
    plan.add("feature cache", why, under("DATALOADER", VIEWS=views, BANKS=banks, CACHE_MB=CACHE_MB))
    return bool(plan.value("DATALOADER.VIEWS"))


def choose_mild_augmentation(
    m: BoxFingerprint, view: View, plan: Choices, *, zooms_far_out: bool = False
) -> None:
    detection.choose_flips(m, view, plan)
    least, most = _WIDE_ZOOM if zooms_far_out else _MILD_ZOOM
    why = "new images may have smaller objects" if zooms_far_out else "the network has seen much"
    plan.add(
        "augmentation",
        f"zoom from {least} to {most} and mild colour changes, as {why}",
        under("INPUT", ZOOM=(least, most), COLOR_JITTER=0.25, SATURATION=0.3, SPLICE=0.0),
    )


def choose_steps(
    m: BoxFingerprint,
    view: View,
    costs: Costs,
    enough_cpu_steps: float,
    plan: Choices,
    *,
    wants_look: bool = True,
) -> None:
    """Choose the batch and the length. More images never get fewer steps."""
    situation = plan.situation
    batch = detection.gpu_batch(m) if situation.gpu else _CPU_BATCH
    choose_batch(plan, batch, "which suits the device")
    batch = int(plan.number("SOLVER.IMS_PER_BATCH"))
    head_ms = _STEP_MS + batch * costs.trained_ms
    look_ms = choose_second_look(m, view, plan, _LOOK_SHARE * head_ms, is_usual=wants_look)
    uncached_ms = head_ms + look_ms + batch * costs.frozen_ms
    step_ms = uncached_ms
    if plan.value("DATALOADER.VIEWS"):
        step_ms -= batch * costs.frozen_ms
    if situation.gpu:
        samples = max(_GPU_LEAST_SAMPLES, _GPU_EPOCHS * m.images * view.inputs_per_image)
        steps = min(samples / batch, detection.gpu_steps(m, view, plan))
        enough = detection.enough_steps(m, view, plan)
        why = f"for {m.images:,} images on a GPU"
    else:
        # A small set's steps share the time with its cache. A large set's draw only new views.
        steps_ms = _STEPS_SHARE * situation.work(RUN_MS, images=0)
        beside_cache = (steps_ms + (_LOOK_RUN_MS if look_ms else 0)) / step_ms
        steps = max(beside_cache, situation.work(RUN_MS, m.images) / uncached_ms)
        enough = enough_cpu_steps
        why = "a CPU's work for some minutes"
    if enough < steps:
        steps = enough
        why = f"as {m.images} images have no more to teach"
    choose_length(plan, m.images, steps, why, reviews=situation.gpu)
    choose_quick_model(plan)
    plan.work = Work(step_ms - look_ms, costs.frozen_ms)
    slowdown = 1 if plan.value("TEST.AMP") else _FLOAT32_SLOWDOWN
    detector_ms = costs.frozen_ms * max(view.tiles, 1) * slowdown
    tell_cost(plan, detector_ms + looking_ms(m, plan, view.tiles), is_quick=False)
