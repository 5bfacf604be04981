"""The quick detector's recipe, and the choices that all detectors share.

Each function makes one choice (see docs/plan.md).
"""

import math
from dataclasses import replace
from typing import NamedTuple

from gal_det.config.values import Values
from gal_det.data.fingerprint import BoxFingerprint
from gal_det.recipes.choices import (
    Choices,
    Situation,
    Work,
    choose_batch,
    choose_early_decay,
    choose_length,
    choose_quick_model,
    choose_test_precision,
    choose_unmirrored,
    effort,
    images_to_follow,
    may_mirror,
    nearest_multiple,
    pretrained_keys,
    tell_cost,
    under,
)
from gal_det.recipes.heads import KEYPOINTS, ROTATED, wanted_heads
from gal_det.recipes.second_look import choose_second_look, looking_ms
from gal_det.recipes.view import View, choose_view

# Times are of one Zen 4 core, on which fast_tiny.yaml takes 690,000 ms for BCCD.
_TRAINING_MS = 540_000
_ZEN5_SHARE = 0.55  # of such a time, that a Zen 5 takes
_STEP_MS = 60  # whatever the batch
_SCRATCH_PIXEL_MS = 1.5e-4  # of training the small backbone
_PRETRAINED_PIXEL_MS = 3.3e-4
_SHORTENED_PIXEL_MS = 4.0e-4  # of one that ends at stride 16, and so trains a finer stage
_CELL_MS, _QUERY_MS, _CELL_AND_QUERY_MS = 0.008, 0.04, 1e-4
_SCORING_SHARE = 0.5  # of the time that training on the same input takes
_REVIEWED_SHARE = 0.8  # images that the reviews score in all, as a share of the training ones
_MOST_REVIEW_SHARE = 0.3  # of the training's time
_HELD_OUT_SHARE = 0.3  # validation images, for each training one
_MOST_CHECK_SHARE = 0.03  # of that time, for each of the five checks on whether to end early

_MOST_EPOCHS = 130  # twice as many from scratch
FEWEST_STEPS = 300  # in which a new detection head learns much
_GPU_SAMPLES = 64_000  # that a GPU trains on, for a set of `_GPU_USUAL_INPUTS`
_GPU_USUAL_INPUTS = 100  # more get more, by the root of their number
_GPU_BATCH = 16
_SMALL_GPU_BATCH, _SMALL_GPU_STEPS = 2, 0.6  # times a CPU's, where a GPU trains the CPU's model
_LARGE_INPUT_PIXELS = 70_000
_MOST_QUERIES = 900
_STEADY_VARIATION = 0.45
_COUNTED_BY_COCO = 100  # detections in an image
_PRETRAINED_KEYS = {"MODEL.WEIGHTS", "MODEL.BACKBONE.FREEZE_AT"}  # who gives one expects weights
_CACHED_PIXELS = 350e6  # what the default DATALOADER.CACHE_MB holds


class _Strides(NamedTuple):
    finest: int
    coarsest: int

    @property
    def levels(self) -> int:
        return round(math.log2(self.coarsest / self.finest)) + 1


def _strides(view: View) -> _Strides:
    """Give a small object a cell of its own, and a large one not too many."""
    objects = view.objects
    finest = 32
    if objects.low < 20 or objects.median < 32:
        finest = 8
    elif objects.low < 80:
        finest = 16
    return _Strides(finest, 32 if objects.high > 160 or finest == 32 else 16)


def _own_strides(plan: Choices) -> _Strides:
    coarsest = 16 if plan.value("MODEL.BACKBONE.DILATION") else 32
    if plan.value("MODEL.BACKBONE.NAME") == "tiny":
        coarsest = 2 << len(plan.numbers("MODEL.BACKBONE.WIDTHS"))
    coarsest >>= int(plan.number("MODEL.BACKBONE.SKIP_LEVELS"))
    return _Strides(max(coarsest >> int(plan.number("MODEL.BACKBONE.LEVELS") - 1), 1), coarsest)


