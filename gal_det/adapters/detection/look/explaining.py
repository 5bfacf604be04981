"""The second look's part of the run's report."""

from collections.abc import Mapping
from dataclasses import replace

from gal_det.adapters.detection.look.weighing import WITHOUT_LOOK
from gal_det.reporting.findings import Findings
from gal_det.reporting.pages import PageTable, Section

_NOTABLE_LOSS = 0.5  # points of AP


def _decision(weight: float) -> str:
    checked = "It was checked on images outside the test split"
    if not weight:
        return f"{checked}, and is left out, since it made them worse."
    if weight < 1:
        return f"{checked}, where {weight:.0%} of its corrections did best. That share is used."
    return f"{checked}, where its whole corrections did best."


def with_look(findings: Findings, results: Mapping[str, float | None], weight: float) -> Findings:
    """Add what the second look added, if the model has one."""
    ap = results["AP"]
    without = results.get(WITHOUT_LOOK)
    if ap is None or without is None:
        return findings
    scores = {"the detector alone": without, "the second look": ap}
    rows = [[name, f"{score:.1f}"] for name, score in scores.items()]
    table = PageTable(["boxes of", "AP"], rows, bars=[score / 100 for score in scores.values()])
    text = f"It changes AP by {ap - without:+.1f} points. {_decision(weight)}"
    advice = list(findings.advice)
    if ap < without - _NOTABLE_LOSS:
        advice.append(
            f"The second look costs {without - ap:.1f} points here, though it passed its check. A"
            " validation split (DATASETS.VAL_FRACTION) checks it better, and"
            " TEST.SECOND_LOOK.PASSES 0 leaves it out."
        )
    sections = [Section("The second look", text, table), *findings.sections]
    return replace(findings, advice=advice, sections=sections)
