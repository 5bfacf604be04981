"""Tables as people save them. Every form must give the clean form's numbers."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics
from support import checkpoint, houses, read_json

from gal_det import Predictor
from gal_det.data.problems import ReadOptions
from gal_det.data.splits.loading import load_splits
from gal_det.data.splits.sources import Sources
from gal_det.data.tables.columns import encode, fit_features
from gal_det.data.tables.table import read_table
from gal_det.errors import UserError

pytestmark = pytest.mark.no_curves


def read(text, encoding="utf-8", **options):
    Path("a.csv").write_bytes(text.encode(encoding))
    return read_table(Path("a.csv"), ReadOptions(**options))


def assert_is_houses(table):
    features = fit_features(table, table.columns, ())
    assert [column["categories"] for column in features] == [
        [],
        [],
        ["bad ems", "bonn", "köln"],
        [],
    ]
    wanted = houses().assign(town=houses().town.map({"Bad Ems": 0, "Bonn": 1, "Köln": 2}))
    np.testing.assert_allclose(encode(table, features, ""), wanted.to_numpy(float))


def as_csv(frame=None, **options):
    return (houses() if frame is None else frame).to_csv(**{"index": False, **options})


FORMS = {
    "commas": as_csv(),
    "semicolons and decimal commas": as_csv(sep=";", decimal=","),
    "quoted decimal commas": as_csv(decimal=","),
    "tabs": as_csv(sep="\t", lineterminator="\r\n"),
    "spaces": as_csv(sep=" ", na_rep="NA").replace('" ', '"   '),
    "spaces and decimal commas": as_csv(sep=" ", decimal=",", na_rep="?"),
    "spaces after commas": as_csv().replace(",", ", "),
    "title": "House prices, 2020\n\n" + as_csv(),
    "padded title": "House prices;;;\n;;;\n" + as_csv(sep=";"),
    "excel hint": "sep=;\n" + as_csv(sep=";"),
    "no header": as_csv(header=False),
    "empty rows and columns": "\n".join(f",{line},," for line in as_csv().split("\n")).replace(
        "\n", "\n\n", 3
    ),
    "footer": as_csv() + "Source: the town hall\n",
    "header again": as_csv(houses()[:30]) + as_csv(houses()[30:]),
    "row numbers": as_csv(index=True),
    "ids and free text": as_csv(
        houses().assign(house_id=np.arange(60) * 7, note=[f"seen on day {n}" for n in range(60)])
    ),
    "an empty column": as_csv(houses().assign(unused=None)),
    "full-width digits": as_csv().replace("1", "１"),
    "currency": as_csv(houses().assign(price=houses().price.map("${:,.2f}".format))),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    assert_is_houses(read(FORMS[form]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings(encoding):
    assert_is_houses(read(as_csv(), encoding))


@pytest.mark.parametrize(
    ("encoding", "word"), [("cp1251", "стоимость квартиры"), ("cp932", "東京の住宅の価格")]
)
def test_other_code_pages(encoding, word):
    assert read(f"{word},b\n1,2\n3,4\n", encoding).columns == [word, "b"]


def test_workbooks_and_parquet():
    houses().to_excel("a.xlsx", index=False, startrow=2, startcol=1)
    houses().to_parquet("a.parquet")
    for name in ("a.xlsx", "a.parquet"):
        assert_is_houses(read_table(Path(name), ReadOptions()))


@pytest.mark.parametrize(("written", "marker"), [("-999.0", "-999"), ("unknown", "Unknown")])
def test_a_users_missing_marker(written, marker):
    assert_is_houses(read(as_csv(na_rep=written), missing=(marker,)))


def test_a_stray_word_does_not_make_a_column_categorical():
    table = read(as_csv().replace(f"\n{houses().area[4]},", "\nlarge,"))
    with pytest.raises(UserError, match=r"line 6: 'large' in the column 'area'.*DATASETS.MISSING"):
        fit_features(table, table.columns, ())
    assert fit_features(table, ["area"], ["area"])[0]["categories"][-1] == "large"


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("a;b\n1,234;1\n2,500;2\n", "DATASETS.DECIMAL"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3 has 3 cells"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "header has 2 cells"),
        ("a,a\n1,2\n", "several columns called a"),
        ("a,b\n", "no rows"),
        ("", "empty"),
    ],
)
def test_ambiguous_tables_are_refused(text, said):
    with pytest.raises(UserError, match=said):
        read(text)


def test_minus_signs():
    assert read("a,b\n5.5-,1\n(2),1\n−3,1\n").numbers("a").tolist() == [-5.5, -2, -3]


def test_utf8_with_a_stray_byte_is_not_taken_for_a_code_page():
    Path("a.csv").write_bytes("a,b\nKöln,1\nMünchen,2\n".encode() + b"K\xf6ln,3\n")
    with pytest.raises(UserError, match="a byte in line 4"):
        read_table(Path("a.csv"), ReadOptions())


def test_the_decimal_mark_can_be_given():
    text = "a;b\n1,234;1\n2,500;2\n"
    assert [read(text, decimal=mark).numbers("a")[0] for mark in ("point", "comma")] == [
        1234,
        1.234,
    ]


def test_several_targets_are_scored_in_their_units_and_fitted_on_train_alone(cli, tasks):
    frame = houses(200).assign(**{"Monthly Rent": lambda f: 1000 * f.area})
    frame.loc[5, "price"] = None
    frame.to_csv("a.csv", index=False)
    keys = [
        "DATASETS.TARGET",
        "(PRICE, monthly_rent)",
        "SOLVER.MAX_ITER",
        300,
        "SOLVER.IMS_PER_BATCH",
        32,
    ]
    printed = cli(
        "train",
        *tasks["regression"],
        "--data",
        "a.csv",
        *keys,
        "SOLVER.BASE_LR",
        0.03,
        "SEED",
        5,
        "OUTPUT_DIR",
        "out",
    )
    assert "separated by commas" in printed
    assert "Rows without a target are left out (1): lines 7" in printed
    # With another SEED, yet the same split.
    splits = load_splits(Sources(["a.csv"], by_content=True), "regression", ReadOptions())
    train, test = (frame.loc[part.frame.index - 2] for part in (splits.train, splits.test))
    assert checkpoint("out")["preprocessing"]["features"][0]["centre"] == pytest.approx(
        train.area.median()
    )
    test = test.dropna(subset="price")
    names = ["price", "Monthly Rent"]
    true, predicted = test[names], pd.DataFrame(Predictor("out/model_final.pth")(test))[names]
    results = read_json("out/results.json")
    assert results["R2"] == pytest.approx(metrics.r2_score(true, predicted))
    assert results["MAE"] == pytest.approx(metrics.mean_absolute_error(true, predicted), rel=1e-5)
    assert results["MSE-price"] == pytest.approx(
        metrics.mean_squared_error(true.price, predicted.price), rel=1e-5
    )
    assert results["R2"] > 0.95


def test_predict_takes_reordered_columns_and_unseen_categories_and_writes_text(cli, trained):
    model, frame = trained("regression") / "model_final.pth", houses(5).drop(columns="price")
    wanted = [record["price"] for record in Predictor(model)(frame)]
    frame.loc[4, "town"] = "=SUM(A1)"
    frame[["town", "age", "area"]].rename(columns=str.upper).to_csv(
        "new.csv", index=False, sep=";", decimal=","
    )
    assert "Unseen categories" in cli("predict", model, "new.csv", "--output", "out")
    found = [record["price"] for record in read_json("out/predictions.json")]
    assert found[:4] == pytest.approx(wanted[:4])
    assert np.isfinite(found[4])
    assert (
        list(csv.reader(Path("out/predictions.csv").read_text().splitlines()))[5][0] == "'=SUM(A1)"
    )
    frame.drop(columns="area").to_csv("new.csv", index=False)
    assert "'area'" in cli("predict", model, "new.csv", "--output", "out", status=2)


def test_check_data_describes_a_table(cli):
    read(as_csv())
    assert "No problems found" in cli("check-data", "a.csv")
    read(as_csv(na_rep="old"))
    assert "'old' in the column 'age'" in cli("check-data", "a.csv", status=2)
