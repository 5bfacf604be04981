"""Runs that 1aa936e stored, finished and interrupted, with their data and their ONNX files.

They have the second look, masks, added classes and folds, and a table and clips that were split by
that release's rules. Most channels of their looks are zero, so that the archive is small.
"""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from PIL import Image
from support import FIXTURES, assert_same_run, checkpoint, is_among, read_json

from gal_det import Predictor

pytestmark = pytest.mark.no_curves

DATA = {
    "look": "--data data/old DATASETS.TEST data/test",
    "masks": "--data data/shapes",
    "added": "--data data/new DATASETS.TEST data/test",
    "folds": "--data data/old",
    "ids": "--data data/visits.csv",
    "clips": "--data data/clips",
}
EXPORTED = ["look", "masks", "added"]


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    with tarfile.open(FIXTURES / "v1/1aa936e.tar.xz") as stored:
        stored.extractall(folder, filter="data")
    return folder


@pytest.fixture(autouse=True)
def data(archive):
    shutil.copytree(archive / "data", "data")


def image_for(run):
    return "data/shapes/0.png" if run == "masks" else "data/test/00001.png"


def assert_scores_as_then(folder, stored):
    now = read_json(Path(folder, "results.json"))
    then = {key: x for key, x in read_json(stored / "results.json").items() if x is not None}
    assert {key: now[key] for key in then} == pytest.approx(then, rel=1e-3, abs=1e-2)


@pytest.mark.parametrize("run", [*EXPORTED, "folds"])
def test_checkpoints_and_onnx_files_predict_as_they_did(archive, run):
    for name, records in read_json(archive / run / "predictions.json").items():
        found = Predictor(archive / run / name)(image_for(run), 0)
        if name == "int8.onnx":  # another CPU rounds 8-bit products in another way
            assert found[0]["score"] == pytest.approx(records[0]["score"], abs=0.02)
        else:
            assert all(is_among(record, found) for record in records)


@pytest.mark.parametrize("run", EXPORTED)
def test_standalone_files_find_as_many_objects_as_their_checkpoints(archive, run):
    session = onnxruntime.InferenceSession(archive / run / "standalone.onnx")
    pixels = np.asarray(Image.open(image_for(run)).convert("RGB"))
    scores = session.run(["scores"], {"image": pixels})[0]
    wanted = [record["score"] for record in Predictor(archive / run)(image_for(run))]
    assert scores.tolist() == pytest.approx(wanted, abs=0.02)


@pytest.mark.parametrize("run", sorted(DATA.keys() - {"folds"}))
def test_finished_runs_score_as_they_did(cli, archive, run):
    weights = archive / run / "model_final.pth"
    cli("train", "--eval-only", *DATA[run].split(), "MODEL.WEIGHTS", weights, "OUTPUT_DIR", "out")
    assert_scores_as_then("out", archive / run)


@pytest.mark.parametrize("run", DATA)
def test_interrupted_runs_end_as_the_whole_ones_did(cli, archive, run):
    shutil.copytree(archive / f"{run}_stopped", "out")
    cli("train", "--resume", *DATA[run].split(), "OUTPUT_DIR", "out")
    assert checkpoint("out")["train_digest"] == checkpoint(archive / run)["train_digest"]
    if run == "folds":  # its final model is built anew, without the zeros
        assert read_json("out/folds/2/results.json")["AP"] == pytest.approx(
            read_json(archive / "folds/folds/2/results.json")["AP"], abs=1e-2
        )
    else:
        assert_same_run("out", archive / run, tolerance=0.02)
        assert_scores_as_then("out", archive / run)


def test_stored_folds_are_audited_by_their_own_predictions(cli, archive):
    shutil.copytree(archive / "folds", "out")
    printed = cli("audit", "out", "DATASETS.TRAIN", "data/old")
    assert "may have learned their mistakes" not in printed
