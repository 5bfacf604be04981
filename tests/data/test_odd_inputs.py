"""Images, encodings, names and columns that are easily misread."""

import struct
import zlib
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
from exports import contents, export
from PIL import Image
from support import checkpoint, load, make_image, read_json

from gal_det import Predictor
from gal_det.adapters.task import build_adapter
from gal_det.config.written import load_config
from gal_det.data.images.files import read_image
from gal_det.data.problems import ReadOptions
from gal_det.data.tables import dates
from gal_det.data.tables.table import read_table
from gal_det.errors import UserError
from gal_det.reporting import fonts

pytestmark = pytest.mark.no_curves


def make_set(name="thing", **options):
    data = {split: {f"{split}.png": [(name, 4, 6, 20, 12)]} for split in ("train", "val")}
    return export("set", "yolo", data, **options)


def replace_image(suffix):
    Path("set/train/train.png").unlink()
    return Path("set/train/train" + suffix)


def test_avif_is_read_and_heic_names_its_remedy():
    make_set()
    image = make_image(replace_image(".avif"))
    assert contents(load("set").train) == {"train": [("thing", 4, 6, 20, 12)]}
    image.unlink()
    image.with_suffix(".heic").write_bytes(b"\0\0\0\x18ftypheic" + bytes(40))
    with pytest.raises(UserError, match=r"pillow-heif|Cannot read the image .*heic"):
        load("set")


@pytest.mark.parametrize("progressive", [False, True])
@pytest.mark.parametrize("cut", [1, 2, 5])
def test_a_jpeg_without_its_last_bytes_is_read_with_a_warning(caplog, cut, progressive):
    make_set()
    path = make_image(replace_image(".jpg"), (320, 240), progressive=progressive)
    whole, data = np.array(read_image(str(path)), int), path.read_bytes()
    path.write_bytes(data[:-cut])
    assert len(load("set").train) == 1
    assert "last bytes are missing" in caplog.text
    assert np.abs(np.array(read_image(str(path))) - whole)[:-32].max() <= 4
    path.write_bytes(data[: len(data) // 3])
    with pytest.raises(UserError, match="truncated"):
        load("set")


@pytest.mark.parametrize("exif", [b"Exif\0\0nonsense", b"Exif\0\0II*\0\x08"])
def test_malformed_exif_is_ignored_with_a_warning(caplog, exif):
    make_set()
    make_image(replace_image(".jpg"), exif=exif)
    assert load("set").train.image(0).size == (64, 48)
    assert "EXIF block is malformed" in caplog.text


def save_deep_colour(values, path):
    """Pillow cannot write a PNG file of 16-bit RGB."""
    height, width, _ = values.shape
    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in values)
    header = struct.pack(">IIBBBBB", width, height, 16, 2, 0, 0, 0)
    chunks = (b"IHDR" + header, b"IDAT" + zlib.compress(rows), b"IEND")
    body = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(body))


@pytest.mark.parametrize("kind", ["grey", "float", "colour"])
def test_deep_images_are_scaled_by_the_range_in_training(cli, tasks, kind):
    make_set()
    eight = np.tile(np.array([0, 51, 204, 255], np.uint8).repeat(16), (48, 1))
    values = 7800 + eight.astype(np.uint16) // 51 * 40
    path = replace_image(".png" if kind == "colour" else ".tif")
    if kind == "colour":
        save_deep_colour(np.dstack([values] * 3), path)
    else:
        Image.fromarray(values.astype(np.float32) if kind == "float" else values).save(path)
    cli("train", *tasks["detection"], "--data", "set", "OUTPUT_DIR", "out")
    assert checkpoint("out")["preprocessing"]["levels"] == [7800, 8000]
    predictor = Predictor("out/model_final.pth")
    scores = [[r["score"] for r in predictor(item, 0)] for item in (path, values, eight)]
    assert scores[0] == scores[1] == scores[2]


