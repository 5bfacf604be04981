"""`report.html`, and the figures behind it."""

import os
import re
import shutil
import subprocess
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tidecv as tide
from PIL import Image
from scipy.stats import norm
from support import TASKS, checkpoint, load, read_json, write_json

from gal_det import Objects
from gal_det.data.images.results import Results
from gal_det.evaluation import matching
from gal_det.evaluation.coco import average_precision
from gal_det.evaluation.error_analysis import findings_for
from gal_det.reporting import pictures
from gal_det.reporting.findings import bootstrap
from gal_det.structures.geometry import to_xywh


def noisy(truth, seed=0):
    """Detections with every kind of error."""
    rng, predictions = np.random.default_rng(seed), []
    for index in range(len(truth)):
        corners, labels = (
            np.concatenate([x] * 2) for x in (truth[index].boxes, truth[index].labels)
        )
        corners = np.vstack([corners + rng.normal(0, 3, corners.shape), [[0, 0, 9, 9]]])
        corners[:, :2] += rng.choice([0, 0, -12], (len(corners), 1))
        labels = np.append(np.where(rng.random(len(labels)) < 0.2, 3, labels), 5)
        kept = rng.permutation(len(labels))[: rng.integers(1, len(labels) + 1)]
        scores = np.sort(rng.random(len(kept)))[::-1]
        predictions.append(Objects(corners[kept], labels[kept], scores))
    return predictions


def cocos_ap(truth, predictions):
    return average_precision(truth, Results.of(predictions))["AP"]


def test_a_resamples_ap_is_cocos_on_those_images(scenes):
    truth = load(scenes).train
    predictions = noisy(truth)
    truth = replace(truth, crowd=np.arange(len(truth.labels)) % 9 == 0)
    twice = truth.join(truth.subset(np.arange(5)))
    weights = np.array([[1] * 24, [2] * 5 + [1] * 19, [0] * 12 + [1] * 12], dtype=float)
    assert matching.weighted_ap(
        truth, matching.match_all(truth, predictions), weights
    ) == pytest.approx(
        [
            cocos_ap(truth, predictions),
            cocos_ap(twice, predictions + predictions[:5]),
            cocos_ap(truth.subset(np.arange(12, 24)), predictions[12:]),
        ]
    )


def test_the_interval_of_a_mean_is_the_normal_one():
    values = np.random.default_rng(0).normal(5, 2, 900)
    wanted = norm.interval(0.95, values.mean(), values.std() / 30)
    assert bootstrap(900, lambda weights: weights @ values / 900) == pytest.approx(wanted, abs=0.02)


@pytest.mark.parametrize(
    ("kind", "box", "label", "lost"),
    [
        ("class", [50, 50, 70, 70], 1, 50),
        ("place", [60, 50, 80, 70], 0, 75),
        ("duplicate", [0, 0, 20, 21], 0, 0),
        ("background", [30, 80, 40, 90], 0, 25),
        ("class and place", [60, 50, 80, 70], 1, 0),
    ],
)
def test_each_error_costs_what_the_formula_says(scenes, kind, box, label, lost):
    """Two objects of class 0. The first is found; the error ranks first, or else is a duplicate.
    Precision is then 1 or 1/2 up to half the recall."""
    boxes = np.array([[0.0, 0, 20, 20], [50, 50, 20, 20]])
    truth = load(scenes).train.subset(np.array([0]))
    truth = replace(truth, boxes=boxes, crowd=np.zeros(2, bool), areas=np.ones(2))
    truth = replace(truth, images=np.zeros(2, int), labels=np.zeros(2, int))
    order = slice(None, None, -1 if kind == "duplicate" else 1)
    corners = np.array([box, [0, 0, 20, 20]])[order]
    found = Objects(corners, np.array([label, 0])[order], [0.9, 0.8])
    matched = matching.match_all(truth, [found])
    assert matching.KINDS[matched.kinds.max()] == kind
    costs = matching.lost_ap(truth, matched)
    assert costs[kind] == pytest.approx(lost, abs=0.6)
    assert (costs["missed"] > 0) == (kind not in ("class", "place"))


@pytest.mark.parametrize("seed", range(3))
def test_errors_cost_what_they_do_in_tide(scenes, seed):
    truth = load(scenes).train
    predictions, theirs, found = noisy(truth, seed), tide.Data("truth"), tide.Data("found")
    for image, label, box in zip(truth.images, truth.labels, truth.boxes, strict=True):
        theirs.add_ground_truth(image, label, box.tolist())
    for image, each in enumerate(predictions):
        for label, score, box in zip(each.labels, each.scores, to_xywh(each.boxes), strict=True):
            found.add_detection(image, label, score, box.tolist())
    wanted = tide.TIDE().evaluate(theirs, found, mode="bbox").fix_main_errors()
    ours = matching.lost_ap(truth, matching.match_all(truth, predictions))
    assert list(ours.values()) == pytest.approx(list(wanted.values()), abs=0.1)


