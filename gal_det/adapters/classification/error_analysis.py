"""A classifier's part of the run's report."""

import os
from collections.abc import Mapping

import numpy as np

from gal_det.adapters.classification.scoring import Labels
from gal_det.data.images.labelled import LabelledImages
from gal_det.data.images.twins import find_twins
from gal_det.data.splits.group_ids import GroupIds, numbered
from gal_det.reporting import pictures
from gal_det.reporting.confused_pairs import with_confused_pairs
from gal_det.reporting.findings import (
    Findings,
    bootstrap,
    commonest_mix_ups,
    confusions,
    weakest_first,
)
from gal_det.reporting.pages import Picture, Section


def _advice(data: Labels, predicted: np.ndarray, results: Mapping[str, float | None]) -> list[str]:
    names = data.class_names
    counts = np.bincount(data.labels)
    advice = []
    top1, balanced = results["top1"] or 0.0, results["balanced_accuracy"] or 0.0
    if top1 < (guess := 100 * counts.max() / counts.sum()) + 5:
        advice.append(
            f"Always answering {names[counts.argmax()]} would score {guess:.0f}, so the model has"
            " learned little. Train for longer, or check the labels."
        )
    if balanced < top1 - 5:
        advice.append(
            f"With every class counting the same it scores only {balanced:.0f}: rare classes are"
            " missed. Try MODEL.CLASSIFIER.CLASS_WEIGHTS balanced."
        )
    for true, taken_for, count in commonest_mix_ups(data.labels, predicted)[:1]:
        advice.append(
            f"The commonest mistake is taking {names[true]} for {names[taken_for]}: {count} of"
            f" {(predicted != data.labels).sum():,}. Check their labels, and add examples of both."
        )
    return advice


def _worst(data: LabelledImages, predicted: np.ndarray, losses: np.ndarray) -> Section:
    names = data.class_names
    wrong = np.flatnonzero(predicted != data.labels)
    shown = []
    for index in wrong[np.argsort(-losses[wrong], kind="stable")[:18]]:
        caption = f"{names[data.labels[index]]}, taken for {names[predicted[index]]}"
        caption += f" ({os.path.basename(data.name(index))})"
        shown.append(Picture.of_image(pictures.fit(data.image(index), 160), caption))
    text = "Where the model was surest of another class. Some may be labelled wrongly."
    return Section("The worst mistakes", text, pictures=shown)


def explain(
    data: LabelledImages,
    predicted: np.ndarray,
    losses: np.ndarray,
    results: Mapping[str, float | None],
) -> Findings:
    truth = Labels(data.class_names, data.labels)
    findings = explain_classes(truth, predicted, results, "images", data.group_ids)
    findings.sections.append(_worst(data, predicted, losses))
    counts = np.bincount(data.labels, minlength=len(data.class_names))
    mistakes = data.labels, predicted
    return with_confused_pairs(
        findings, data.class_names, counts, mistakes, lambda: find_twins(data)
    )


def explain_classes(
    data: Labels,
    predicted: np.ndarray,
    results: Mapping[str, float | None],
    unit: str,
    groups: GroupIds = None,
) -> Findings:
    names, right = data.class_names, predicted == data.labels
    counts = np.bincount(data.labels, minlength=len(names)).tolist()
    recalls = [(name, n, results[f"recall-{name}"]) for name, n in zip(names, counts, strict=True)]
    sections = [
        weakest_first("Recall by class", "recall", recalls),
        confusions(names, data.labels, predicted, ""),
    ]
    interval = bootstrap(len(right), lambda drawn: 100 * drawn @ right / drawn.sum(axis=1), groups)
    advice = _advice(data, predicted, results)
    if right.all():  # every resample is perfect too; this is the exact binomial bound
        interval = 100 * 0.025 ** (1 / (numbered(groups, len(right)).max() + 1)), 100.0
    return Findings("top1", interval, f"{len(right):,} test {unit}", advice, sections)
