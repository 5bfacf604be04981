"""`audit`, and `compare --runs`."""

import csv
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from growing import only
from support import TASKS, load, read_json, write_json

from gal_det import Objects
from gal_det.adapters.classification.scoring import Labels, Ranked
from gal_det.audit import suspects


def rows_of(folder):
    with Path(folder, "audit.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def test_each_planted_mistake_is_found_and_nothing_else(scenes):
    truth = load(scenes).train
    each = map(truth.__getitem__, range(len(truth)))
    found = [Objects(x.boxes, x.labels, np.full(len(x), 0.9), x.class_names) for x in each]
    labels, boxes = truth.labels.copy(), truth.boxes.copy()
    swapped, loose, deleted = (truth.rows_of(image).start for image in range(3))
    labels[swapped] = (labels[swapped] + 1) % 10
    boxes[loose, 2] *= 0.4
    found[3] = found[3][1:]
    wrong = replace(truth, labels=labels, boxes=boxes).keep_boxes(np.arange(len(labels)) != deleted)
    listed = suspects.of_boxes(wrong, found, np.full(10, 0.3))
    kinds = ["wrong class", "loose", "missing", "spurious"]
    assert [(each.sample, each.kind) for each in listed] == list(enumerate(kinds))
    assert listed[0].suggested == truth.class_names[truth.labels[swapped]]
    np.testing.assert_allclose(listed[2].suggested_box, truth[2].boxes[0])

    partly = replace(wrong, labelled_for=np.full(len(wrong), frozenset()))
    assert "missing" not in {x.kind for x in suspects.of_boxes(partly, found, np.full(10, 0.3))}


def test_a_class_is_suspect_by_the_chance_of_all_others():
    ranked = [Ranked([0, 1], -np.log(0.95)), Ranked([0, 1], -np.log(0.1))]
    (suspect,) = suspects.of_classes(Labels(["a", "b"], np.array([0, 1])), ranked)
    assert suspect[:5] == (pytest.approx(0.9), 1, "wrong class", "b", "a")


def test_it_takes_the_folds_predictions_and_keeps_names_as_text(cli, tasks, scenes):
    data = only(scenes, "train", ["zero", "one"], Path("set"), rename="=<b>../x")
    before = (data / "labels.json").read_bytes()
    words = ["train", *tasks["detection"], "--data", data, "--folds", 2, "OUTPUT_DIR", "r"]
    cli(*words)
    assert "judged by the folds" in cli("audit", "r", "--output", "a")
    rows = rows_of("a")
    assert [*rows[0]][:5] == ["file_name", "kind", "label", "suggested", "score"]
    scores = [float(row["score"]) for row in rows]
    assert scores == sorted(scores, reverse=True)
    assert "'=<b>../x" in {row[key] for row in rows for key in ("label", "suggested")}
    pages = [*Path("a").rglob("*.html")]
    assert {path.parent for path in pages} == {Path("a"), Path("a/classes")}
    assert not any("<b>" in path.read_text() for path in pages)
    assert (data / "labels.json").read_bytes() == before
    assert "was trained on every test sample" in cli("compare", "--runs", "r", "r", status=2)


def test_a_classifier_is_audited_on_all_its_splits(cli, trained):
    assert "in 60 samples" in cli("audit", trained("classification"), "--output", "a")
    assert {row["kind"] for row in rows_of("a")} == {"wrong class"}
    assert "worst rows" in cli("audit", trained("regression"), status=2)
    assert "not a run's folder" in cli("audit", "nowhere", status=2)


@pytest.mark.parametrize("task", TASKS)
def test_two_runs_get_their_own_scores_and_a_paired_interval(cli, tasks, trained, task):
    cli("train", *tasks[task], "SEED", 5, "SOLVER.MAX_ITER", 8, "OUTPUT_DIR", "b")
    cli("compare", "--runs", trained(task), "b")
    found = read_json("output/compare/comparison.json")
    a, b = (read_json(Path(run, "results.json")) for run in (trained(task), "b"))
    overall = found["overall"]
    assert [overall["a"], overall["b"]] == pytest.approx([a[found["metric"]], b[found["metric"]]])
    assert overall["interval"][0] <= overall["difference"] <= overall["interval"][1]
    prefix = "AP-" if task == "detection" else "recall-"
    for name, own in found["by_class"].items():
        assert own["b"] == pytest.approx(b[prefix + name])
    assert bool(found["milliseconds"]) == (task != "regression")
    cli("compare", "--runs", "b", "b")
    assert read_json("output/compare/comparison.json")["overall"]["interval"] == [0, 0]


def test_samples_that_one_run_has_learned_are_left_out(cli, tasks, trained, scenes):
    shutil.copytree(scenes, "more")
    train, test = (read_json(f"more/annotations/{split}.json") for split in ("train", "test"))
    shutil.copy("more/test/" + test["images"][0]["file_name"], "more/train/extra.png")
    train["images"].append(test["images"][0] | {"id": 9999, "file_name": "extra.png"})
    write_json(Path("more/annotations/train.json"), train)
    cli("train", *tasks["detection"], "--data", "more", "OUTPUT_DIR", "b")
    cli("compare", "--runs", trained("detection"), "b")
    assert read_json("output/compare/comparison.json")["samples"] == len(test["images"]) - 1
    other = ["compare", "--runs", trained("classification"), "b"]
    assert "not runs of the same task" in cli(*other, status=2)
