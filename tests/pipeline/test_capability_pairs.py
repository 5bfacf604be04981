"""Every two capabilities work together and agree with the checkpoint, or are refused at once."""

import re
from itertools import combinations
from pathlib import Path

import drawn
import families
import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from growing import SHALLOW, only
from PIL import Image
from support import ROOT, assert_onnx_needs_no_torch, checkpoint, is_among, read_json

from gal_det import Predictor
from gal_det.export.int8 import export_in_8_bits
from gal_det.export.onnx_file import OnnxExport

pytestmark = pytest.mark.no_curves

OF_THE_MODEL = {
    "tiles": "INPUT.TILE.SIZE 64 INPUT.TILE.OVERLAP 16",
    "look": "MODEL.SECOND_LOOK.ENABLED True TEST.SECOND_LOOK.MAX_BOXES 3",
    "masks": "MODEL.MASK_ON True MODEL.MASK_SIZE 96 SOLVER.MASK_CROPS 1 TEST.BOXES_FROM_MASKS True",
    "cache": "MODEL.BACKBONE.FREEZE_AT 5 DATALOADER.VIEWS 2",
}
OF_THE_RUN = {"added": "--add-classes MODEL.WEIGHTS start.pth", "folds": "--folds 2"}
OF_THE_RUN |= {"ranks": "--num-gpus 2"}
CAPABILITIES = [*OF_THE_MODEL, *OF_THE_RUN, "onnx", "int8"]
RUNS = [
    "tiles look masks cache added folds ranks onnx int8",
    "look masks cache added onnx int8",
    "tiles folds",
    "tiles look",
    "masks folds",
    "look cache",
    "added cache",
    "tiles masks added",
]
SMALL = """SOLVER.MAX_ITER 2 SOLVER.IMS_PER_BATCH 2 SOLVER.SECOND_LOOK.CROPS 2 INPUT.FRAME 96,64
SOLVER.SECOND_LOOK.LR 0.05 TEST.DETECTIONS_PER_IMAGE 6 DATASETS.SET_ASIDE False
TEST.SECOND_LOOK.MIN_SCORE 0"""
ALL_SHOWN = {"threshold": 0.0, "class_thresholds": {}, "second_look_weight": 1.0}


def test_the_runs_cover_every_pair():
    covered = {frozenset(pair) for run in RUNS for pair in combinations(run.split(), 2)}
    assert covered == set(map(frozenset, combinations(CAPABILITIES, 2)))


def train(cli, tasks, shapes, used):
    def keys(table):
        return " ".join(table[name] for name in used if name in table).split()

    model = [*tasks["detection"], *SHALLOW, *SMALL.split(), *keys(OF_THE_MODEL)]
    words = ["train", *model, "DATASETS.TEST", shapes, "DATASETS.TRAIN"]
    if "added" in used:
        cli(
            *words,
            only(drawn.write_coco(Path("more"), 6), "", ["pair"], Path("old"), slice(4, 6)),
            "OUTPUT_DIR",
            "start",
        )
        torch.save(checkpoint("start") | ALL_SHOWN, "start.pth")
    cli(*words, shapes, *keys(OF_THE_RUN), "OUTPUT_DIR", "run")
    torch.save(checkpoint("run") | ALL_SHOWN, "model.pth")


def assert_scores_what_it_ships(cli, shapes):
    data = ["DATASETS.TEST", shapes, "DATASETS.FOLDS", 0]
    cli("train", "--eval-only", "MODEL.WEIGHTS", "model.pth", *data, "OUTPUT_DIR", "scored")
    cli("predict", "model.pth", shapes, "--no-draw", "--output", "shipped")
    shipped = read_json("shipped/predictions.json")
    for record in shipped:
        del record["file_name"]
    scored = read_json("scored/detections.json")
    assert len(scored) == len(shipped) > 0
    assert all(is_among(record, shipped) for record in scored)
    truth, found = shapes / "labels.json", "shipped/predictions.json"
    cli("evaluate", truth, found, "--max-detections", 6, "--output", "again")
    again, results = read_json("again/results.json"), read_json("scored/results.json")
    assert {key: results[key] for key in again} == pytest.approx(again, abs=1e-3)


def assert_the_graph_is_the_whole_model(image):
    pixels = np.array(Image.open(image))
    boxes, scores, labels, masks, windows = onnxruntime.InferenceSession("model.onnx").run(
        None, {"image": pixels}
    )
    ours = Predictor("model.pth").objects(pixels)
    assert scores == pytest.approx(ours.scores, abs=2e-3)
    for box, label in zip(ours.boxes[:3], ours.labels[:3], strict=True):
        assert (pytest.approx(box, abs=0.5), label) in [*zip(boxes, labels, strict=True)]
    names = {"image": pixels, "masks": masks, "windows": windows}
    exec(re.findall(r"```python\n(.*?)```", (ROOT / "docs/masks.md").read_text(), re.S)[-1], names)
    assert (names["pasted"][0] != ours.masks()[0]).sum() < 0.1 * ours.masks()[0].sum()


@pytest.mark.parametrize("run", RUNS)
def test_they_work_together(cli, tasks, shapes, run, capsys):
    used = run.split()
    train(cli, tasks, shapes, used)
    assert_scores_what_it_ships(cli, shapes)
    Image.open(shapes / "0.png").resize((190, 150)).save("photo.png")
    if "onnx" in used:
        export = OnnxExport(Predictor("model.pth"), Path("model.onnx"))
        export.write(export.networks)
        assert ("gal_det.Predictor" in capsys.readouterr().out) == ("tiles" in used)
        assert max(len(entry.value) for entry in onnx.load("model.onnx").metadata_props) < 2000
        assert_onnx_needs_no_torch("model.pth", "model.onnx", "photo.png")
    if "onnx" in used and "tiles" not in used:
        assert_the_graph_is_the_whole_model("photo.png")
    if "int8" in used:
        export_in_8_bits(export, large=0)
        nodes = onnx.load("model.onnx").graph.node
        in_8_bits = {
            node.name.partition("/")[0] for node in nodes if node.op_type == "QuantizeLinear"
        }
        assert {"main", "second_look"} <= in_8_bits
        ours, theirs = (
            Predictor(file).objects("photo.png") for file in ("model.pth", "model.onnx")
        )
        assert theirs.scores[:3] == pytest.approx(ours.scores[:3], abs=0.03)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ("MODEL.MASK_ON True MODEL.SECOND_LOOK.ENABLED False", "needs the second look"),
        ("--folds 2 SOLVER.PATIENCE 1 TEST.EVAL_PERIOD 1", "no validation split to stop early"),
        ("INPUT.TILE.SIZE 128 DATALOADER.CACHE_FEATURES True", "look the same every time"),
        ("DATALOADER.VIEWS 2 MODEL.PRETRAINED detr", "does not work with MODEL.PRETRAINED"),
    ],
)
def test_the_others_are_refused_before_training(cli, tasks, keys, reason):
    if "PRETRAINED" in keys:
        keys = keys.replace(" detr", f" {families.save(Path('m'), 'detr')}")
    said = cli("train", *tasks["detection"], *keys.split(), "OUTPUT_DIR", "run", status=2)
    assert reason in said
    assert not Path("run/metrics.json").exists()
