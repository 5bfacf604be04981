"""`compare --runs A B`: two finished runs, on the test samples that neither was trained on."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import cast

import numpy as np

from gal_det.config import get_cfg
from gal_det.data.discovery.layout import Data
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.labelled import LabelledImages
from gal_det.data.images.model_labels import caveat
from gal_det.data.splits.coverage import with_coverage
from gal_det.data.splits.identity import identifying, marks_of
from gal_det.data.splits.sample_groups import sample_groups_of
from gal_det.errors import UserError
from gal_det.files import write_json
from gal_det.inference.timing import milliseconds
from gal_det.reporting.findings import bootstrap
from gal_det.reporting.pictures import spread
from gal_det.runs.reopening import Reopened
from gal_det.study.tallies import Scorer, tally_of
from gal_det.study.two_runs_page import Difference, TwoRuns, as_text, write_page

log = logging.getLogger(__name__)

_TIMED_IMAGES = 12


def _test_split(run: Reopened) -> Data:
    test = run.splits(test_only=bool(run.cfg.DATASETS.TEST)).test
    if isinstance(test, BoxSet):
        return with_coverage(test.without_background(), [test], "declared")
    return test


def _related_to_training(data: Data, run: Reopened) -> np.ndarray:
    """Tell which samples are related to the run's training split, as far as that is still there."""
    is_related = run.learned.among(data) | run.learned.related_among(data)
    train = run.learned_samples()
    if train is None:
        log.warning(
            "The training data of %s is gone, so not all relatives of it are found.", run.path
        )
        return is_related
    keys = run.cfg.DATASETS
    ids = sample_groups_of(
        [train, data], keys.GROUP, keys.IGNORE, get_cfg().DATASETS.VERSION
    ).group_ids()
    return is_related | np.isin(ids[len(train) :], ids[: len(train)])


def _unseen(first: Reopened, second: Reopened) -> Data:
    """Return the samples of either test split that are unrelated to all training samples. Where
    both splits have a sample, its labels are the second run's."""
    ours = _test_split(second)
    theirs = _test_split(first)
    columns = identifying(ours, second.cfg.DATASETS.IGNORE)
    is_new = ~np.isin(marks_of(theirs, columns), marks_of(ours, columns))
    data = ours
    if is_new.any():
        data = ours.join(theirs.subset(np.flatnonzero(is_new)))  # type: ignore[arg-type]
    is_seen = np.zeros(len(data), bool)
    for run in (first, second):
        if not run.learned.marks:
            log.warning("%s does not say what it was trained on, which may flatter it.", run.path)
        is_seen |= _related_to_training(data, run)
    if is_seen.all():
        raise UserError(
            "One run or the other was trained on every test sample, or on a relative of it. Give"
            " new labelled data with --data."
        )
    if is_seen.any():
        log.info(
            "Leaving out %d test samples that are, or are related to, training samples",
            is_seen.sum(),
        )
    return data.subset(np.flatnonzero(~is_seen))


def _difference(scorers: Sequence[Scorer | None], data: Data) -> Difference:
    """Score both, and resample both on the same draws. A model may lack the class."""
    as_it_is = np.ones((1, len(data)))
    scores = (float(scorer(as_it_is)[0]) if scorer else np.nan for scorer in scorers)
    a, b = (None if np.isnan(score) else score for score in scores)
    first, second = scorers
    if a is None or b is None or not (first and second):
        return Difference(a=a, b=b, difference=None, interval=None)
    interval = bootstrap(len(data), lambda drawn: second(drawn) - first(drawn), data.group_ids)
    return Difference(a=a, b=b, difference=b - a, interval=interval)


def _milliseconds(runs: Sequence[Reopened], data: Data) -> list[float] | None:
    if not isinstance(data, BoxSet | LabelledImages):
        return None
    images = [data.image(index) for index in spread(len(data), _TIMED_IMAGES)]
    return milliseconds([run.predictor for run in runs], images)


def _check_alike(runs: Sequence[Reopened]) -> None:
    kinds = {(run.cfg.TASK, run.predictor.adapter.metric) for run in runs}
    if len(kinds) > 1:
        raise UserError(f"{runs[0].path} and {runs[1].path} are not runs of the same task.")
    targets = [run.predictor.facts["preprocessing"].get("targets", []) for run in runs]
    if len({tuple(column["name"] for column in own) for own in targets}) > 1:
        raise UserError(f"{runs[0].path} and {runs[1].path} predict different columns.")


def compare_runs(first: Reopened, second: Reopened, folder: Path) -> TwoRuns:
    runs = first, second
    _check_alike(runs)
    unseen = _unseen(first, second)
    shared = set(first.predictor.class_names) & set(second.predictor.class_names)
    predicted = [run.predicted(unseen) for run in runs]
    pairs = zip(runs, predicted, strict=True)
    tallies = [tally_of(run.predictor.adapter, own, shared) for run, own in pairs]
    dataset = predicted[1].dataset
    data = cast(Data, dataset.data)
    names = dict.fromkeys(name for tally in tallies for name in tally.by_class)
    metric = first.predictor.adapter.metric
    result = TwoRuns(
        runs=[str(run.path) for run in runs],
        metric=metric if metric in ("AP", "top1") else "R2",
        samples=len(data),
        overall=_difference([tally.overall for tally in tallies], data),
        by_class={k: _difference([x.by_class.get(k) for x in tallies], data) for k in names},
        milliseconds=_milliseconds(runs, data),
    )
    if warning := caveat(data):
        result["caveat"] = warning
    write_json(folder / "comparison.json", result)
    write_page(folder / "report.html", result, dataset, tallies)
    log.info("%s\n\nThe report is %s", as_text(result), folder / "report.html")
    return result
