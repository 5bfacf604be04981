"""Going through all of a run's data, and writing what is suspect in it."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import cast

from gal_det.adapters.classification.scoring import labels_in
from gal_det.adapters.detection.adapter import DetectionAdapter
from gal_det.adapters.detection.tuning import settings_in
from gal_det.adapters.protocol import Dataset
from gal_det.audit import suspects
from gal_det.audit.pages import OVERVIEW, write_pages
from gal_det.audit.suspects import Suspect
from gal_det.data.images.boxes import BoxSet
from gal_det.data.splits.sources import as_one, by_name
from gal_det.errors import UserError, unlogged
from gal_det.evaluation.results import in_own_pixels
from gal_det.files import csv_text, write_text
from gal_det.runs.folds import stored_predictions
from gal_det.runs.reopening import Predicted, Reopened
from gal_det.structures.geometry import to_xywh

log = logging.getLogger(__name__)

_COLUMNS = ("file_name", "kind", "label", "suggested", "score", "x", "y", "width", "height")
_SEEN = (
    "The model was trained on some of these labels, and may have learned their mistakes. A run with"
    " --folds 5 judges each label by a model that never saw it."
)
_ONLY_HINTS = "Each row is the model's opinion, and the model errs too. No label was changed."


def _predicted(run: Reopened) -> tuple[Predicted, bool]:
    """Return predictions for all the run's samples, and whether they are its folds'."""
    splits = run.splits()
    if stored := stored_predictions(run.path, splits, run.cfg.DATASETS.FOLDS):
        data, predictions = stored
        adapter = run.predictor.adapter
        if isinstance(adapter, DetectionAdapter):
            predictions = adapter.tuner.settled(predictions, settings_in(adapter.facts))
        with unlogged():
            return Predicted(adapter.dataset(data), predictions), True
    parts = [splits.train] if splits.fold else by_name(splits).values()
    return run.predicted(as_one(parts)), False


def _suspects(run: Reopened, dataset: Dataset, predictions: list) -> list[Suspect]:
    if isinstance(data := dataset.data, BoxSet):
        thresholds = cast(DetectionAdapter, run.predictor.adapter).evaluator.thresholds(data)
        return suspects.of_boxes(data, in_own_pixels(data, predictions), thresholds)
    return suspects.of_classes(labels_in(dataset), predictions)


def _rows(dataset: Dataset, found: Sequence[Suspect]) -> Iterator[Sequence[object]]:
    """Give the table. A row's box is the label's, or the suggested one where it is missing."""
    yield _COLUMNS
    for each in found:
        box = each.suggested_box if each.box is None else each.box
        place = [""] * 4 if box is None else to_xywh(box[None].astype(float))[0].round(2).tolist()
        said = each.kind, each.label, each.suggested, round(each.score, 4)
        yield dataset.name(each.sample), *said, *place


def audit(run: Reopened, folder: Path) -> None:
    if run.predictor.adapter.metric not in ("AP", "top1"):
        raise UserError("audit is for boxes and classes. A regressor's report has its worst rows.")
    (dataset, predictions), is_of_folds = _predicted(run)
    found = sorted(_suspects(run, dataset, predictions), key=lambda suspect: -suspect.score)
    write_text(folder / "audit.csv", csv_text(_rows(dataset, found)))
    judge = "the folds that did not see them" if is_of_folds else "the final model"
    verdict = f"{len(found):,} suspects in {len(dataset.data):,} samples, judged by {judge}."
    advice = [_ONLY_HINTS] if is_of_folds else [_ONLY_HINTS, _SEEN]
    write_pages(folder, dataset.data, found, verdict, advice)
    log.info("%s See %s and %s", verdict, folder / OVERVIEW, folder / "audit.csv")
