"""`PLAN.START imagenet`: the quick model, on a small ImageNet network."""

from gal_det.data.fingerprint import BoxFingerprint, LabelFingerprint
from gal_det.recipes.choices import Choices, Trial, untried
from gal_det.recipes.classification import plan_quick_classifier, trial_images
from gal_det.recipes.detection import plan_detection
from gal_det.recipes.starts.start import Offer, Start, StartRecipe

LITE0 = "tf_efficientnet_lite0"
# The sets behind `is_enough` have up to 1.4 objects to an image, or else over 4. The first kind
# have one or two classes, so nothing is known of many.
_FEW_OBJECTS, _FEW_CLASSES = 2, 3


def is_enough(m: BoxFingerprint, quick_plan: Choices) -> bool:
    """Tell whether the quick detector should match a large one that a CPU trains. It finds a lone
    object as well, and the second look then decides how tight the box is."""
    has_look = bool(quick_plan.value("MODEL.SECOND_LOOK.ENABLED"))
    is_simple = m.together < _FEW_OBJECTS and m.classes <= _FEW_CLASSES
    return is_simple and has_look and not quick_plan.situation.gpu


def _detector_trial(m: BoxFingerprint, quick_plan: Choices) -> Trial:
    if not is_enough(m, quick_plan):
        return untried()
    merit = f"is far quicker than dinov2, and about as good at {m.together:.1f} objects an image"
    return untried(merit=merit)


def _classifier_trial(m: LabelFingerprint, quick_plan: Choices) -> Trial:
    return Trial(*trial_images(m), steps=30)


START = Start(
    name="imagenet",
    weights=(
        Offer("resnet50d.ra2_in1k", needs_gpu=True),
        Offer(LITE0),
        Offer("resnet18.a1_in1k"),
    ),
    recipes={
        "detection": StartRecipe(plan_detection, _detector_trial),
        "classification": StartRecipe(plan_quick_classifier, _classifier_trial),
    },
)
