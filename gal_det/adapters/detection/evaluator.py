"""The evaluator of a detector: its COCO scores, its files and its part of the report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gal_det.adapters.detection.roi_heads import HEAD_TRAININGS
from gal_det.data.facts import DEFAULT_THRESHOLD, Facts
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.model_labels import MODEL_LABELLED, caveat, made_by_model
from gal_det.data.images.results import Results
from gal_det.evaluation import coco
from gal_det.evaluation.counting import count_scores, counts_in_words
from gal_det.evaluation.detection_files import write_detections
from gal_det.evaluation.error_analysis import findings_for
from gal_det.evaluation.false_boxes import with_background, with_false_boxes, without_background
from gal_det.evaluation.results import Evaluation, Scores, in_own_pixels
from gal_det.evaluation.thresholds import for_each
from gal_det.pipeline.box_refiner import BoxRefiner
from gal_det.pipeline.detected import Detected
from gal_det.reporting.findings import Findings
from gal_det.reporting.pages import PageTable, Section
from gal_det.structures.objects import UNUSED_CLASS, Objects

WITHOUT_LOOK = "AP_without_look"  # a key of the results


def _refiner_section(results: Mapping[str, float | None]) -> Section | None:
    ap = results["AP"]
    without = results.get(WITHOUT_LOOK)
    if ap is None or without is None:
        return None
    scores = {"the detector alone": without, "the second look": ap}
    rows = [[name, f"{score:.1f}"] for name, score in scores.items()]
    table = PageTable(["boxes of", "AP"], rows, bars=[score / 100 for score in scores.values()])
    return Section("The second look", f"It changes AP by {ap - without:+.1f} points.", table)


@dataclass(frozen=True)
class DetectionEvaluator:
    facts: Facts  # of the model
    limit: int  # the detections of one class that AP counts in an image

    def thresholds(self, data: BoxSet) -> np.ndarray:
        shared = self.facts.get("threshold", DEFAULT_THRESHOLD)
        return for_each(data.class_names, shared, self.facts.get("class_thresholds", {}))

    def _box_scores(self, data: BoxSet, found: Sequence[Objects]) -> Scores:
        scores = coco.average_precision(data, Results.of(found), self.limit)
        scores.pop(f"AP-{UNUSED_CLASS}", None)
        return scores

    def _of_labelled(self, data: BoxSet, predictions: Sequence[Detected]) -> Evaluation:
        found = in_own_pixels(data, predictions)
        heads = [own for head in HEAD_TRAININGS if (own := head.evaluate(data, found, self.limit))]
        data = data.without_shapes()
        scores = self._box_scores(data, found)
        texts = [coco.as_text(scores), *(own.text for own in heads)]
        for own in heads:
            scores |= own.results
        scores |= count_scores(data, found, self.thresholds(data))
        text = "\n\n".join([*texts, counts_in_words(scores)])
        if BoxRefiner.name in self.facts["preprocessing"]:
            alone = [
                Detected(replace(each.of_detector, outlines=None, extras=None))
                for each in predictions
            ]
            scores[WITHOUT_LOOK] = ap = self._box_scores(data, in_own_pixels(data, alone))["AP"]
            text += "" if ap is None else f" Without the second look, AP is {ap:.2f}."
        if warning := caveat(data):
            scores[MODEL_LABELLED] = sum(map(bool, made_by_model(data)))
            text = f"{warning}\n\n{text}"
        return Evaluation(scores, None, text)

    def score(self, data: BoxSet, predictions: Sequence[Detected]) -> Evaluation:
        labelled, own = without_background(data, predictions)
        evaluation = Evaluation({"AP": None}, None, "")
        if len(labelled):
            evaluation = self._of_labelled(labelled, own)
        evaluation = with_false_boxes(evaluation, data, predictions, self.thresholds(data))
        if "tiling" in self.facts["preprocessing"]:
            return evaluation
        return replace(evaluation, loss=float(np.mean([each.loss for each in predictions])))

    def illustrate(self, data: BoxSet, predictions: Sequence[Detected], folder: Path) -> None:
        data, own = without_background(data, predictions)
        write_detections(data, in_own_pixels(data, own), self.thresholds(data), folder)

    def explain(
        self, data: BoxSet, predictions: Sequence[Detected], results: Mapping[str, float | None]
    ) -> Findings:
        labelled, own = without_background(data, predictions)
        found = in_own_pixels(labelled, own)
        least = self.thresholds(data)
        shared = self.facts.get("threshold", DEFAULT_THRESHOLD)
        findings = findings_for(
            labelled, found, results, shared, self.facts.get("class_thresholds")
        )
        findings = with_background(findings, data, predictions, least)
        shown = [objects.above(least) for objects in found]
        heads = [head.section(labelled, shown, results) for head in HEAD_TRAININGS]
        sections = filter(None, [*heads, _refiner_section(results), *findings.sections])
        return replace(findings, sections=list(sections))