@pytest.mark.parametrize("task", ["detection", "classification"])
def test_every_page_of_a_tiff_is_predicted(cli, trained, task):
    pages = [Image.open(make_image(Path(f"{seed}.png"), seed=seed)) for seed in range(3)]
    pages[0].save("stack.tif", save_all=True, append_images=pages[1:])
    cli(
        "predict",
        trained(task) / "model_final.pth",
        "stack.tif",
        "--output",
        "found",
        "--threshold",
        0,
    )
    records, predictor = (
        read_json("found/predictions.json"),
        Predictor(trained(task) / "model_final.pth"),
    )
    for number, page in enumerate(pages):
        own = [record["score"] for record in records if record["page"] == number]
        assert own == pytest.approx([record["score"] for record in predictor(page, 0)])


def write_classes(names, encoding):
    for seed in range(2):
        image = make_image(Path(f"set/{seed}.png"), seed=seed)
        image.with_suffix(".txt").write_text("0 .5 .5 .2 .2")
    Path("set/classes.txt").write_bytes(names.replace(" ", "\r\n").encode(encoding))


def test_two_characters_that_fit_two_encodings_are_shown_and_can_be_settled(cli):
    write_classes("猫 狗", "gbk")  # the same bytes are two syllables of Korean
    assert "unsure" in cli("check-data", "set")
    assert "猫" in cli("check-data", "set", "DATASETS.ENCODING", "gbk")


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("gbk", "安全帽 行人 汽车"),
        ("gbk", "苹果 香蕉 橙子"),
        ("big5", "安全帽 行人 汽車"),
        ("cp1251", "кот пёс"),
        ("cp1251", "Каска Человек"),
        ("koi8_r", "кошка собака"),
        ("cp866", "кошка собака"),
        ("cp932", "ねこ イヌ 自動車"),
        ("cp949", "사람 자동차 고양이"),
        ("cp1252", "Bär café"),
    ],
)
def test_a_few_words_in_a_legacy_encoding(caplog, encoding, names):
    write_classes(names, encoding)
    assert load("set").train.class_names == names.split()
    assert "unsure" in caplog.text
    assert "DATASETS.ENCODING" in caplog.text


def test_the_encoding_key_settles_it(cli):
    make_set("γάτα", encoding="cp1253")
    printed = cli("check-data", "set", "DATASETS.ENCODING", "cp1253", "MODEL.WEIGHTS", "")
    assert "γάτα" in printed
    assert "not UTF-8" not in printed
    assert "such as gbk" in cli("check-data", "set", "DATASETS.ENCODING", "greek!?x", status=2)


def test_a_name_that_no_font_has_is_drawn_as_its_number(monkeypatch):
    monkeypatch.setattr(fonts, "installed_fonts", list)
    fonts._file_with.cache_clear()
    assert [fonts.legible(name, 3) for name in ("кот", "苹果")] == ["кот", "class 3"]
    fonts._file_with.cache_clear()


def test_names_are_printed_as_written_and_cannot_command_the_terminal(cli, tasks):
    names = ["1.10", "007", "a\x1b[2Jb"]
    export("set", "coco", {"train": {f"{i}.png": [(n, 4, 6, 20, 12)] for i, n in enumerate(names)}})
    trained = cli("train", *tasks["detection"], "--data", "set", "OUTPUT_DIR", "out")
    for printed in (cli("check-data", "set"), trained, Path("out/log.txt").read_text()):
        assert "\x1b" not in printed
        assert {"1.10", "007", "a\\x1b[2Jb"} <= set(printed.split())
    Path("t.csv").write_text(
        "\x1b[31mx,y\n" + "".join(f"a product called {i},{i}\n" for i in range(40))
    )
    printed = cli("check-data", "t.csv", "DATASETS.TARGET", "z", status=2)
    assert "\x1b" not in printed
    assert "and 36 more" in printed


