"""From a few labels to a shipped model."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from exports import contents, export
from PIL import Image
from support import (
    ROOT,
    assert_onnx_predicts_the_same,
    assert_same_run,
    checkpoint,
    finish,
    houses,
    load,
    make_image,
    read_json,
    start,
)
from torchvision.transforms import v2

import gal_det
from gal_det import Objects, Predictor, UserError
from gal_det.adapters.own_augmentation import with_objects
from gal_det.config.written import pairs
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.splits.loading import read_whole
from gal_det.data.writers.label_files import WRITERS
from gal_det.inference.prelabels import doubt_about

pytestmark = pytest.mark.no_curves


def whole(path, **options):
    return read_whole(str(path), ReadOptions(**options), Problems())[1]


@pytest.mark.parametrize("format", WRITERS)
def test_predictions_read_back_as_labels(cli, trained, format):
    model, (exif := Image.Exif())[274] = trained("detection") / "model_final.pth", 6
    make_image(Path("photos/=turned.jpg"), exif=exif)
    for seed, name in enumerate(["a.png", "a.jpg", "more/a.png", "é b.png"]):
        make_image(Path("photos", name), seed=seed + 1)
    best = sorted(
        max(r["score"] for r in each.records) for each in Predictor(model).stream("photos", 0)
    )
    words = ["predict", model, "photos", "--labels", format, "--threshold", (best[0] + best[1]) / 2]
    cli(*words, "--output", "out")
    found, records = contents(whole("out/labels")["train"]), read_json("out/predictions.json")
    rows = [*csv.DictReader(Path("out/review.csv").read_text().splitlines())]
    assert len(rows) == len(found) == 5
    assert sum(not boxes for boxes in found.values()) == 1
    for row in rows:
        own = [(r["category"], *r["bbox"]) for r in records if r["file_name"] == row["source"]]
        assert found[Path(row["image"].lstrip("'")).stem] == [
            pytest.approx(x, abs=0.02) for x in own
        ]
    assert "'=turned.jpg" in {row["image"] for row in rows}
    assert Image.open(next(Path("out/labels").rglob("=turned.jpg"))).size == (48, 64)
    assert "not an empty folder" in cli(*words, "--output", "out", status=2)


@pytest.mark.parametrize("format", WRITERS)
def test_convert_keeps_boxes_and_splits(cli, format):
    data = {"train": {"a.png": [("R&D <1>", 4.5, 6, 20, 12), ("猫", 30, 2, 9, 9)], "b.png": []}}
    data["val"] = {"a.png": [("猫", 2, 3, 10, 9)], "c.png": [("猫", 1, 1, 5, 5)]}
    export("set", "coco", data)
    cli("convert", "set", "--format", format, "--output", "out")
    assert "is not read" not in cli("check-data", "out")
    for split, found in whole("out").items():
        wanted = {Path(name).stem: boxes for name, boxes in data[split].items()}
        assert contents(found) == {
            k: [pytest.approx(b, abs=1e-4) for b in v] for k, v in wanted.items()
        }


def test_doubt_is_greatest_at_the_threshold():
    def doubt(*scores):
        corners = np.tile([0.1, 0.1, 0.5, 0.5], (len(scores), 1))
        return doubt_about(Objects(corners, np.arange(len(scores)), scores), 0.4)

    assert doubt(0.99).weight < doubt(0.7).weight < doubt(0.41).weight < doubt(0.41, 0.39).weight
    assert "two classes: 1" in doubt(0.41, 0.39).reason
    assert doubt(0.01).reason == "nothing found"


def test_untidy_classes_are_told_of_and_renamed(cli):
    names = [*(f"can_{n}" for n in range(19)), "Bottle", "bottle", "junk"]
    images = {f"{n}.png": [(name, 1, 2, 9, 9), (name, 20, 2, 9, 9)] for n, name in enumerate(names)}
    export("set", "voc", {"train": images})
    said = cli("check-data", "set")
    assert all(text in said for text in ("too few examples", "Bottle, bottle", "can_0, can_1,"))
    assert "junk (2)" not in said
    assert "junk (2)" in Path("output/check-data/problems.txt").read_text()
    rules = "can_*=can,[Bb]ottle=bottle,junk=,tin=can"
    said = cli("check-data", "set", "DATASETS.RENAME", rules)
    assert ("fit no class (1)\n  tin=can" in said, "too few" in said) == (True, False)
    train = load("set", rename=tuple(rules.split(","))).train
    assert train.class_names == ["bottle", "can"]
    assert len(train.labels) == 2 * (len(train) - ("21" in contents(train)))


def test_the_documented_lines_run_a_standalone_model_without_torch(cli, tasks, scenes):
    shallow = ["MODEL.DETR.ENC_LAYERS", 0, "MODEL.DETR.DEC_LAYERS", 1]  # it is traced sooner
    cli("train", *tasks["detection"], *shallow, "INPUT.MAX_SIZE_TEST", 120, "OUTPUT_DIR", "r")
    Image.open(scenes / "test/00001.png").convert("RGB").resize((301, 170)).save("photo.jpg")
    predictor = Predictor("r/model_final.pth")
    scores = [record["score"] for record in predictor("photo.jpg", threshold=0)]
    cut = 1 + int(np.argmax(-np.diff(scores[:12])))  # where rounding cannot matter
    torch.save(checkpoint("r") | {"threshold": np.mean(scores[cut - 1 : cut + 1]).item()}, "m.pth")
    cli("export", "m.pth", "--standalone", "--output", "model.onnx")
    lines = re.search(
        r"```python\n(import numpy.*?)```", (ROOT / "docs/deploying.md").read_text(), re.S
    )[1]
    show = "import sys, json; print(json.dumps([x.tolist() for x in (boxes, scores, labels)]))"
    printed = finish(start(program=("-c", f"{lines}\n{show}; assert 'torch' not in sys.modules")))
    boxes, scores, labels = json.loads(printed.splitlines()[-1])
    records = Predictor("m.pth")("photo.jpg")
    assert scores == pytest.approx([record["score"] for record in records], abs=2e-3)
    for record in records:
        x, y, w, h = record["bbox"]
        wanted = (
            pytest.approx([x, y, x + w, y + h], abs=1),
            predictor.class_names.index(record["category"]),
        )
        assert wanted in [*zip(boxes, labels, strict=True)]
    assert len(Predictor("model.onnx")("photo.jpg")) == len(records)
    tiled = checkpoint("r")
    tiled["config"]["INPUT"]["TILE"] |= {"SIZE": 64, "OVERLAP": 16}
    torch.save(tiled, "tiled.pth")
    assert "tiles" in cli("export", "tiled.pth", "--standalone", "--output", "t.onnx", status=2)


def test_a_standalone_classifier_and_the_weights_alone(cli, trained):
    model, image = trained("classification") / "model_final.pth", make_image(Path("a.png"))
    cli("export", model, "--standalone", "--output", "m.onnx")
    (scores,) = onnxruntime.InferenceSession("m.onnx").run(
        None, {"image": np.array(Image.open(image))}
    )
    (record,) = Predictor(model)(image)
    assert sorted(scores)[::-1] == pytest.approx([*record["top5"].values()], abs=0.01)
    notes = {note.key: note.value for note in onnx.load("m.onnx").metadata_props}
    assert "applies mean and std itself" in notes["input"]
    cli("export", model, "--format", "weights", "--output", "w.pth")
    assert Predictor("w.pth")(image) == [record]
    assert "training" not in checkpoint(".", "w.pth")


def call(tasks, task, output, **options):
    _, config, _, data, *keys = tasks[task]
    keys = pairs(keys) | {"SOLVER.LOG_PERIOD": 1, "TEST.EVAL_PERIOD": 3}
    return gal_det.train(data, config, output, keys, verbose=False, **options)


@pytest.mark.parametrize("task", ["detection", "classification"])
def test_callbacks_watch_and_stop_a_run_that_resumes_exactly_with_its_augmentation(tasks, task):
    events, augment = [], v2.Compose([v2.RandomAffine(20), v2.ColorJitter(0.5)])
    run = call(tasks, task, "whole", callbacks=[lambda _: 1 / 0, events.append], augment=augment)
    kinds = [(event.kind, event.step) for event in events]
    assert kinds == [("log", 1), ("log", 2), ("evaluation", 3), ("evaluation", 4), ("end", 4)]
    assert events[0].metrics["total_loss"] == run.metrics[0]["total_loss"]
    call(tasks, task, "parts", callbacks=[lambda e: e.step == 2 and e.stop()], augment=augment)
    assert [path.name for path in Path("parts").glob("*.pth")] == ["model_0000001.pth"]
    call(tasks, task, "parts", resume=True, augment=augment)
    assert_same_run("parts", "whole")
    assert call(tasks, task, "plain").metrics[0]["total_loss"] != run.metrics[0]["total_loss"]
    with pytest.raises(UserError, match="must give"):
        call(tasks, task, "wrong", augment=lambda image, boxes: image)


def test_boxes_follow_a_users_augmentation():
    image = torch.zeros(3, 40, 60, dtype=torch.uint8)
    objects = Objects([[6.0, 8, 30, 24], [18, 0, 54, 16]], [0, 1])
    augment = v2.Compose([v2.RandomVerticalFlip(1), v2.Resize((80, 180))])
    _, found = with_objects(augment, image, objects, 0)
    assert found.boxes == pytest.approx(np.array([[18, 32, 90, 64], [54, 48, 162, 80]]), abs=1e-3)


def test_a_table_whose_target_is_a_class(cli, tasks):
    table = houses(300).assign(size=lambda f: np.digitize(f.area, [80, 140]))
    table.assign(size=np.array(["Small", "=mid", "Large"])[table["size"]]).to_csv(
        "t.csv", index=False
    )
    words = ["train", *tasks["regression"], "--data", "t.csv", "DATASETS.TARGET", "size"]
    cli(
        *words,
        "SOLVER.MAX_ITER",
        150,
        "SOLVER.IMS_PER_BATCH",
        64,
        "SOLVER.BASE_LR",
        0.03,
        "OUTPUT_DIR",
        "r",
    )
    assert (
        min(
            read_json("r/results.json")["top1"],
            read_json("r/baselines.json")["gradient boosting"]["top1"],
        )
        > 85
    )
    assert "gal/remainder" in Path("r/metrics.json").read_text()
    rows = table.assign(area=[35, 110, 195] * 100)[:3].assign(price=[100, 330, 580])
    assert [r["size"] for r in Predictor("r/model_final.pth")(rows, output="p")] == [
        "Small",
        "=mid",
        "Large",
    ]
    assert "'=mid" in Path("p/predictions.csv").read_text()
    cli("export", "r/model_final.pth", "--output", "m.onnx")
    assert_onnx_predicts_the_same("r/model_final.pth", "m.onnx", rows)
    table.to_csv("t.csv", index=False)
    assert "set DATASETS.CATEGORICAL size" in cli(*words, "OUTPUT_DIR", "numbers")
    cli(*words, "DATASETS.CATEGORICAL", "size", "OUTPUT_DIR", "listed")
    assert ("R2" in read_json("numbers/results.json"), checkpoint("listed")["class_names"]) == (
        True,
        ["0", "1", "2"],
    )
