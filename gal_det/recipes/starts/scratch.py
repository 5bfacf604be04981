"""`PLAN.START scratch`: a small network with no weights."""

from gal_det.recipes.classification import plan_quick_classifier
from gal_det.recipes.detection import plan_detection
from gal_det.recipes.starts.start import Start, StartRecipe

START = Start(
    name="scratch",
    weights=(),
    recipes={
        "detection": StartRecipe(plan_detection),
        "classification": StartRecipe(plan_quick_classifier),
    },
)