def _repeats_itself(m: BoxFingerprint, view: View) -> bool:
    """Tell whether many objects look alike and keep their size, with no wide background to search,
    as under a fixed camera or a microscope. A small network learns those before a large adapts."""
    return m.objects >= 1000 and m.looks.likeness > 0.65 and m.variation < 0.25 and not view.tiles


def _prefers_scratch(m: BoxFingerprint, view: View, situation: Situation) -> bool:
    wants_weights = situation.names_start or situation.fixed.keys() & _PRETRAINED_KEYS
    return not (situation.gpu or situation.own_model or wants_weights) and _repeats_itself(m, view)


def _choose_backbone(m: BoxFingerprint, view: View, plan: Choices) -> None:
    situation = plan.situation
    why = "there are no weights to start from"
    if _prefers_scratch(m, view, situation):
        plan.situation = replace(situation, network=None)
        why = f"its quick steps do better on {m.objects:,} objects so alike"
    if network := plan.situation.network:
        keys = pretrained_keys(network) | {"MODEL.BACKBONE.NAME": network.name}
        plan.add(
            "backbone", f"{network.name} with ImageNet weights, as they do best on such data", keys
        )
    else:
        widths, depth = ((48, 96, 192, 384), 3) if situation.gpu else ((16, 48, 96, 128), 2)
        keys = under("MODEL.BACKBONE", NAME="tiny", WIDTHS=widths, DEPTH=depth)
        plan.add("backbone", f"a small one from scratch, as {why}", keys)


def _choose_model(m: BoxFingerprint, view: View, plan: Choices) -> _Strides:
    situation = plan.situation
    strides = _strides(view)
    if situation.own_model:
        keys = pretrained_keys(situation.network) if situation.network else {}
        keys.pop("MODEL.WEIGHTS", None)
        plan.add("model", "the one that your keys or checkpoint describe", keys)
        return _own_strides(plan)
    _choose_backbone(m, view, plan)
    plan.add(
        "levels",
        f"strides {strides.finest} to {strides.coarsest}, for objects of {view.objects.low:.0f} to"
        f" {view.objects.high:.0f} pixels",
        under("MODEL.BACKBONE", LEVELS=strides.levels, SKIP_LEVELS=int(strides.coarsest == 16)),
    )
    width, heads, hidden, layers = (256, 8, 1024, 4) if situation.gpu else (96, 4, 256, 2)
    plan.add(
        "transformer",
        f"{width} wide with {layers} decoder layers, for a {'GPU' if situation.gpu else 'CPU'}",
        under("MODEL.DETR", HIDDEN_DIM=width, NHEADS=heads, DIM_FEEDFORWARD=hidden)
        | under("MODEL.DETR", ENC_LAYERS=1, DEC_LAYERS=layers, DROPOUT=0.0, PROPOSALS=True)
        | under("MODEL.DETR", CLASS_LOSS="focal", CLASS_WEIGHT=2.0),
    )
    return strides


def detections_counted(m: BoxFingerprint) -> int:
    """Return COCO's limit on an image's detections, or twice the objects where that is too low."""
    if m.most_objects <= 0.8 * _COUNTED_BY_COCO:
        return _COUNTED_BY_COCO
    return math.ceil(2 * m.most_objects / 100) * 100


def choose_fallback(plan: Choices) -> None:
    """Guard a published detector against its training. One that gal-det has trained may know the
    images that check it, so the check would favour it."""
    situation = plan.situation
    if situation.is_native and not (situation.own_model or situation.fixed.get("MODEL.WEIGHTS")):
        why = "the starting weights, if training should lower their score"
        plan.add("fallback", why, {"SOLVER.FALL_BACK": True})


