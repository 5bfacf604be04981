"""The part of a run's report that says what was chosen for the model, and on which samples."""

from collections.abc import Sequence

from gal_det.data.facts import Facts
from gal_det.data.splits.sources import Splits
from gal_det.engine.fallback import AT_START, TRAINED, has_fallen_back
from gal_det.engine.folder import MetricsRow
from gal_det.reporting.pages import PageTable, Section

_UNCHECKED = "nothing: no images were held out for it, so it is the usual value"


def _settings(facts: Facts) -> dict[str, str]:
    settings = {}
    if "threshold" in facts:
        own = len(facts.get("class_thresholds", {}))
        of_classes = f", and their own for {own} of the classes" if own else ""
        settings["threshold"] = f"{facts['threshold']:.2f}{of_classes}"
    if "second_look_weight" in facts:
        settings["the second look's corrections"] = f"{facts['second_look_weight']:.0%} are used"
    if "boxes_from_masks" in facts:
        settings["boxes around the masks"] = "used" if facts["boxes_from_masks"] else "not used"
    return settings


def choices_section(facts: Facts, rows: Sequence[MetricsRow], splits: Splits | None) -> Section:
    """`rows` are the run's metrics, if the model was trained in this folder."""
    settings = _settings(facts) if "chosen_on" in facts else {}
    if rows and AT_START in (last := rows[-1]):
        kept = "the starting ones" if has_fallen_back(last) else "the trained ones"
        scores = f"{last[AT_START]:.1f} at the start and {last[TRAINED]:.1f} after training"
        settings["weights"] = f"{kept}; the score was {scores}"
    cells = [[*pair, facts.get("chosen_on") or _UNCHECKED] for pair in settings.items()]
    if rows and splits and splits.val is not None:
        cells.append(["model_best.pth", "the best of the evaluations", "the validation split"])
    elif rows and splits and splits.train is not None:
        cells.append(["model_best.pth", "the final model", "nothing: there is no validation split"])
    table = PageTable(["choice", "outcome", "made on"], cells, words=[1, 2])
    return Section("What was chosen", "The test split decides none of these.", table)
