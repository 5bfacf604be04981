"""Regression: from its config keys to its adapter and its plan."""

import logging
from functools import partial

import numpy as np
from fvcore.common.config import CfgNode

from gal_det.adapters.own_model import builder_for
from gal_det.adapters.regression.adapter import Regression
from gal_det.adapters.regression.baselines import LINEAR, TREES, unexplained
from gal_det.adapters.regression.classifier import TableClassifier
from gal_det.adapters.task import Planner, TaskRecord
from gal_det.config.data_options import read_options
from gal_det.config.layers import KEYS, flatten
from gal_det.data.facts import Facts
from gal_det.data.tables.columns import Column, fit_class, fit_features, fit_targets, with_bins
from gal_det.data.tables.doubts import doubt_classes
from gal_det.data.tables.numbers import is_number
from gal_det.data.tables.table import Table
from gal_det.errors import UserError, some, unlogged
from gal_det.recipes.regression import TableFingerprint, plan_regression

log = logging.getLogger(__name__)

_FEWEST_ROWS = 15  # to try baselines on
_FEW_VALUES = 10
_FEW_NOTE = (
    "'%s' has only %d whole numbers, and is regressed. If they are classes, set"
    " DATASETS.CATEGORICAL %s"
)


def _is_classified(cfg: CfgNode, train: Table, targets: list[str]) -> bool:
    listed = [train.find(name, "DATASETS.CATEGORICAL") for name in cfg.DATASETS.CATEGORICAL]
    is_class = [name in listed or _holds_words(cfg, train, name) for name in targets]
    if not (cfg.DATASETS.CLASS_TARGET and any(is_class)):
        for name in targets:
            values = np.unique(train.numbers(name))
            if len(values) <= min(_FEW_VALUES, len(train) / 4) and not (values % 1 > 0).any():
                log.info(_FEW_NOTE, name, len(values), name)
        return False
    if len(targets) > 1:
        raise UserError(
            f"'{targets[is_class.index(True)]}' is a class, so it must be the only target."
        )
    return True


def _holds_words(cfg: CfgNode, train: Table, name: str) -> bool:
    """Tell whether a target is words, even if those are all such as NA and -."""
    if cfg.DATASETS.EXACT_CLASSES and train.frame[name].isna().all():
        return train.typed_words(name, cfg.DATASETS.MISSING).nunique() > 1
    return not train.is_numeric(name)


def _classes(cfg: CfgNode, train: Table, name: str) -> tuple[Column, list[str]]:
    """Return the target's column, and its classes as they are most often spelled."""
    exact = cfg.DATASETS.EXACT_CLASSES and _holds_words(cfg, train, name)
    column = fit_class(train, name, exact, cfg.DATASETS.MISSING)
    doubt_classes(train, name, column["categories"])
    if exact:
        return column, column["categories"]
    cells = train.frame[name].astype(str)
    words = train.words(name)
    spelled = {word: cells[words == word].mode()[0] for word in column["categories"]}
    return column, [word if is_number(word) else typed for word, typed in spelled.items()]


def _learn_facts(cfg: CfgNode, train: Table) -> Facts:
    if not cfg.DATASETS.TARGET:
        raise UserError(
            f"Name the column to predict with DATASETS.TARGET. {train.source} has"
            f" {some(train.columns, 30)}."
        )
    targets = [train.find(name, "DATASETS.TARGET") for name in cfg.DATASETS.TARGET]
    ignored = [train.find(name, "DATASETS.IGNORE") for name in cfg.DATASETS.IGNORE]
    if cfg.DATASETS.GROUP:  # new groups have values that the model has never seen
        ignored.append(train.find(cfg.DATASETS.GROUP, "DATASETS.GROUP"))
    names = [name for name in train.columns if name not in targets + ignored]
    log.info("Target: %s", some(targets, 30))
    if _is_classified(cfg, train, targets):
        column, classes = _classes(cfg, train, targets[0])
        fitted = [column]
    else:
        fitted = fit_targets(train, targets)
        classes = []
    data = cfg.DATASETS
    features = fit_features(train, names, data.CATEGORICAL, data.DATES, data.VERSION)
    features = with_bins(train, features, cfg.MODEL.REGRESSOR.BINS)
    facts = Facts(preprocessing={"targets": fitted, "features": features})
    return (
        {**facts, "class_names": classes, "class_ids": [*range(len(classes))]} if classes else facts
    )


def _build(cfg: CfgNode, facts: Facts) -> Regression | TableClassifier:
    columns, network = facts["preprocessing"], cfg.MODEL.REGRESSOR
    if names := facts.get("class_names"):
        own = Facts(class_names=names, class_ids=facts["class_ids"], preprocessing=columns)
        options = read_options(cfg), network.EMBEDDING, network.DROPOUT, builder_for(cfg)
        return TableClassifier(own, network.HIDDEN, *options)
    return Regression(
        columns["features"],
        columns["targets"],
        network.HIDDEN,
        read_options(cfg),
        embedding=network.EMBEDDING,
        dropout=network.DROPOUT,
        own=builder_for(cfg),
    )


def _planner(cfg: CfgNode, train: Table) -> Planner:
    with unlogged():  # the run tells of the columns when it fits them
        adapter = _build(cfg, _learn_facts(cfg, train))
        dataset = adapter.dataset(train)
    left = {TREES: 1.0, LINEAR: 1.0}
    if len(dataset.data) >= _FEWEST_ROWS:
        left = unexplained(
            adapter.features, dataset.features, dataset.targets, dataset.data.group_ids
        )
    numbers = sum(not column["categories"] for column in adapter.features)
    measured = TableFingerprint(len(dataset.data), numbers, left[TREES], left[LINEAR])
    return partial(plan_regression, measured)


TASK = TaskRecord[Table](
    base_config="regression/table.yaml",
    learn_facts=_learn_facts,
    build=_build,
    planner=_planner,
    shape_keys=[key for key in KEYS if key.startswith("MODEL.REGRESSOR.")],
    inherited=lambda saved: flatten(saved.MODEL.REGRESSOR, "MODEL.REGRESSOR."),
)
