"""Exports that were once misread, each with its right value."""

import io
import json
import logging
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import pytest
from PIL import Image
from support import checkpoint, evaluate, load, make_image, read_json, write_json

from gal_det import Predictor, UserError
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.splits.loading import read_whole

NAMES = [f"p{number}.png" for number in range(4)]
CLASSES = ["ripe", "green", "ripe", "ripe"]
BOX = {"width": 16, "height": 12}


def whole(path="set", **options):
    problems = Problems()
    _, splits = read_whole(str(path), ReadOptions(**options), problems)
    assert not problems.errors
    return splits["train"]


def counts(data):
    return Counter(data.class_names[label] for label in data.labels)


@pytest.fixture
def images():
    return [make_image(Path("set/images", name), seed=k) for k, name in enumerate(NAMES)]


def edge_impulse():
    boxes = {name: [{"label": "mug", "x": 8, "y": 6, **BOX}] for name in NAMES}
    write_json(Path("set/images/bounding_boxes.labels"), {"version": 1, "boundingBoxes": boxes})


def sagemaker():
    box = {"class_id": 3, "left": 8, "top": 6, **BOX}
    job = {"image_size": [{"width": 64, "height": 48}], "annotations": [box]}
    about = {"job": job, "job-metadata": {"class-map": {"3": "mug"}}}
    lines = (json.dumps({"source-ref": f"s3://b/x/{name}", **about}) for name in NAMES)
    Path("set/output.manifest").write_text("\n".join(lines))


@pytest.mark.parametrize("write", [edge_impulse, sagemaker])
def test_manifests_of_boxes_are_read(images, write):
    write()
    data = whole()
    assert data.boxes.tolist() == [[8, 6, 16, 12]] * 4
    assert counts(data) == {"mug": 4}


def uploads():
    return [(k, f"/data/upload/3/cfcd208{k}-{NAMES[k]}", CLASSES[k]) for k in range(4)]


def studio_json():
    def task(number, name, label):
        result = {"type": "choices", "from_name": "c", "value": {"choices": [label]}}
        return {"id": number, "data": {"image": name}, "annotations": [{"result": [result]}]}

    write_json(Path("set/export.json"), [task(*each) for each in uploads()])


def short_rows():
    about = {"annotator": 1, "created_at": "2025-01-05", "lead_time": 2.5}
    return [
        {"image": n, "id": k, "choice": c, "annotation_id": k, **about} for k, n, c in uploads()
    ]


def studio_min():
    write_json(Path("set/export.json"), short_rows())


def studio_csv():
    pd.DataFrame(short_rows()).to_csv("set/export.csv", index=False)


def cvat_tags():
    tags = (
        f'<image name="{n}"><tag label="{c}"/></image>' for n, c in zip(NAMES, CLASSES, strict=True)
    )
    Path("set/annotations.xml").write_text(f"<annotations>{''.join(tags)}</annotations>")


def other_file_column():
    rows = {"image_file_name": [f"images/{name}" for name in NAMES], "label": CLASSES}
    pd.DataFrame(rows).to_json("set/metadata.jsonl", orient="records", lines=True)


@pytest.mark.parametrize(
    "write", [studio_json, studio_min, studio_csv, cvat_tags, other_file_column]
)
def test_exports_of_classes_are_read(images, write):
    write()
    data = whole()
    assert [data.class_names[label] for label in data.labels] == CLASSES
    assert [Path(data.name(index)).name for index in range(4)] == NAMES


@pytest.mark.parametrize("suffix", ["parquet", "arrow"])
def test_hugging_faces_image_and_class_are_found_under_any_name(suffix):
    Image.new("L", (64, 48)).save(mask := io.BytesIO(), "PNG")
    pictures = [make_image(Path(name), seed=k).read_bytes() for k, name in enumerate(NAMES)]
    rows = [
        {"mask": {"bytes": mask.getvalue(), "path": ""}, "photo": {"bytes": own, "path": ""}}
        | {"kind": int(name == "ripe")}
        for own, name in zip(pictures, CLASSES, strict=True)
    ]
    features = {"info": {"features": {"kind": {"names": ["green", "ripe"]}}}}
    table = pyarrow.Table.from_pylist(rows, metadata={"huggingface": json.dumps(features)})
    Path("set/train").mkdir(parents=True)
    file = f"set/train/data-00000-of-00001.{suffix}"
    if suffix == "parquet":
        pyarrow.parquet.write_table(table, file)
    else:
        with pyarrow.ipc.new_stream(file, table.schema) as stream:
            stream.write(table)
        write_json(Path("set/train/dataset_info.json"), features["info"])
    data = whole()
    assert counts(data) == Counter(CLASSES)
    assert [Path(data.name(index)).read_bytes() for index in range(4)] == pictures


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("gt.dat", "{} 8 6 16 12"),
        ("boxes", "{};8;6;16;12"),
        ("a.yml", "{}:\n- bbox: [8, 6, 1, 2]"),
        ("all.lst", "{} 0.5"),
    ],
)
def test_labels_under_any_suffix_are_never_passed_over(name, line):
    files = [make_image(Path("set", "ab"[k % 2], each)) for k, each in enumerate(NAMES)]
    Path("set", name).write_text("\n".join(line.format(file.name) for file in files))
    with pytest.raises(UserError, match=f"{name} seems to hold"):
        whole()