def choose_queries(m: BoxFingerprint, view: View, stride: int, plan: Choices) -> None:
    queries = min(math.ceil((1.2 * view.most_objects + 5) / 10) * 10, _MOST_QUERIES)
    place = "a tile" if view.tiles else "an image"
    counted = detections_counted(m)
    plan.add(
        "queries",
        f"{queries}, for up to {view.most_objects} objects in {place}"
        + (f"; AP counts {counted} an image" if counted > _COUNTED_BY_COCO else ""),
        {"MODEL.DETR.NUM_OBJECT_QUERIES": queries, "TEST.DETECTIONS_PER_IMAGE": counted},
    )
    if plan.value("MODEL.DETR.PROPOSALS") and plan.value("MODEL.DETR.CLASS_LOSS") == "focal":
        cells = view.objects.median / stride
        anchor = min(max(round(cells), 2), 8)
        matches = min(max(round(cells**2 / 3), 3), 6)
        # The boxes around long neighbours overlap far more than those do.
        distinct = 0.85 if ROTATED in wanted_heads(m, plan) else 0.6
        plan.add(
            "proposals",
            f"{anchor} cells wide and {matches} to an object, as a typical one spans {cells:.1f}",
            under("MODEL.DETR", ANCHOR_CELLS=anchor, DENSE_MATCHES=matches, DISTINCT_IOU=distinct),
        )


def _choose_frozen(strides: _Strides, plan: Choices) -> None:
    situation = plan.situation
    if not situation.network:
        return
    stages = round(math.log2(strides.coarsest)) - (1 if situation.time_budget < 4 else 2)
    stages = 2 if situation.gpu else stages
    plan.add(
        "frozen",
        f"batch norm and the first {stages} stages"
        + ("" if situation.gpu else ", and depthwise kernels, which a CPU trains slowly"),
        under("MODEL.BACKBONE", FREEZE_AT=stages, FREEZE_ANY=True, FREEZE_NORM=True)
        | under("MODEL.BACKBONE", FREEZE_DEPTHWISE=not situation.gpu),
    )


def sizes_vary(m: BoxFingerprint) -> bool:
    """Tell whether a class's objects have many sizes, as they do at many distances."""
    return m.variation > _STEADY_VARIATION


def choose_flips(m: BoxFingerprint, view: View, plan: Choices) -> None:
    """Choose the flips. Small things with no top or bottom and no perspective are seen from above,
    as from the air or under a microscope, and may be turned over."""
    any_way_up = m.looks.upright < 0.7 and 0.15 < m.tall < 0.85
    any_way_up &= m.shares.median < 0.25 and not sizes_vary(m) and not m.twins.upside_down
    if KEYPOINTS in wanted_heads(m, plan) and not m.has_known_pairs:
        flip, why = "none", "no flips, since it is not known which keypoints swap in a mirror"
    elif not may_mirror(m):
        flip, why = (
            "none",
            "no flips, since a mirror changes the objects' looks or their class",
        )
    elif any_way_up:
        flip, why = "both", "flips both ways, since the objects show no top or bottom"
    else:
        flip, why = "horizontal", "left-right flips, since the objects are upright"
    turns = flip == plan.situation.fixed.get("INPUT.RANDOM_FLIP", flip) == "both" and view.tiles > 0
    turns &= not m.twins.transposed
    plan.add("flips", why, under("INPUT", RANDOM_FLIP=flip, TRANSPOSE=turns))
    choose_unmirrored(m.twins, plan)


def choose_augmentation(m: BoxFingerprint, view: View, plan: Choices) -> None:
    choose_flips(m, view, plan)
    # Where sizes vary anyway, or few objects must stand for many, the model has more to learn.
    varied = sizes_vary(m) or m.objects < 1000
    zoom = (0.6, 1.5) if varied else (0.75, 1.3)
    from_scratch = not plan.situation.network
    plan.add(
        "augmentation",
        f"zoom from {zoom[0]} to {zoom[1]} and colour changes, for {m.objects:,} objects",
        under("INPUT", ZOOM=zoom, COLOR_JITTER=0.4 if varied else 0.25)
        | under("INPUT", SATURATION=0.7 if varied else 0.0, SPLICE=0.3 * (varied and from_scratch)),
    )
    if m.images * view.decoded > _CACHED_PIXELS:
        why = "4 tiles from each decoded image, as the images do not fit in memory"
        plan.add("loading", why, {"DATALOADER.REPEATS": 4})


