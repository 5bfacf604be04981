"""A sample is known by its content and its relatives, whatever its name, place or company."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from support import read_json, write_json

from gal_det import Predictor, UserError
from gal_det.data.problems import ReadOptions
from gal_det.data.splits.loading import load_splits
from gal_det.data.splits.sources import Sources

pytestmark = pytest.mark.no_curves


def scene(number, size, cells=6):
    blocks = np.random.default_rng(number).integers(0, 255, (cells, cells, 3), np.uint8)
    return Image.fromarray(blocks).resize(size)


def write_set(folder, images, **options):
    """Writes pictures, given by name, as a detection set."""
    folder.mkdir(parents=True, exist_ok=True)
    listed, notes = [], []
    for key, (name, image) in enumerate(images.items()):
        image.save(folder / name, **options)
        listed.append({"id": key, "file_name": name})
        notes.append({"id": key, "image_id": key, "category_id": 1, "bbox": [2, 2, 9, 9]})
    labels = {"images": listed, "annotations": notes, "categories": [{"id": 1, "name": "x"}]}
    write_json(folder / "labels.json", labels)
    return folder


def split(path, task="detection", **sources):
    given = Sources([str(path)], by_content=True, by_group=True, sets_aside=True, **sources)
    return load_splits(given, task, ReadOptions())


def owners(data, rows=None):
    return {Path(data.file(k)).name[:5] for k in (range(len(data)) if rows is None else rows)}


def clip(number, frames, name="c{:04}_{:04}_rgb.png"):
    wide = scene(number, (48 + frames, 32))
    return {name.format(number, k): wide.crop((k, 0, 48 + k, 32)) for k in range(frames)}


def clips(lengths, **options):
    return {k: x for number, n in enumerate(lengths) for k, x in clip(number, n, **options).items()}


def tiles(stride, name):
    images = {}
    for number in range(12):
        whole = scene(number, (32 + 2 * stride,) * 2, cells=9)
        for row, column in np.ndindex(3, 3):
            x, y = stride * column, stride * row
            own = name.format(number, x=x, y=y, row=row, column=column)
            images[own] = whole.crop((x, y, x + 32, y + 32))
    return images


RELATED = {
    "frames whose number is not last": lambda: clips([8] * 12),
    "frames with a camera's number": lambda: clips([8] * 12, name="c{:04}_{}_cam2.png"),
    "short clips beside a long one": lambda: clips([150, *[4] * 20]),
    "many clips of four frames": lambda: clips([4] * 300),
    "overlapping tiles": lambda: tiles(16, "P{:04}__1__{x}___{y}.png"),
    "tiles that only touch": lambda: tiles(32, "P{:04}_{row}_{column}.png"),
}


@pytest.mark.parametrize("kind", RELATED)
def test_relatives_lie_on_one_side_of_every_split(kind):
    splits = split(write_set(Path("set"), RELATED[kind]()))
    assert owners(splits.train).isdisjoint(owners(splits.test))
    is_aside = splits.train.is_set_aside
    aside, rest = (owners(splits.train, np.flatnonzero(x)) for x in (is_aside, ~is_aside))
    assert aside
    assert aside.isdisjoint(rest)
    folds = [owners(split("set", folds=2, fold=fold).test) for fold in (1, 2)]
    assert folds[0].isdisjoint(folds[1])


def test_background_images_go_by_their_groups_too():
    write_set(Path("set"), {f"{k}x.png": scene(1000 + k, (48, 32)) for k in range(20)})
    write_set(Path("empty"), clips([6] * 15)).joinpath("labels.json").unlink()
    splits = split("set", background=["empty"])
    taught, tested = (
        owners(x, np.flatnonzero(x.is_background)) for x in (splits.train, splits.test)
    )
    assert tested
    assert tested.isdisjoint(taught)


@pytest.mark.parametrize("seed", range(3))
def test_shuffling_and_renaming_changes_no_split(seed):
    rng = np.random.default_rng(seed)
    pictures = [scene(number, (48, 32)) for number in range(40)]

    def sides(folder):
        images = {f"{rng.bytes(6).hex()}x.png": pictures[k] for k in rng.permutation(40)}
        splits = split(write_set(Path(folder), images), seed=seed)
        each = (splits.train, splits.test, split(folder, seed=seed, folds=3, fold=2).test)
        contents = [[data.image(k).tobytes() for k in range(len(data))] for data in each]
        return contents[0], set(contents[1]), set(contents[2]), splits.train.is_set_aside.tolist()

    assert sides("one") == sides("other")


def test_in_a_large_set_copies_and_a_cut_image_are_found_before_training():
    pictures = {f"{number:x}z.jpg": scene(number, (32, 32)) for number in range(3200)}
    write_set(Path("train"), pictures, quality=95)
    write_set(Path("test"), {f"t{k}": pictures[k] for k in [*pictures][::100]}, quality=80)
    assert "or copies of them, flatter the score (32)" in " ".join(
        split("train", test=["test"]).doubts
    )
    cut = Path("train", [*pictures][1717])
    cut.write_bytes(cut.read_bytes()[:300])
    with pytest.raises(UserError, match=cut.name):
        split("train", test=["test"])


def test_a_patients_rows_lie_on_one_side_and_the_id_is_no_feature(cli):
    rng = np.random.default_rng(0)
    patient = np.repeat(np.arange(1000, 1030), 6)
    columns = {"patient_id": patient, "age": rng.integers(20, 40, len(patient))}
    pd.DataFrame(columns | {"score": rng.normal(size=30)[patient - 1000]}).to_csv(
        "v.csv", index=False
    )
    splits = split("v.csv", "regression", targets=["score"])
    assert {*splits.train.frame.patient_id}.isdisjoint(splits.test.frame.patient_id)
    assert "Numbers: age\n" in cli("check-data", "v.csv", "DATASETS.TARGET", "score")


def test_a_row_that_was_entered_twice_does_not_make_the_id_a_feature(cli):
    noise = np.random.default_rng(0).normal(size=60)
    table = pd.DataFrame({"Id": range(60), "noise": noise, "kind": np.repeat(["a", "b"], 30)})
    table.iloc[[*range(60), 7]].to_csv("t.csv", index=False)
    assert "Numbers: noise\n" in cli("check-data", "t.csv", "DATASETS.TARGET", "kind")


def test_a_model_reads_later_tables_by_the_decimal_mark_that_it_learned(cli):
    rows = [f"{1 + k // 10}.{k % 10}00;{k},5" for k in range(40)]
    Path("t.csv").write_text("\n".join(["kg;price", *rows]))
    words = ["--config-file", "regression/table.yaml", "DATASETS.TARGET", "price"]
    cli("train", *words, "--data", "t.csv", "SOLVER.MAX_ITER", 20, "OUTPUT_DIR", "out")
    prices = []
    for text in ("2.400", "2400"):
        Path("new.csv").write_text(f"kg\n{text}\n")
        prices.append(Predictor("out")("new.csv")[0]["price"])
    assert prices[0] == prices[1]


def test_dates_that_could_be_either_way_round_are_refused(cli):
    rows = [f"0{1 + k % 9}/0{1 + k % 7}/2024,{k}" for k in range(30)]
    Path("t.csv").write_text("\n".join(["day,sales", *rows]))
    words = ["check-data", "t.csv", "DATASETS.TARGET", "sales"]
    assert "DATASETS.DATES" in cli(*words, status=2)
    cli(*words, "DATASETS.DATES", "day_first")


def test_reversing_a_sets_list_changes_neither_its_audit_nor_its_resumed_folds(cli, tasks):
    write_set(Path("set"), {f"{k}x.png": scene(k, (48, 32)) for k in range(12)})
    labels = read_json("set/labels.json")
    for note in labels["annotations"]:
        note["bbox"] = [3 * note["id"], 2, 9, 9 + note["id"]]
    write_json(Path("set/labels.json"), labels)
    words = ["train", *tasks["detection"], "--data", "set", "--folds", 2, "OUTPUT_DIR", "r"]
    cli(*words)
    cli("audit", "r", "--output", "before")
    results = read_json("r/results.json")
    write_json(Path("set/labels.json"), labels | {"images": labels["images"][::-1]})
    assert "judged by the folds" in cli("audit", "r", "--output", "after")
    assert Path("after/audit.csv").read_text() == Path("before/audit.csv").read_text()
    for path in Path("r").glob("*.pth"):
        path.unlink()
    assert cli(*words, "--resume").count("is done") == 2
    assert read_json("r/results.json") == results


def test_two_runs_are_compared_on_no_relative_of_either_training_split(cli, tasks):
    for version, trained in enumerate([range(8), range(4, 12)]):
        for part, numbers in (("train", trained), ("test", set(range(16)) - set(trained))):
            images = {
                f"photo{k}x_jpg.rf.{version:032}.png": scene(100 * version + k, (48, 32))
                for k in numbers
            }
            write_set(Path(f"v{version}", part), images)
        cli("train", *tasks["detection"], "--data", f"v{version}", "OUTPUT_DIR", f"run{version}")
    cli("compare", "--runs", "run0", "run1", "--output", "c")
    assert read_json("c/comparison.json")["samples"] == 8  # of the four that neither has learned
