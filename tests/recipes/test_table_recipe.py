"""A table's bins, its plan and its baselines."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.ensemble import HistGradientBoostingRegressor
from support import assert_onnx_predicts_the_same, checkpoint, houses, read_json

from gal_det.adapters.regression.model import _Bins


def test_an_embedding_is_linear_between_its_edges_and_flat_outside():
    edges = [torch.tensor([-1.0, 0, 0.5, 3]), torch.tensor([0.0, 1, 2])]
    bins, x = _Bins(edges, 2), torch.linspace(-2, 4, 50)
    found = bins(torch.stack([x, x], 1)).detach().view(50, 2, 2)
    for column, own in enumerate(edges):
        steps = bins.weight.detach()[column, : len(own) - 1, 1]
        wanted = np.interp(x, own, [0, *steps.cumsum(0)])
        np.testing.assert_allclose(found[:, column, 1] - found[0, column, 1], wanted, atol=1e-6)


def write_table(shape):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (900, 2))
    frame = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "flag": (x[:, 1] > 0) * 1.0})
    frame["y"] = shape(x[:, 0]) + rng.normal(0, 0.3, len(x))
    frame[:700].to_csv("train.csv", index=False)
    frame[700:].to_csv("test.csv", index=False)
    return ["train", "--data", "train.csv", "DATASETS.TEST", "test.csv", "DATASETS.TARGET", "y"]


def test_steps_get_bins_and_the_baselines_are_scikit_learns(cli):
    words = write_table(lambda x: np.sign(np.sin(12 * x)))
    printed = cli(*words, "OUTPUT_DIR", "out")
    assert "embedded in up to 26 bins" in printed
    columns = checkpoint("out")["preprocessing"]["features"]
    assert [len(column.get("edges", ())) for column in columns] == [27, 27, 0]
    baselines, (train, test) = (
        read_json("out/baselines.json"),
        map(pd.read_csv, ("train.csv", "test.csv")),
    )
    trees = HistGradientBoostingRegressor().fit(train.drop(columns="y"), train.y)
    assert baselines["gradient boosting"]["R2"] == pytest.approx(
        trees.score(test.drop(columns="y"), test.y), abs=1e-3
    )
    assert baselines["linear"]["R2"] < 0.1 < 0.65 < read_json("out/results.json")["R2"]
    for text in (printed, Path("out/report.html").read_text()):
        assert f"{baselines['gradient boosting']['R2']:.5g}" in text

    cli("export", "out/model_final.pth", "--output", "model.onnx")
    assert_onnx_predicts_the_same("out/model_final.pth", "model.onnx", "test.csv")
    again = cli(*words, "MODEL.WEIGHTS", "out/model_final.pth", "SOLVER.MAX_ITER", 1)
    assert "Loaded out/model_final.pth\n" in again


@pytest.mark.no_curves
def test_a_noisy_line_gets_none(cli):
    assert "bins would fit noise" in cli(*write_table(lambda x: x), "SOLVER.MAX_ITER", 1)


@pytest.mark.no_curves
@pytest.mark.parametrize("rows", [3, 60])
def test_few_rows_gaps_categories_and_two_targets(cli, rows):
    houses(rows).to_csv("houses.csv", index=False)
    words = ["--data", "houses.csv", "DATASETS.TARGET", "[price, area]", "MODEL.REGRESSOR.BINS", 4]
    assert "gradient boosting" in cli("train", *words, "SOLVER.MAX_ITER", 2)