def test_recall_and_class_weights_agree_with_scikit_learn(cli, tasks):
    from sklearn.metrics import balanced_accuracy_score
    from sklearn.utils.class_weight import compute_sample_weight

    labels = np.array([0] * 2 + [1] * 18)
    images = np.random.default_rng(0).integers(0, 255, (2, 20, 8, 8, 3), np.uint8)
    np.savez("s.npz", train_x=images[0], train_y=labels, test_x=images[1], test_y=labels)
    assert "imbalanced" in cli(
        "train", *tasks["classification"], "--data", "s.npz", "OUTPUT_DIR", "out"
    )
    found = [record["category_id"] for record in Predictor("out/model_final.pth")("s.npz")]
    results = read_json("out/results.json")
    assert results["balanced_accuracy"] == pytest.approx(
        100 * balanced_accuracy_score(labels, found)
    )
    assert results["recall-0"] == 50 * found[:2].count(0)

    keys = ["MODEL.CLASSIFIER.CLASS_WEIGHTS", "balanced", "MODEL.CLASSIFIER.LABEL_SMOOTHING", "0"]
    facts = {"class_names": ["a", "b"], "class_counts": [2, 18]}
    criterion = build_adapter(load_config("classification/demo.yaml", keys), facts).build_criterion(
        lambda loss, _: loss
    )
    logits, targets = torch.randn(20, 2), torch.tensor(labels)
    each = torch.nn.functional.cross_entropy(logits, targets, reduction="none").numpy()
    wanted = np.average(each, weights=compute_sample_weight("balanced", labels))
    assert float(criterion(logits, targets, 20)["loss"]) == pytest.approx(wanted)


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d %b %Y", "%Y-%m-%dT23:00+05:00"]
)
def test_dates_keep_their_weekday_in_any_notation(form):
    days = pd.date_range("2024-01-01", periods=60)
    cells = pd.Series(days.strftime(form))
    (order,) = dates.possible_orders(cells, "auto")
    assert dates.part_of(dates.parse(cells, order), "weekday").tolist() == [
        i % 7 for i in range(60)
    ]


def test_the_weekday_predicts_and_ambiguous_dates_ask(cli):
    days = pd.date_range("2024-01-01", periods=140).repeat(2)
    frame = pd.DataFrame(
        {"date": days.strftime("%Y-%m-%d"), "sales": 100 + 100 * (days.day_of_week > 4)}
    )
    frame.to_csv("t.csv", index=False)
    cli("train", "--data", "t.csv", "DATASETS.TARGET", "sales", "OUTPUT_DIR", "out")
    assert read_json("out/results.json")["R2"] > 0.95
    new = pd.DataFrame({"date": pd.to_datetime(["2024-05-24", "2024-05-25"])})
    found = [record["sales"] for record in Predictor("out/model_final.pth")(new)]
    assert found == pytest.approx([100, 200], abs=20)
    Path("u.csv").write_text(
        "date,x,y\n" + "".join(f"{i}/2/2024,{i % 3},{i}\n" for i in range(1, 12))
    )
    assert "day_first" in cli("check-data", "u.csv", "DATASETS.TARGET", "y", status=2)
    assert "weekday" in cli(
        "check-data", "u.csv", "DATASETS.TARGET", "y", "DATASETS.DATES", "day_first"
    )


@pytest.mark.parametrize(
    ("odd", "warned"), [(-200, True), (9999, True), (-1, True), (0, False), (3.5, False)]
)
def test_sentinel_values_are_pointed_out(caplog, odd, warned):
    pd.DataFrame({"x": [odd] * 3 + list(np.linspace(1, 3, 40)), "y": range(43)}).to_csv(
        "t.csv", index=False
    )
    read_table(Path("t.csv"), ReadOptions())
    assert (f"DATASETS.MISSING {odd}" in caplog.text) == warned
    caplog.clear()
    read_table(Path("t.csv"), ReadOptions(missing=(str(odd),)))
    assert "DATASETS.MISSING" not in caplog.text


def test_a_far_formatted_cell_does_not_widen_a_sheet():
    book = openpyxl.Workbook()
    for row in (("x", "y"), (1, 2), (3, 5)):
        book.active.append(row)
    book.active["XFD100000"].number_format = "0.00"
    book.save("t.xlsx")
    assert read_table(Path("t.xlsx"), ReadOptions()).frame.shape == (2, 2)
