"""A run's `report.html`."""

import logging
import math
import shlex
from pathlib import Path
from typing import cast

import numpy as np
from fvcore.common.config import CfgNode

from detr.published import UNUSED_CLASS
from gal_det.adapters.protocol import Adapter, Dataset
from gal_det.config.stored import as_yaml
from gal_det.data.discovery.layout import Data
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.labelled import LabelledImages
from gal_det.data.images.model_labels import caveat
from gal_det.data.splits.sources import Splits
from gal_det.engine.fallback import falling_back_in_words
from gal_det.engine.folder import REPORT, MetricsRow, read_metrics
from gal_det.engine.sampling import steps_per_epoch
from gal_det.errors import some
from gal_det.evaluation.results import Evaluation
from gal_det.files import write_text
from gal_det.plan.plan import Plan
from gal_det.reporting import pages
from gal_det.reporting.findings import Findings, HasErrorAnalysis
from gal_det.reporting.pages import PageTable, Picture, Section
from gal_det.runs.baselines import baseline_sections
from gal_det.runs.report_choices import choices_section

log = logging.getLogger(__name__)

_FEW = 50  # test objects or samples
_NAMES = {"top1": "Top-1", "R2": "R²"}
_GAL = {
    "gal/acceptance": "share of steps on which the adjusted gradient was used",
    "gal/improved": "share of rows that it served better than the plain one",
    "gal/cosine": "cosine of the adjustment and the gradient",
    "gal/remainder": "size of the Taylor remainder",
}


def _figure(metric: str, score: float) -> str:
    return f"{score:.3f}" if metric == "R2" else f"{score:.1f}"


def _verdict(findings: Findings, score: float | None) -> str:
    name = _NAMES.get(findings.metric, findings.metric)
    if score is None:
        return f"{name} is not defined on these {findings.samples}."
    line = f"{name} {_figure(findings.metric, score)} on {findings.samples}."
    if findings.interval:
        low, high = (_figure(findings.metric, end) for end in findings.interval)
        line += f" The 95% interval is {low} to {high}."
    return line


def _unrelated(
    adapter: Adapter, dataset: Dataset, evaluation: Evaluation, splits: Splits | None
) -> str:
    """Give the score on the test samples that have no relative in training, if some have one."""
    if not splits or splits.fold:  # there each sample is scored by a model without its group
        return ""
    data = cast(Data, dataset.data)
    is_related = splits.learned.among(data) | splits.learned.related_among(data)
    is_scored = ~data.is_background if isinstance(data, BoxSet) else np.ones(len(data), bool)
    if not (is_related & is_scored).any():
        return ""
    rows = np.flatnonzero(~is_related & is_scored)
    if not len(rows):
        return " Every one of them is related to a training sample."
    own = adapter.dataset(data.subset(rows))
    score = adapter.score(own, [evaluation.predictions[row] for row in rows]).results[
        adapter.metric
    ]
    figure = "not defined" if score is None else _figure(adapter.metric, score)
    return f" On the {len(rows):,} that are unrelated to any training sample, it is {figure}."


