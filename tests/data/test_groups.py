"""Related samples stay on one side of every split."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from support import make_image

from gal_det import UserError
from gal_det.data.problems import ReadOptions
from gal_det.data.splits.loading import load_splits
from gal_det.data.splits.sources import Sources
from gal_det.reporting.findings import bootstrap


def split(path, task="classification", **sources):
    given = Sources([str(path)], by_content=True, by_group=True, **sources)
    return load_splits(given, task, ReadOptions())


def owners(data):
    """The number in each file's name that says which photograph or clip it is of."""
    return {Path(data.name(index)).name[:4] for index in range(len(data))}


def saved_copies(folder, number):
    for copy, quality in enumerate((95, 85, 75)):
        make_image(folder / f"p{number:03}{'x' * copy}.jpg", seed=number, quality=quality)


def roboflow_copies(folder, number):
    for copy in range(3):
        make_image(folder / f"p{number:03}_jpg.rf.{copy:032}.jpg", seed=1000 * copy + number)


def frames(folder, number):
    folder.mkdir(parents=True, exist_ok=True)
    scene = Image.open(make_image(Path("scene.png"), (200, 100), number))
    for frame in range(5):
        view = scene.crop((6 * frame, 0, 150 + 6 * frame, 100))
        view.save(folder / f"p{number:03}_frame_{frame}.jpg")


def write(kind, numbers, root=Path("set")):
    for number in numbers:
        kind(root / "ab"[number % 2], number)
    return root


@pytest.mark.parametrize("kind", [saved_copies, roboflow_copies, frames])
def test_groups_are_held_out_and_folded_whole_and_stay_when_others_come(kind):
    first = split(write(kind, range(24)), val_fraction=0.2)
    sides = [owners(each) for each in (first.train, first.val, first.test)]
    assert sum(map(len, sides)) == 24
    folds = [owners(split("set", folds=3, fold=fold).test) for fold in (1, 2, 3)]
    assert sorted(map(len, folds)) == [8, 8, 8]
    later = split(write(kind, range(24, 34)))
    assert owners(later.test) & set().union(*sides) == sides[2]


def test_unrelated_numbered_images_and_common_names_are_no_groups():
    for number in range(30):
        folder = Path("set", "ab"[number % 2])
        make_image(folder / f"IMG_{number:04}.jpg", seed=number)
        make_image(folder / f"image_jpg.rf.{number:032}.jpg", seed=100 + number)
        make_image(folder / f"own{number}x_jpg.rf.{number:032}.jpg", seed=200 + number)
    splits = split("set")
    assert len({*splits.train.group_ids, *splits.test.group_ids}) == 90
    assert not splits.doubts


def test_a_pattern_names_the_groups_and_its_mistakes_are_told():
    for number in range(60):
        make_image(Path("set", "ab"[number % 2], f"p{number // 4:03}-{number}x.png"), seed=number)
    splits = split("set", group=r"^p(\d+)")
    assert owners(splits.train).isdisjoint(owners(splits.test))
    for pattern, cause in (("(", "no regular"), ("zz", "matches no"), ("^p", "too few groups")):
        with pytest.raises(UserError, match=cause):
            split("set", group=pattern)


def test_too_few_found_groups_are_told_of():
    for number, folder in enumerate("ab"):
        frames(Path("set", folder), number)
    (doubt, *_) = split("set", folds=3, fold=1).doubts
    assert "too few groups to split" in doubt
    assert "frames of one recording" in doubt


def visits(path):
    rng = np.random.default_rng(0)
    patient = np.repeat(np.arange(1000, 1030), 6)
    columns = {"patient_id": patient, "age": rng.integers(20, 40, len(patient))}
    pd.DataFrame(columns | {"score": rng.normal(size=len(patient))}).to_csv(path, index=False)
    return path


def test_a_named_column_holds_rows_together(cli):
    splits = split(visits("v.csv"), "regression", targets=["score"], group="patient_id")
    assert {*splits.train.frame.patient_id}.isdisjoint(splits.test.frame.patient_id)
    assert not splits.doubts
    said = cli("check-data", "v.csv", "DATASETS.TARGET", "score", "DATASETS.GROUP", "patient_id")
    assert "Numbers: age\n" in said


def test_a_given_split_is_kept_and_its_report_opens_with_the_doubt(cli, tasks):
    write(roboflow_copies, range(6), Path("set/train"))
    for number in (0, 1, 10, 11, 12):
        name = f"p{number:03}_jpg.rf.{9:032}.jpg"
        make_image(Path("set/test", "ab"[number % 2], name), seed=500 + number)
    cli("train", *tasks["classification"], "--data", "set", "OUTPUT_DIR", "r")
    for _ in ("trained", "evaluated again"):
        top = Path("r/report.html").read_text().partition("<h2")[0]
        assert "on 5 test images" in top
        assert "On the 3 that are unrelated to any training sample, it is" in top
        assert "2 of the 5 test samples are related" in top
        cli("train", "--eval-only", "OUTPUT_DIR", "r")


def test_copies_do_not_narrow_the_interval():
    values = np.random.default_rng(0).normal(size=40)

    def interval(values, groups):
        return bootstrap(len(values), lambda drawn: drawn @ values / drawn.sum(axis=1), groups)

    copies = np.repeat(values, 9), np.repeat(np.arange(40), 9)
    assert interval(*copies) == pytest.approx(interval(values, None))