class SolverChoice(NamedTuple):
    optimizer: str
    rate: float
    backbone_share: float  # of the rate
    decay: float
    clip: float  # the limit of the gradient's norm


def add_solver(plan: Choices, why: str, settings: SolverChoice) -> None:
    name, rate, backbone, decay, clip = settings
    plan.add(
        "optimizer",
        why,
        under("SOLVER", OPTIMIZER=name, BASE_LR=rate, BACKBONE_MULTIPLIER=backbone)
        | under("SOLVER", WEIGHT_DECAY=decay, LR_SCHEDULER_NAME="WarmupCosineLR")
        | under("SOLVER.CLIP_GRADIENTS", ENABLED=True, CLIP_VALUE=clip)
        | {"SOLVER.AMP.ENABLED": True, "SOLVER.TF32": plan.situation.gpu},
    )


def _choose_solver(plan: Choices) -> None:
    situation = plan.situation
    if situation.network:
        # At 0.3 of the rate, a pretrained backbone falls apart in a few thousand steps.
        share = 0.1 if situation.gpu else 0.07
        solver = SolverChoice("muon", rate=0.003, backbone_share=share, decay=0.05, clip=1.0)
    else:
        solver = SolverChoice("muon", rate=0.005, backbone_share=1.0, decay=0.15, clip=1.0)
    if situation.gpu:
        solver = solver._replace(rate=0.0005)
    wants_other = situation.fixed.get("SOLVER.OPTIMIZER", "muon") != "muon"
    if wants_other or not plan.value("MODEL.DETR.PROPOSALS"):
        solver = solver._replace(optimizer="adamw", rate=solver.rate * 0.6)
    why = "with a cosine schedule, which learns most in few steps"
    add_solver(plan, f"{solver.optimizer} at {solver.rate:.2g} {why}", solver)


def _input_ms(view: View, strides: _Strides, plan: Choices) -> float:
    """Return the time of training on one input."""
    pixel_ms = _SCRATCH_PIXEL_MS
    if plan.situation.network:
        pixel_ms = _SHORTENED_PIXEL_MS if strides.coarsest == 16 else _PRETRAINED_PIXEL_MS
    cells = view.pixels / strides.finest**2
    queries = plan.number("MODEL.DETR.NUM_OBJECT_QUERIES")
    cell_ms = _CELL_MS + _CELL_AND_QUERY_MS * queries
    return pixel_ms * view.pixels + cell_ms * cells + _QUERY_MS * queries


def gpu_batch(m: BoxFingerprint) -> int:
    return nearest_multiple(min(m.images / 4, _GPU_BATCH), 4)


def gpu_steps(m: BoxFingerprint, view: View, plan: Choices) -> float:
    inputs = m.images * view.inputs_per_image
    samples = _GPU_SAMPLES * math.sqrt(max(inputs / _GPU_USUAL_INPUTS, 1))
    return samples / plan.number("SOLVER.IMS_PER_BATCH")


def enough_steps(m: BoxFingerprint, view: View, plan: Choices) -> float:
    """Return the steps after which the images have no more to teach."""
    epochs = _MOST_EPOCHS if plan.situation.network else 2 * _MOST_EPOCHS
    samples = epochs * m.images * view.inputs_per_image
    return max(samples / plan.number("SOLVER.IMS_PER_BATCH"), FEWEST_STEPS)


