"""Recipes for a model of the user's own. Nothing is known of it, so they are the usual ones."""

from gal_det.data.fingerprint import BoxFingerprint, LabelFingerprint
from gal_det.recipes import classification, detection
from gal_det.recipes.choices import (
    Choices,
    Situation,
    choose_batch,
    choose_length,
    nearest_multiple,
    under,
)
from gal_det.recipes.second_look import choose_second_look
from gal_det.recipes.view import choose_view

_LARGEST_SIZE = 224
_CLASSIFIER_EPOCHS, _DETECTOR_EPOCHS, _FEWEST_STEPS = 30, 100, 200


def _choose_training(plan: Choices, images: int, batch: int, epochs: int, rate: float) -> None:
    solver = detection.SolverChoice("adamw", rate, backbone_share=1.0, decay=0.01, clip=1.0)
    detection.add_solver(plan, f"adamw at {rate:g} with a cosine schedule, as is usual", solver)
    choose_batch(plan, batch, "as is usual")
    steps = max(epochs * images / plan.number("SOLVER.IMS_PER_BATCH"), _FEWEST_STEPS)
    choose_length(plan, images, steps, "whatever they cost; minutes= sets a time instead")


def plan_own_classifier(m: LabelFingerprint, situation: Situation) -> Choices:
    plan = Choices(situation)
    plan.add("model", "your own", {})
    size = min(nearest_multiple(m.shorter_side, 8), _LARGEST_SIZE)
    size = int(plan.number("INPUT.SIZE")) if "INPUT.SIZE" in situation.fixed else size
    why = f"{size}x{size}; the images have about {m.shorter_side}"
    plan.add("input", why, under("INPUT", SIZE=size, SHIFT=size // 16))
    classification.choose_picture(m, plan)
    _choose_training(plan, m.images, 32, _CLASSIFIER_EPOCHS, rate=1e-3)
    return plan


def plan_own_detector(m: BoxFingerprint, situation: Situation) -> Choices:
    plan = Choices(situation)
    plan.add("model", "your own", {"TEST.DETECTIONS_PER_IMAGE": detection.detections_counted(m)})
    view = choose_view(m, plan)
    detection.choose_augmentation(m, view, plan)
    _choose_training(plan, m.images, 8, _DETECTOR_EPOCHS, rate=3e-4)
    choose_second_look(m, view, plan, wanted_ms=0, is_usual=False)
    return plan
