"""A run's folder predicts through its quick model."""

import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from growing import SHALLOW
from support import checkpoint, finish, is_among, start

from gal_det import Predictor
from gal_det.config.data_options import read_splits
from gal_det.config.written import load_config
from gal_det.export import quick_forms
from gal_det.export.quick_forms import Form


def test_it_needs_no_torch_and_gives_way_to_other_weights(cli, tasks, scenes):
    keys = [*SHALLOW, "INPUT.FRAME", "96,64", "TEST.QUICK_MODEL", True, "OUTPUT_DIR", "run"]
    assert "predicts for this folder on a CPU" in cli("train", *tasks["detection"], *keys)
    assert "model_quick.onnx" in Path("run/report.html").read_text()
    image = scenes / "test/00001.png"
    code = f"import sys, gal_det; gal_det.Predictor('run')({str(image)!r})"
    finish(start(program=("-c", f"{code}; assert 'torch' not in sys.modules")))
    quick, exact = Predictor("run"), Predictor("run/model_final.pth")
    assert all(is_among(record, quick(image, 0)) for record in exact(image, 0)[:5])

    other = checkpoint("run")
    other["model"] = {name: 0.5 * x for name, x in other["model"].items()}
    torch.save(other, "other.pth")
    wanted = Predictor("other.pth")(image, 0)
    quick.model.load_state_dict(other["model"])
    assert quick(image, 0) == wanted
    shutil.copy("other.pth", "run/model_final.pth")
    assert Predictor("run")(image, 0) == wanted


@pytest.mark.parametrize(
    ("losses", "chosen"),
    [
        ({}, "the main network and the second look in 8 bits, and one look at each box"),
        ({"pass": 0.7}, "the main network and the second look in 8 bits"),
        ({"main": 2}, "the second look in 8 bits"),
        ({"second_look": 2}, "the main network in 8 bits"),
        ({"main": 2, "second_look": 2}, "all in floats"),
    ],
)
def test_the_part_that_loses_stays_as_it_was(monkeypatch, scenes, losses, chosen):
    assert str(chosen_form(monkeypatch, scenes, losses)) == chosen


@pytest.mark.parametrize(
    ("scale", "shrink", "loss", "skips"),
    [(4, 0.1, 0, True), (4, 0.1, 0.3, False), (1, 0.1, 0, False), (4, 5, 0, False)],
    ids=["sparse", "it loses", "few tiles", "crowded"],
)
def test_tiles_are_skipped_only_where_most_of_many_are_empty(
    monkeypatch, scenes, scale, shrink, loss, skips
):
    tiling = {"size": 64, "overlap": 8, "scale": scale}
    form = chosen_form(monkeypatch, scenes, {"main": 0.9, "tiles": loss}, shrink, tiling=tiling)
    assert (form.skips_tiles, form.has_one_pass, len(form.in_8_bits)) == (skips, False, 2)


def chosen_form(monkeypatch, scenes, losses, shrink=1, **how):
    def score(form, _):
        changed = [*form.in_8_bits, *["pass"] * form.has_one_pass, *["tiles"] * form.skips_tiles]
        return 60 - sum(losses.get(name, 0) for name in changed)

    monkeypatch.setattr(Form, "predictor", lambda self, _: self)
    monkeypatch.setattr(quick_forms, "score", score)
    facts = {"preprocessing": {"second_look": {"passes": 2}, **how}}
    networks = dict.fromkeys(["main", "second_look"])
    export = SimpleNamespace(networks=networks, predictor=SimpleNamespace(facts=facts))
    data = read_splits(load_config("detection/demo.yaml", ["DATASETS.TRAIN", str(scenes)])).train
    val = replace(data, boxes=data.boxes * [1, 1, shrink, shrink])
    splits = SimpleNamespace(train=None, val=val)
    small = Form(networks, tuple(networks))
    return quick_forms.quickest_form(export, small, splits, may_skip_work=True)