def test_precision_agrees_with_the_table_where_there_are_crowds(scenes):
    truth = load(scenes).train
    predictions = noisy(truth)
    truth = replace(truth, crowd=np.arange(len(truth.labels)) % 2 == 0)
    named = [replace(found, class_names=truth.class_names) for found in predictions]
    findings = findings_for(
        truth, named, defaultdict(float, {"AP": 1.0, "AP50": 1.0, "AP-zero": 1.0}), 0.7
    )
    sections = {section.title: section for section in findings.sections}
    counts = np.array([[int(n or 0) for n in row[1:]] for row in sections["Confusions"].table.rows])
    right, text = counts.trace(), sections["Precision and recall"].text
    assert f"finds {right / counts[:-1].sum():.0%} of" in text
    assert f"and {right / counts[:, :-1].sum():.0%} of its boxes" in text
    assert any("finds only" in line for line in findings.advice)


def test_the_report_leads_with_what_undermines_the_score(trained):
    page = (trained("detection") / "report.html").read_text()
    assert re.search(r"<li>Only \d+ objects were tested.*--folds 5", page)


@pytest.mark.parametrize("task", TASKS)
def test_every_run_has_a_page_that_needs_no_other_file(trained, task):
    page = (trained(task) / "report.html").read_text()
    results = read_json(trained(task) / "results.json")
    key, digits = {"detection": ("AP", 1), "classification": ("top1", 1)}.get(task, ("R2", 3))
    assert f" {results[key]:.{digits}f} on " in page
    assert "95% interval" in page
    assert page.count("src=") == page.count('src="data:image/') > 0
    assert "href=" not in page


def test_a_failing_report_does_not_lose_the_run(cli, tasks, monkeypatch):
    monkeypatch.setattr("gal_det.reporting.pages.render", lambda *_: 1 / 0)
    assert "its report failed" in cli("train", *tasks["regression"], "OUTPUT_DIR", "out")
    assert checkpoint("out")["step"] == 4


NAME = '<img src=x onerror="document.title=1">&' + "long" * 30
PROBE = """<iframe src="out/report.html" width="375" style="border:0" onload="
const page = this.contentDocument, images = [...page.images];
document.body.textContent = ['overflow', page.documentElement.scrollWidth > 375, 'broken',
  images.some(image => !image.naturalWidth), 'title', page.title].join(' ')"></iframe>"""


def test_names_stay_text_and_the_page_fits_a_phone(cli, tasks, scenes):
    document = read_json(scenes / "annotations/train.json")
    document["categories"][0]["name"] = NAME
    data = [
        "--data",
        write_json(Path("own.json"), document),
        "DATASETS.IMAGE_ROOT",
        scenes / "train",
    ]
    cli("train", *tasks["detection"], *data, "OUTPUT_DIR", "out")
    Path("out/report.html").unlink()
    cli("train", "--eval-only", "OUTPUT_DIR", "out")
    page = Path("out/report.html").read_text()
    assert "&lt;img src=x" in page
    assert "<img src=x" not in page

    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("there is no Chromium")
    Path("probe.html").write_text(PROBE)
    flags = "--headless --disable-gpu --disable-background-networking --disable-component-update"
    flags += " --no-first-run --allow-file-access-from-files --user-data-dir=profile --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags.split(), Path("probe.html").absolute().as_uri()]
    seen = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    assert re.search(r"overflow false broken false title Detection: out", seen), seen


def test_captions_give_way_to_a_legend_where_they_would_hide_objects():
    def painted(boxes):
        image, count = Image.new("RGB", (400, 400), "black"), len(boxes)
        drawn = pictures.draw_boxes(image, boxes / 400, [0] * count, ["car 0.90"] * count, ["car"])
        return np.array(drawn).any(axis=2)

    assert painted(np.array([[100, 100, 300, 300]]))[88:99, 102:130].all()
    small = np.array([[x, y, x + 10, y + 10] for x in range(100, 300, 16) for y in (100, 116)])
    crowded = painted(small)
    assert not any(crowded[y + 2 : y + 8, x + 2 : x + 8].any() for x, y, _, _ in small)
    assert crowded[:12, :20].all()
    assert len({pictures.colour_of(label) for label in range(80)}) == 80


def test_a_run_that_did_not_see_every_image_says_so_first(trained):
    """It took 4 steps of 4, of 24 images."""
    page = (trained("detection") / "report.html").read_text()
    first = re.search(r"<li>(.*?)</li>", page, re.S)[1]
    assert "saw only 66.7% of the 24 training samples" in first
    assert "SOLVER.MAX_ITER 6," in first
