"""The recipe for fine-tuning a published detector: its family's own, scaled to the data."""

import math
from dataclasses import replace

from gal_det.checkpoint.pretrained.spec import Spec
from gal_det.data.fingerprint import BoxFingerprint
from gal_det.recipes.choices import (
    Choices,
    Network,
    Situation,
    choose_batch,
    choose_length,
    effort,
    under,
)
from gal_det.recipes.detection import (
    choose_augmentation,
    choose_fallback,
    detections_counted,
    gpu_batch,
)
from gal_det.recipes.second_look import choose_second_look
from gal_det.recipes.view import choose_published_view

_FEWEST_STEPS = 500
_MOST_GPU_STEPS = 10_000
_MOST_CPU_STEPS = 500  # there a step takes seconds
_MOST_EPOCHS = 132  # DETR's 300 were for learning from scratch


def _choose_solver(spec: Spec, plan: Choices) -> None:
    recipe, gpu = spec.family.recipe, plan.situation.gpu
    rate = recipe.rate * math.sqrt(plan.number("SOLVER.IMS_PER_BATCH") / recipe.batch)
    plan.add(
        "optimizer",
        f"adamw at {rate:.2g}, as {spec.kind} was trained at {recipe.rate:g} in batches of"
        f" {recipe.batch}",
        under("SOLVER", OPTIMIZER="adamw", BASE_LR=rate, BACKBONE_MULTIPLIER=recipe.backbone)
        | under("SOLVER", WEIGHT_DECAY=recipe.decay, DECAY_NORM_AND_BIAS=False, TF32=gpu)
        | under("SOLVER", LR_SCHEDULER_NAME="WarmupCosineLR")
        | under("SOLVER.CLIP_GRADIENTS", ENABLED=True, CLIP_VALUE=0.1)
        | under("SOLVER.AMP", ENABLED=gpu and bool(recipe.precision))
        | under("SOLVER.AMP", DTYPE=recipe.precision or "auto"),
    )


def _choose_steps(m: BoxFingerprint, inputs: float, spec: Spec, plan: Choices) -> None:
    epochs = min(spec.family.recipe.epochs, _MOST_EPOCHS)
    steps = epochs * inputs / plan.number("SOLVER.IMS_PER_BATCH")
    why = f"its {epochs} epochs" if epochs == spec.family.recipe.epochs else f"{epochs} epochs"
    most = effort(m.images) * (_MOST_GPU_STEPS if plan.situation.gpu else _MOST_CPU_STEPS)
    if steps > most:
        steps, why = most, f"as {why} would take too long; --minutes sets another length"
    elif steps < _FEWEST_STEPS:
        steps, why = _FEWEST_STEPS, f"as {why} are too few steps for new classes"
    choose_length(plan, m.images, steps, why)


def plan_pretrained(m: BoxFingerprint, spec: Spec, situation: Situation) -> Choices:
    mean, std = spec.pixel_scale
    plan = Choices(replace(situation, network=Network(spec.kind, mean, std)))
    counted = detections_counted(m)
    plan.add(
        "model",
        f"{spec.source}, a {spec.kind} of {spec.queries} queries",
        {"TEST.DETECTIONS_PER_IMAGE": counted},
    )
    view = choose_published_view(m, plan, spec.stride)
    choose_augmentation(m, view, plan)
    if situation.gpu:
        choose_batch(plan, gpu_batch(m), "for a GPU")
    else:
        choose_batch(plan, 4, "for a CPU")
    _choose_solver(spec, plan)
    # Beside such a model, any look is cheap.
    choose_second_look(m, view, plan, math.inf, is_usual=False)
    _choose_steps(m, m.images * view.inputs_per_image, spec, plan)
    choose_fallback(plan)
    return plan
