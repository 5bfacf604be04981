"""`PLAN.START imagenet`: the quick model, on a small ImageNet network."""

from gal_det.data.images.measurements import BoxMeasurements, LabelMeasurements
from gal_det.plan.choices import UNTRIED, Choices, Trial
from gal_det.plan.classification import plan_quick_classifier, trial_images
from gal_det.plan.detection import plan_detection
from gal_det.plan.starts.start import Offer, Start, StartRecipe

LITE0 = "tf_efficientnet_lite0"


def _detector_trial(m: BoxMeasurements, quick_plan: Choices) -> Trial:
    return UNTRIED


def _classifier_trial(m: LabelMeasurements, quick_plan: Choices) -> Trial:
    return Trial(*trial_images(m), steps=30)


START = Start(
    name="imagenet",
    weights=(
        Offer("resnet50d.ra2_in1k", needs_gpu=True),
        Offer(LITE0),
        Offer("resnet18.a1_in1k"),
    ),
    recipes={
        "detection": StartRecipe(plan_detection, _detector_trial, turn=2),
        "classification": StartRecipe(plan_quick_classifier, _classifier_trial, turn=1),
    },
)