def _still_improving(rows: list[MetricsRow], adapter: Adapter) -> list[str]:
    keys = (f"{split}/{adapter.metric}" for split in ("val", "test"))
    scores = next(filter(None, ([row[key] for row in rows if key in row] for key in keys)), [])
    if len(scores) < 3:
        return []
    before = scores[2 * len(scores) // 3 - 1]
    last = scores[-1]
    if (last - before if adapter.higher_is_better else before - last) <= 0.05 * abs(last):
        return []
    return [
        f"{adapter.metric} still went from {before:.3g} to {last:.3g} in the last third of"
        " training. A longer run may help: see --minutes."
    ]


def _training(plan: Plan, folder: Path, rows: list[MetricsRow]) -> list[Section]:
    reasons = PageTable(["choice", "reason"], plan.reasons, words=[1])
    sections = [Section("The plan", "Made from the training split.", reasons)]
    if rows and (curves := folder / "curves.png").exists():
        sections.append(
            Section("Training", pictures=[Picture.of_bytes(curves.read_bytes(), "png")])
        )
    if logged := [row for row in rows if _GAL.keys() <= row.keys()]:
        cells = [
            [text, f"{np.mean([row[key] for row in logged]):.3g}"] for key, text in _GAL.items()
        ]
        cells.append(
            [
                "how far its head turned (1 − cosine)",
                f"{logged[-1].get('gal/head_movement', 0):.3g}",
            ]
        )
        text = "Means over the run. They do not say whether GAL helped: gal-det compare does."
        sections.append(Section("GAL", text, PageTable(["figure", "value"], cells)))
    return sections


def _classes_in(data: object) -> set[str]:
    if not isinstance(data, BoxSet | LabelledImages):
        return set()
    labels = data.labels[~data.crowd] if isinstance(data, BoxSet) else data.labels
    return {data.class_names[label] for label in np.unique(labels)}


def _doubts(cfg: CfgNode, adapter: Adapter, dataset: Dataset, splits: Splits | None) -> list[str]:
    """Return what undermines the score, the worst first."""
    data = dataset.data
    doubts = []
    is_boxes = isinstance(data, BoxSet)
    count = int(data.objects_per_image().sum()) if isinstance(data, BoxSet) else len(data)
    if 0 < count < _FEW:
        command = shlex.join(
            ["gal-det", "train", "--data", *cfg.DATASETS.TRAIN[:1], "--folds", "5"]
        )
        doubts.append(
            f"Only {count} {'objects' if is_boxes else 'samples'} were tested, so the score on new"
            " data may be far from this one. "
            + ("Label more." if cfg.DATASETS.FOLDS else f"To test on all of them, run: {command}")
        )
    tested = _classes_in(data)
    trained = set(adapter.facts["class_names"])
    trained = _classes_in(splits.train) if splits and splits.train is not None else trained
    if never := sorted(tested - trained):
        doubts.append(f"The model was never trained on {some(never)}, and cannot find them.")
    if untested := sorted(trained - tested - {UNUSED_CLASS}):
        doubts.append(f"The score says nothing of {some(untested)}: the test split has none.")
    return doubts


def _unseen_samples(cfg: CfgNode, rows: list[MetricsRow], splits: Splits | None) -> list[str]:
    """Say what share of the training split the run saw, if that is not all."""
    timed = [row for row in rows if "time" in row]
    if not (timed and splits and splits.train is not None):
        return []
    steps = int(rows[-1]["iteration"]) + 1
    samples = len(splits.train)
    epoch_steps = steps_per_epoch(samples, cfg.SOLVER.IMS_PER_BATCH, cfg.DATALOADER.REPEATS)
    if steps >= epoch_steps:
        return []
    minutes = math.ceil(epoch_steps * np.mean([row["time"] for row in timed]) / 60)
    return [
        f"Training saw only {100 * steps / epoch_steps:.3g}% of the {samples:,} training samples."
        f" To see them all, give SOLVER.MAX_ITER {epoch_steps}, whose steps take about"
        f" {minutes:,} min here."
    ]


def _page(
    cfg: CfgNode,
    plan: Plan,
    folder: Path,
    adapter: Adapter,
    dataset: Dataset,
    evaluation: Evaluation,
    rows: list[MetricsRow],
    splits: Splits | None,
) -> str:
    assert isinstance(adapter, HasErrorAnalysis)
    findings = adapter.explain(dataset, evaluation.predictions, evaluation.results)
    folds = cfg.DATASETS.FOLDS if splits and splits.fold else 0
    how = f" Each was scored by one of {folds} models that did not see it." if folds else ""
    headlines = "".join(f" {each.headline}" for each in findings.sections if each.headline)
    unrelated = _unrelated(adapter, dataset, evaluation, splits)
    if unrelated:
        log.warning("The score is of all %s.%s", findings.samples, unrelated)
    baselines = baseline_sections(folder, evaluation.results) if rows else []
    choices = choices_section(adapter.facts, rows, splits)
    sections = [*baselines, *findings.sections, choices, *_training(plan, folder, rows)]
    verdict = _verdict(findings, evaluation.results[findings.metric]) + unrelated + headlines + how
    return pages.render(
        f"{cfg.TASK.capitalize()}: {folder.resolve().name}",
        f"{caveat(dataset.data)} {verdict}".lstrip(),
        [
            *(splits.doubts if splits else ()),
            *filter(None, (falling_back_in_words(row, adapter.metric) for row in rows[-1:])),
            *_unseen_samples(cfg, rows, splits),
            *_doubts(cfg, adapter, dataset, splits),
            *plan.doubts,
            *findings.advice,
            *_still_improving(rows, adapter),
        ],
        [each for each in sections if each.pictures or (each.table and each.table.rows)],
        as_yaml(cfg),
    )


def write_report(
    cfg: CfgNode,
    plan: Plan,
    folder: Path,
    adapter: Adapter,
    dataset: Dataset,
    evaluation: Evaluation,
    trained: bool,
    splits: Splits | None = None,
) -> None:
    """Call it once all else is saved. If the model was `trained` here, the curves are its own."""
    if not isinstance(adapter, HasErrorAnalysis):
        return
    try:
        rows = read_metrics(folder) if trained else []
        write_text(
            folder / REPORT, _page(cfg, plan, folder, adapter, dataset, evaluation, rows, splits)
        )
        log.info("The report is %s", folder / REPORT)
    except Exception as error:
        log.warning("The run is saved, but its report failed: %r. --eval-only tries again.", error)