def _choose_steps(m: BoxFingerprint, view: View, strides: _Strides, plan: Choices) -> None:
    """Choose the length. The second look comes on top. So does scoring, so that more images never
    get less training."""
    input_ms = _input_ms(view, strides, plan)
    step_ms = _STEP_MS + plan.number("SOLVER.IMS_PER_BATCH") * input_ms
    choose_second_look(m, view, plan, _ZEN5_SHARE * step_ms)  # it learns as much from its time
    scoring_ms = _SCORING_SHARE * max(view.tiles, 1) * input_ms
    training_ms = _TRAINING_MS * effort(m.images)
    if plan.situation.gpu:
        steps = gpu_steps(m, view, plan)
        why = f"for {m.images:,} images on a GPU"
    else:
        steps = training_ms / step_ms
        why = "a few minutes' work for a CPU"
        if effort(m.images) > 1:
            why += f", times {effort(m.images):.1f} for so many images"
    if (enough := enough_steps(m, view, plan)) < steps:
        steps = enough
        why = f"as {m.images} images have no more to teach"
    predicting_ms = scoring_ms + looking_ms(m, plan, view.tiles)
    reviews_ms = _REVIEWED_SHARE * m.images * predicting_ms
    reviews = plan.situation.gpu or reviews_ms < _MOST_REVIEW_SHARE * training_ms
    choose_length(plan, m.images, steps, why, reviews)
    followed = min(images_to_follow(m.objects / m.images), _HELD_OUT_SHARE * m.images)
    if followed * predicting_ms < _MOST_CHECK_SHARE * training_ms:
        choose_early_decay(plan)
    choose_quick_model(plan)
    plan.work = Work(_ZEN5_SHARE * step_ms, _ZEN5_SHARE * scoring_ms)
    plan.useful_steps = FEWEST_STEPS
    tell_cost(plan, predicting_ms, is_quick=True)


def _choose_network(m: BoxFingerprint, plan: Choices) -> tuple[View, _Strides]:
    """Choose all but the batch and the length."""
    view = choose_view(m, plan)
    strides = _choose_model(m, view, plan)
    choose_queries(m, view, strides.finest, plan)
    _choose_frozen(strides, plan)
    choose_augmentation(m, view, plan)
    _choose_solver(plan)
    return view, strides


def _small_model_on_gpu(m: BoxFingerprint, situation: Situation) -> Choices | None:
    """Plan a CPU's model, if that is the small one. On a GPU, the time of so small a step goes to
    launching its kernels, so the run takes fewer steps on larger batches."""
    as_cpu = replace(situation, gpu=False, ranks=1)
    if situation.milliseconds or not _prefers_scratch(m, choose_view(m, Choices(as_cpu)), as_cpu):
        return None
    on_cpu = plan_detection(m, replace(as_cpu, fixed=_without_length(situation.fixed)))
    plan = Choices(as_cpu)
    view, _ = _choose_network(m, plan)
    plan.situation = replace(situation, network=None)
    plan.add("device", "a GPU trains a CPU's model, in fewer steps", {"SOLVER.TF32": True})
    batch = _SMALL_GPU_BATCH * int(on_cpu.number("SOLVER.IMS_PER_BATCH"))
    choose_batch(plan, batch, f"or {_SMALL_GPU_BATCH} times a CPU's")
    choose_second_look(m, view, plan, math.inf)
    steps = max(_SMALL_GPU_STEPS * on_cpu.number("SOLVER.MAX_ITER"), FEWEST_STEPS)
    choose_length(plan, m.images, steps, "which show more images than a CPU's run does")
    tell_cost(plan, on_cpu.cost, is_quick=True)
    plan.useful_steps = FEWEST_STEPS
    choose_test_precision(plan)
    return plan


def _without_length(fixed: Values) -> Values:
    keys = "SOLVER.IMS_PER_BATCH", "SOLVER.MAX_ITER", "SOLVER.EPOCHS"
    return {key: value for key, value in fixed.items() if key not in keys}


def plan_detection(m: BoxFingerprint, situation: Situation) -> Choices:
    """Plan the fast variant: on an ImageNet network, from scratch, or as the user shaped it."""
    if situation.gpu and (small := _small_model_on_gpu(m, situation)):
        return small
    plan = Choices(situation)
    view, strides = _choose_network(m, plan)
    if situation.gpu:
        choose_batch(plan, gpu_batch(m), "for a GPU")
    elif view.pixels > _LARGE_INPUT_PIXELS:
        choose_batch(plan, 4, "as large inputs hold objects enough, and more steps teach more")
    else:
        choose_batch(plan, 8, "as smaller ones would waste a CPU's time on inputs this small")
    _choose_steps(m, view, strides, plan)
    if view.tiles or plan.value("MODEL.SECOND_LOOK.ENABLED"):
        choose_test_precision(plan)
    return plan
