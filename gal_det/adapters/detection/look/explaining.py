"""The parts of the run's report on the second look and on its masks."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from gal_det.adapters.detection.evaluating import WITHOUT_LOOK
from gal_det.adapters.detection.scoring import MASK
from gal_det.data.images.boxes import BoxSet
from gal_det.reporting import pictures
from gal_det.reporting.findings import Findings
from gal_det.reporting.pages import PageTable, Picture, Section
from gal_det.vision.objects import Objects

_SHOWN_IMAGES, _PANEL, _MOST_CLASSES = 4, 500, 20


def with_look(findings: Findings, results: Mapping[str, float | None]) -> Findings:
    """Add what the second look added, if the model has one."""
    ap = results["AP"]
    without = results.get(WITHOUT_LOOK)
    if ap is None or without is None:
        return findings
    scores = {"the detector alone": without, "the second look": ap}
    rows = [[name, f"{score:.1f}"] for name, score in scores.items()]
    table = PageTable(["boxes of", "AP"], rows, bars=[score / 100 for score in scores.values()])
    text = f"It changes AP by {ap - without:+.1f} points."
    sections = [Section("The second look", text, table), *findings.sections]
    return replace(findings, sections=sections)


def _outlines_side_by_side(truth: BoxSet, found: Objects, index: int) -> Picture:
    image = pictures.fit(truth.image(index), _PANEL)
    both = truth[index].without_crowds(), found
    drawn = [pictures.draw_outlines(image, objects, truth.size(index)) for objects in both]
    return Picture.of_image(pictures.beside(*drawn), os.path.basename(truth.file(index)))


def with_outlines(
    findings: Findings, truth: BoxSet, shown: Sequence[Objects], results: Mapping[str, float | None]
) -> Findings:
    """Add the masks' scores and some pictures of those `shown`, if masks were scored."""
    if results.get(f"{MASK}AP") is None:
        return findings
    names = ["AP", "AP50", "AP75", *(f"AP-{name}" for name in truth.class_names[:_MOST_CLASSES])]
    names = names if len(truth.class_names) > 1 else names[:-1]
    rows = [
        [name.replace("AP-", "AP of ", 1), f"{results[MASK + name]:.1f}", f"{results[name]:.1f}"]
        for name in names
        if results.get(MASK + name) is not None
    ]
    outlined = np.unique(truth.images[truth.is_outlined])
    chosen = outlined[pictures.spread(len(outlined), _SHOWN_IMAGES)].tolist()
    pairs = [_outlines_side_by_side(truth, shown[index], index) for index in chosen]
    text = "In the pictures, the labels are on the left and the model's masks on the right."
    section = Section("Masks", text, PageTable(["", "masks", "boxes"], rows), pictures=pairs)
    return replace(findings, sections=[section, *findings.sections])
