"""Two of scikit-learn's models, which take no tuning: the scores to beat on a table."""

from collections.abc import Sequence

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from gal_det.adapters.regression.model import Regressor
from gal_det.data.splits.group_ids import GroupIds, shuffled_by_group
from gal_det.data.tables.columns import Column

TREES, LINEAR = "gradient boosting", "linear"
_MOST_ROWS, _FOLDS = 4000, 3  # of the cross-validation


def _trees(x: np.ndarray, y: np.ndarray, new: np.ndarray, kinds: list[bool]) -> np.ndarray:
    from sklearn.ensemble import HistGradientBoostingRegressor

    seen = ~np.isnan(x).all(axis=0)
    model = HistGradientBoostingRegressor(
        categorical_features=np.array(kinds)[seen], random_state=0
    )
    return np.stack([model.fit(x[:, seen], target).predict(new[:, seen]) for target in y.T], axis=1)


def predict_with_baselines(
    columns: Sequence[Column], rows: torch.Tensor, targets: np.ndarray, new: torch.Tensor
) -> dict[str, np.ndarray]:
    """Fit the baselines to encoded `rows`, and return each one's (rows, targets) predictions for
    the `new` ones. The linear model is ridge regression on the inputs that our own model has."""
    from sklearn.linear_model import RidgeCV

    with torch.random.fork_rng(devices=[]):
        inputs = Regressor(columns, columns[:1], ()).plain_inputs
    with threadpool_limits(1):  # their threads spin, and the work is small
        ridge = RidgeCV(np.logspace(-3, 3, 7)).fit(inputs(rows).double().numpy(), targets)
        linear = ridge.predict(inputs(new).double().numpy()).reshape(len(new), -1)
        kinds = [bool(column["categories"]) for column in columns]
        return {TREES: _trees(rows.numpy(), targets, new.numpy(), kinds), LINEAR: linear}


def classify_with_baselines(
    columns: Sequence[Column], rows: torch.Tensor, labels: np.ndarray, new: torch.Tensor
) -> dict[str, np.ndarray]:
    """Do the same for classes, as probabilities. The linear model is logistic regression."""
    from sklearn.ensemble import HistGradientBoostingClassifier
    from sklearn.linear_model import LogisticRegression

    with torch.random.fork_rng(devices=[]):
        inputs = Regressor(columns, columns[:1], ()).plain_inputs
    seen = ~rows.isnan().all(0).numpy()
    kinds = np.array([bool(c["categories"]) for c in columns])
    # Without the penalty it diverges on a rare class; stopping early needs two rows of each.
    trees = HistGradientBoostingClassifier(
        categorical_features=kinds[seen], l2_regularization=1, early_stopping=False, random_state=0
    )
    with threadpool_limits(1):
        line = LogisticRegression(max_iter=1000).fit(inputs(rows).double().numpy(), labels)
        trees.fit(rows.numpy()[:, seen], labels)
        linear = line.predict_proba(inputs(new).double().numpy())
        return {TREES: trees.predict_proba(new.numpy()[:, seen]), LINEAR: linear}


def unexplained(
    columns: Sequence[Column], rows: torch.Tensor, targets: np.ndarray, groups: GroupIds = None
) -> dict[str, float]:
    """Return the share of the targets' variance that each baseline leaves, by cross-validation."""
    order, turns = (each[:_MOST_ROWS] for each in shuffled_by_group(groups, len(rows)))
    if turns[-1] < _FOLDS - 1:  # too few groups
        turns = np.arange(len(order))
    errors: dict[str, list[np.ndarray]] = {TREES: [], LINEAR: []}
    for fold in np.array_split(np.unique(turns), _FOLDS):
        held = order[np.isin(turns, fold)]
        kept = np.setdiff1d(order, held)
        found = predict_with_baselines(columns, rows[kept], targets[kept], rows[held])
        for name, predicted in found.items():
            errors[name].append(predicted - targets[held])
    variance = targets[order].var(axis=0).clip(min=1e-30)
    return {
        name: float((np.square(np.concatenate(own)).mean(axis=0) / variance).mean())
        for name, own in errors.items()
    }