def test_merged_exports_keep_their_own_names_and_are_checked_as_trained(cli):
    for seed, name in enumerate(("crab", "squid")):
        for number in range(3):
            make_image(Path(name, f"train/images/{number}.png"), seed=10 * seed + number)
            Path(name, "train/labels").mkdir(exist_ok=True)
            Path(name, f"train/labels/{number}.txt").write_text("0 .5 .5 .2 .2")
        Path(name, "data.yaml").write_text(f"train: train/images\nnames: [{name}]")
    both = "train: [crab/train/images, squid/train/images]\nnames: [crab, squid]"
    Path("all.yaml").write_text(both)
    assert counts(whole("all.yaml")) == {"crab": 3, "squid": 3}
    for first in ([], ["crab"]):
        said = cli("check-data", *first, "DATASETS.TRAIN", "(crab, squid)", "PLAN.ENABLED", False)
        assert "squid    3" in said


@pytest.mark.parametrize("stems", [["road_a", "road_b", "road_c"], ["0003", "0001", "0002"]])
def test_results_may_name_images_by_their_stems(cli, stems):
    boxes = [[4 + 15 * k, 4, 14, 12] for k in range(3)]
    truth = {
        "images": [
            {"id": k, "file_name": f"{stem}.jpg", "width": 64, "height": 48}
            for k, stem in enumerate(stems, 1)
        ],
        "annotations": [
            {"id": k, "image_id": k, "category_id": 1, "bbox": box}
            for k, box in enumerate(boxes, 1)
        ],
        "categories": [{"id": 1, "name": "sign"}],
    }
    for ids in ([int(stem) if stem.isdigit() else stem for stem in stems], [1, 2, 3]):
        found = [
            {"image_id": key, "category_id": 1, "bbox": box, "score": 0.9}
            for key, box in zip(ids, boxes, strict=True)
        ]
        evaluate(cli, truth, found)
        assert read_json("out/results.json")["AP"] == pytest.approx(100)


@pytest.mark.no_curves
def test_a_class_target_and_the_users_cells_stay_as_typed(cli, tasks):
    zones = ["AA", "Aa", "NA", "-"] * 10
    table = pd.DataFrame({"x": range(40), "note": ["n/a", "ok"] * 20, "price": zones})
    Path("set").mkdir()
    table.to_csv("set/train.csv", index=False)
    table[["x", "note"]].to_csv("set/test.csv", index=False)
    said = cli("train", *tasks["regression"], "--data", "set", "OUTPUT_DIR", "r")
    assert "Splits that have no target" in said
    assert checkpoint("r")["class_names"] == ["-", "AA", "Aa", "NA"]
    cli("predict", "r/model_final.pth", "set/train.csv", "--output", "out")
    written = pd.read_csv("out/predictions.csv", keep_default_na=False)
    assert written[["note", "price"]].equals(table[["note", "price"]])


def test_near_categories_and_excels_dates_get_a_warning(cli):
    columns = {"state": ["U.S.", "US", "UK"] * 10, "size": ["ＸＬ", "XL", "1.5"] * 10}
    columns |= {"sold_date": range(45000, 45030), "wage": range(45000, 45030), "y": range(30)}
    pd.DataFrame(columns).to_csv("t.csv", index=False)
    said = cli("check-data", "t.csv", "DATASETS.TARGET", "y")
    assert said.count("differ only by a full stop") == 2
    assert said.count("Excel's serial numbers") == 1


def test_a_coco_folder_has_its_images_where_datumaro_looks_too(cli, scenes):
    cli("convert", scenes, "--output", "set")
    for entry in read_json("set/annotations/instances_train.json")["images"]:
        assert Path("set/images/train", entry["file_name"]).samefile(
            f"set/train/{entry['file_name']}"
        )
    assert len(load("set").train) == 24
    assert "left out" not in cli("check-data", "set", "PLAN.ENABLED", False)


def test_odd_images_for_prediction_get_their_true_cause(trained, scenes, caplog):
    predictor = Predictor(trained("detection") / "model_final.pth")
    logging.getLogger("gal_det").propagate = True
    scene = Image.open(next(scenes.glob("test/*.png"))).convert("RGB")
    grab = np.dstack([scene, np.zeros(scene.size, np.uint8)])
    assert predictor(grab, 0) == predictor(scene, 0)
    with pytest.raises(UserError, match="9x0 pixels"):
        predictor(np.zeros((0, 9, 3), np.uint8))
    predictor(scene.resize((960, 960)), 1)
    assert "960x960 pixels, and the model sees it at 96x96" in caplog.text


def test_a_name_that_label_studio_cut_is_found_unless_several_fit(cli):
    box = {"x": 10, "y": 10, "width": 50, "height": 50, "rectanglelabels": ["cat"]}
    region = {"type": "rectanglelabels", "from_name": "label", "to_name": "image", "value": box}
    region |= {"original_width": 64, "original_height": 48}
    data = {"image": "/data/upload/6/f72f49ae-long_clip_IX3XGj4.rf.01.jpg"}
    write_json(
        Path("set/export.json"), [{"id": 1, "data": data, "annotations": [{"result": [region]}]}]
    )
    make_image(Path("set/long_clip_mp4-0000_jpg.rf.01.jpg"))
    make_image(Path("set/long_clip_mp4-0001_jpg.rf.02.jpg"), seed=1)
    cli("convert", "set", "--output", "out")
    assert [x.name for x in Path("out/train").iterdir()] == ["long_clip_mp4-0000_jpg.rf.01.jpg"]
    make_image(Path("set/long_clip_mp4-0002_jpg.rf.01.jpg"), seed=2)
    assert "Missing" in cli("convert", "set", "--output", "again", status=2)
