"""A detector's recipe. Each function makes one choice; docs/plan.md has the evidence."""

import math
from dataclasses import replace
from typing import NamedTuple

from gal_det.data.images.measurements import BoxMeasurements
from gal_det.plan.choices import (
    Choices,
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
from gal_det.plan.view import View, choose_view

# Work is counted in milliseconds of one Zen 4 core, on which fast_tiny.yaml takes 690,000 for BCCD.
_WORK = 540_000
_ON_ZEN5 = 0.55  # the share of that time
_MOST_EPOCHS = 130  # twice as many from scratch
_TRIALS = {
    "coco": Trial(32, 16, steps=0, enough=45, lead=-10),
    "imagenet": Trial(32, 16, steps=150, enough=25),
    "dinov2": Trial(32, 16, steps=120, lead=15),
}
_PRETRAINED_KEYS = {"MODEL.WEIGHTS", "MODEL.BACKBONE.FREEZE_AT"}  # who gives one expects weights
_CACHED_PIXELS = 350e6  # what the default DATALOADER.CACHE_MB holds


class _Strides(NamedTuple):
    finest: int
    coarsest: int

    @property
    def levels(self) -> int:
        return round(math.log2(self.coarsest / self.finest)) + 1


def _strides(view: View) -> _Strides:
    """A small object needs a cell of its own, and a large one must not span too many."""
    objects = view.objects
    finest = 8 if objects.low < 20 or objects.median < 32 else 16 if objects.low < 80 else 32
    return _Strides(finest, 32 if objects.high > 160 or finest == 32 else 16)


def _own_strides(plan: Choices) -> _Strides:
    coarsest = 16 if plan.value("MODEL.BACKBONE.DILATION") else 32
    if plan.value("MODEL.BACKBONE.NAME") == "tiny":
        coarsest = 2 << len(plan.numbers("MODEL.BACKBONE.WIDTHS"))
    coarsest >>= int(plan.number("MODEL.BACKBONE.SKIP_LEVELS"))
    return _Strides(max(coarsest >> int(plan.number("MODEL.BACKBONE.LEVELS") - 1), 1), coarsest)


def _repeats_itself(m: BoxMeasurements, view: View) -> bool:
    """Many objects that look alike and keep their size, with no wide background to search: what a
    fixed camera or a microscope gives. A small network learns those before a large one adapts."""
    return m.objects >= 1000 and m.looks.likeness > 0.65 and m.variation < 0.25 and not view.tiles


def _choose_backbone(m: BoxMeasurements, view: View, plan: Choices) -> None:
    situation, why = plan.situation, "there are no weights to start from"
    is_free = not (situation.gpu or situation.fixed.keys() & _PRETRAINED_KEYS)
    is_free &= situation.base.get("PLAN.START", "auto") == "auto"
    if is_free and _repeats_itself(m, view):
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


def _choose_model(m: BoxMeasurements, view: View, plan: Choices) -> _Strides:
    situation, strides = plan.situation, _strides(view)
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


def detections_counted(m: BoxMeasurements) -> int:
    return 100 if m.most_objects <= 80 else math.ceil(m.most_objects / 50) * 100


def choose_queries(m: BoxMeasurements, view: View, stride: int, plan: Choices) -> None:
    queries = min(math.ceil((1.2 * view.most_objects + 5) / 10) * 10, 900)
    place = "a tile" if view.tiles else "an image"
    counted = detections_counted(m)
    plan.add(
        "queries",
        f"{queries}, for up to {view.most_objects} objects in {place}"
        + (f"; AP counts {counted} an image" if counted > 100 else ""),
        {"MODEL.DETR.NUM_OBJECT_QUERIES": queries, "TEST.DETECTIONS_PER_IMAGE": counted},
    )
    if plan.value("MODEL.DETR.PROPOSALS") and plan.value("MODEL.DETR.CLASS_LOSS") == "focal":
        cells = view.objects.median / stride
        anchor, matches = min(max(round(cells), 2), 8), min(max(round(cells**2 / 3), 3), 6)
        plan.add(
            "proposals",
            f"{anchor} cells wide and {matches} to an object, as a typical one spans {cells:.1f}",
            under("MODEL.DETR", ANCHOR_CELLS=anchor, DENSE_MATCHES=matches, DISTINCT_IOU=0.6),
        )


def _choose_frozen(strides: _Strides, plan: Choices) -> None:
    situation = plan.situation
    if not situation.network:
        return
    stages = round(math.log2(strides.coarsest)) - (1 if situation.leisure < 4 else 2)
    stages = 2 if situation.gpu else stages
    plan.add(
        "frozen",
        f"batch norm and the first {stages} stages"
        + ("" if situation.gpu else ", and depthwise kernels, which a CPU trains slowly"),
        under("MODEL.BACKBONE", FREEZE_AT=stages, FREEZE_ANY=True, FREEZE_NORM=True)
        | under("MODEL.BACKBONE", FREEZE_DEPTHWISE=not situation.gpu),
    )


def choose_flips(m: BoxMeasurements, view: View, plan: Choices) -> None:
    """Small things with no top or bottom and no perspective are seen from above, as from the air or
    under a microscope."""
    any_way_up = m.looks.upright < 0.7 and 0.15 < m.tall < 0.85
    any_way_up &= m.shares.median < 0.25 and m.variation < 0.45
    if not mirror_keeps_class(m.looks):
        flip, why = "none", "no flips, since a mirror changes what the objects look like"
    elif any_way_up:
        flip, why = "both", "flips both ways, since the objects show no top or bottom"
    else:
        flip, why = "horizontal", "left-right flips, since the objects are upright"
    turns = flip == plan.situation.fixed.get("INPUT.RANDOM_FLIP", flip) == "both" and view.tiles > 0
    plan.add("flips", why, under("INPUT", RANDOM_FLIP=flip, TRANSPOSE=turns))


def choose_augmentation(m: BoxMeasurements, view: View, plan: Choices) -> None:
    choose_flips(m, view, plan)
    # Where sizes vary anyway, or few objects must stand for many, the model has more to learn.
    varied = m.variation > 0.45 or m.objects < 1000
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


def add_solver(plan: Choices, why: str, settings: tuple[str, float, float, float, float]) -> None:
    """The `settings` are the optimizer, its rate, the backbone's share of that, the weight decay
    and the limit of the gradient's norm."""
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
    rate = 0.0005 if situation.gpu else 0.003 if situation.network else 0.005
    # At 0.3 of the rate, a pretrained backbone falls apart in a few thousand steps.
    backbone, decay = (0.1 if situation.gpu else 0.07, 0.05) if situation.network else (1.0, 0.15)
    name = "muon"
    if situation.fixed.get("SOLVER.OPTIMIZER", name) != name or not plan.value(
        "MODEL.DETR.PROPOSALS"
    ):
        name, rate = "adamw", rate * 0.6
    why = f"{name} at {rate:.2g} with a cosine schedule, which learns most in few steps"
    add_solver(plan, why, (name, rate, backbone, decay, 1.0))


def _input_work(view: View, strides: _Strides, plan: Choices) -> float:
    """Of training on one input."""
    backbone = (4.0 if strides.coarsest == 16 else 3.3) if plan.situation.network else 1.5
    cells, queries = view.pixels / strides.finest**2, plan.number("MODEL.DETR.NUM_OBJECT_QUERIES")
    return 1e-4 * backbone * view.pixels + cells * (0.008 + 1e-4 * queries) + 0.04 * queries


def gpu_steps(m: BoxMeasurements, view: View, plan: Choices) -> float:
    inputs = m.images * max(view.tiles / 4, 1)
    return 4000 * effort(20 * inputs) * 16 / plan.number("SOLVER.IMS_PER_BATCH")


def _choose_steps(m: BoxMeasurements, view: View, strides: _Strides, plan: Choices) -> None:
    batch, inputs = plan.number("SOLVER.IMS_PER_BATCH"), m.images * max(view.tiles / 4, 1)
    each, work = _input_work(view, strides, plan), _WORK * effort(m.images)
    # Scoring an input takes half as long as training on it. The other splits have about a third as
    # many images, and the validation split is scored three times if that is cheap.
    scoring = 0.5 * max(view.tiles, 1) * each
    reviews = plan.situation.gpu or 0.8 * m.images * scoring < 0.3 * work
    steps, why = gpu_steps(m, view, plan), f"for {m.images:,} images on a GPU"
    if not plan.situation.gpu:
        work -= 0.8 * m.images * scoring if reviews else 0
        steps, why = work / (60 + batch * each), "a few minutes' work for a CPU"
        why += f", times {effort(m.images):.1f} for so many images" if effort(m.images) > 1 else ""
    enough = max(_MOST_EPOCHS * (1 if plan.situation.network else 2) * inputs / batch, 300)
    if enough < steps:
        steps, why = enough, f"as {m.images} images have no more to teach"
    choose_length(plan, m.images, steps, why, reviews)
    plan.work = Work(_ON_ZEN5 * (60 + batch * each), _ON_ZEN5 * scoring)
    tell_cost(plan, scoring, is_quick=True)


def _trials(view: View, plan: Choices) -> dict[str, Trial]:
    """The large networks are too slow for tiles. On a CPU they also need a bank, for which the
    images must have one size and the network must stay frozen."""
    situation = plan.situation
    if not situation.network:
        return {}
    has_bank = situation.has_bank and plan.value("INPUT.FRAME")
    can_run = situation.gpu or (has_bank and "MODEL.BACKBONE.FREEZE_AT" not in situation.fixed)
    return _TRIALS if can_run and not view.tiles else {"imagenet": _TRIALS["imagenet"]}


def plan_detection(m: BoxMeasurements, situation: Situation) -> Choices:
    plan = Choices(situation)
    view = choose_view(m, plan)
    strides = _choose_model(m, view, plan)
    choose_queries(m, view, strides.finest, plan)
    _choose_frozen(strides, plan)
    choose_augmentation(m, view, plan)
    _choose_solver(plan)
    if view.tiles:
        choose_test_precision(plan)
    if situation.gpu:
        choose_batch(plan, nearest_multiple(min(m.images / 4, 16), 4), "for a GPU")
    elif view.pixels > 70_000:
        choose_batch(plan, 4, "as large inputs hold objects enough, and more steps teach more")
    else:
        choose_batch(plan, 8, "as smaller ones would waste a CPU's time on inputs this small")
    _choose_steps(m, view, strides, plan)
    plan.trials = _trials(view, plan)
    return plan
