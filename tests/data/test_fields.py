"""Every field is accounted for: what is read rightly, and what is reported."""

import gzip
import io
import json
import os
import shutil
import tarfile
import zipfile
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from exports import contents, export
from PIL import Image, ImageOps
from support import evaluate, make_image, read_json

from gal_det import UserError
from gal_det.data.images.video import read_frames
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.reading.archives import unpacked
from gal_det.data.reading.cache import _partial_folder
from gal_det.data.splits.loading import read_whole

BOX = ("cat", 12, 20, 40, 8)
TURNED = ("cat", 28, 4, 8, 40)


def read(path="set"):
    problems = Problems()
    splits = read_whole(path, ReadOptions(), problems)[1]
    return splits, "\n".join(f"{k} {v}" for k, v in (problems.warnings | problems.errors).items())


def write(files):
    for name, text in files.items():
        (path := Path("set", name)).parent.mkdir(parents=True, exist_ok=True)
        make_image(path, seed=len([*Path("set").rglob("*")])) if text is None else path.write_text(
            text
        )


def edited(format, old, new, boxes=(BOX,)):
    for file in export("set", format, {"train": {"a.png": list(boxes)}}):
        file.write_text(file.read_text().replace(old, new))
    splits, said = read()
    return splits["train"], said


ROTATION = "<attributes><attribute><name>rotation</name><value>90</value></attribute></attributes>"
RO = "<robndbox><cx>32</cx><cy>24</cy><w>40</w><h>8</h><angle>1.57079633</angle></robndbox>"


@pytest.mark.parametrize(
    ("format", "old", "new", "box", "is_crowd"),
    [
        ("voc", "</object>", f"{ROTATION}</object>", TURNED, False),
        ("voc", "</object>", f"{RO}</object>", TURNED, False),
        ("coco", '"bbox"', '"bbox_mode": 0, "x": 0, "bbox": [12, 20, 52, 28], "score"', BOX, False),
        ("coco", '"bbox"', '"bbox_mode": 4, "bbox": [32, 24, 40, 8, 90], "score"', TURNED, False),
        ("coco", '"bbox"', '"ignore": 1, "bbox"', BOX, True),
        (
            "csv sizes",
            "Label\na.png,",
            "Label,IsGroupOf\na.png,12,20,40,8,cat,1\na.png,",
            BOX,
            True,
        ),
        ("yolo", "0 0.5 ", "0 7 0.5 ", BOX, False),
        (
            "label studio",
            '"rectanglelabels": [',
            '"taxonomy": [["pet", "cat"]], "score": [',
            BOX,
            False,
        ),
    ],
)
def test_common_fields_are_read(format, old, new, box, is_crowd):
    data, said = edited(format, old, new)
    assert (contents(data)["a"][0], data.crowd[0]) == (pytest.approx(box), is_crowd)
    assert "is not read" not in said


@pytest.mark.parametrize("value", ["north", "0"])
@pytest.mark.parametrize(
    ("format", "old", "new"),
    [
        ("coco", '"bbox"', '"side": "{}", "bbox"'),
        ("coco", '"bbox"', '"attributes": {{"side": "{}", "occluded": true}}, "bbox"'),
        ("voc", "</object>", "<side>{}</side></object>"),
        ("cvat", " ytl", ' side="{}" ytl'),
        ("cvat", "/>", '><attribute name="side">{}</attribute></box>'),
        ("labelme", '"label"', '"side": "{}", "label"'),
        ("createml", '"label"', '"side": "{}", "label"'),
        ("label studio", '"x"', '"side": ["{}"], "x"'),
        (
            "tensorflow",
            "ymax\na.png,64,48,cat,12,20,52,28",
            "ymax,side\na.png,64,48,cat,12,20,52,28,{}",
        ),
    ],
)
def test_any_other_field_is_reported_once_unless_it_is_neutral(format, old, new, value):
    data, said = edited(format, old, new.format(value), [BOX, ("cat", 1, 1, 5, 5)])
    assert contents(data)["a"][0] == pytest.approx(BOX)
    assert said.count("'side' is not read") == said.count("north") == (value == "north")


def test_groups_repeats_and_a_sixth_column():
    part = '<polygon label="cat" group_id="1" points="{0},10;20,10;{0},30"/>'
    data, _ = edited("cvat", "</image>", f"{part.format(4)}{part.format(56)}</image>", [])
    assert contents(data)["a"] == [("cat", 4, 10, 52, 20)]
    shutil.rmtree("set")
    data, said = edited("yolo", "6666\n", "6666 1.57\n", [BOX, BOX])
    assert (len(data.labels), "stand twice" in said, "sixth column" in said) == (1, True, True)


def test_label_studios_tags_and_images():
    region = {
        "x": 25,
        "y": 25,
        "width": 50,
        "height": 50,
        "original_width": 64,
        "original_height": 48,
    }
    least = {"id": 1, "ocr": "a.png", "bbox": [region], "label": [region | {"labels": ["price"]}]}
    write({"a.png": None, "b.png": None, "export.json": json.dumps([least])})
    assert contents(read()[0]["train"]) == {"a": [("price", 16, 12, 32, 24)]}
    result = {"to_name": "back", "from_name": "dent", "value": region}
    task = {
        "id": 1,
        "data": {"front": "a.png", "back": "b.png"},
        "annotations": [{"result": [result]}],
    }
    write({"export.json": json.dumps([task])})
    assert contents(read()[0]["train"]) == {"a": [], "b": [("dent", 16, 12, 32, 24)]}


def test_an_image_that_coco_lists_twice_is_read_once():
    (file,) = export("set", "coco", {"train": {"a.png": [TURNED], "b.png": [BOX]}})
    file.write_text(file.read_text().replace("b.png", "a.png"))
    splits, said = read()
    assert (len(splits["train"]), contents(splits["train"]), "the last" in said) == (
        1,
        {"a": [BOX]},
        True,
    )


LINE = "0 0.5 0.5 0.25 0.25"


def test_each_folders_own_class_list():
    for day, names in (("mon", "bolt\nnut"), ("tue", "washer\nbolt")):
        write({f"{day}/{day}.png": None, f"{day}/{day}.txt": LINE, f"{day}/classes.txt": names})
    assert [boxes[0][0] for boxes in contents(read()[0]["train"]).values()] == ["bolt", "washer"]


@pytest.mark.parametrize(
    "config",
    [
        {"data.yaml": "train: train\nvalidation: other\nnames: [a]"},
        {"obj.data": "classes=1\ntrain=train.txt\nvalid=val.txt", "train.txt": "train/a.png"}
        | {"val.txt": "other/b.png", "test.txt": "test/c.png"},
    ],
)
def test_a_split_that_the_config_leaves_out_is_told_of_and_can_be_read(config):
    for name in ("train/a", "other/b", "test/c"):
        write({f"{name}.png": None, f"{name}.txt": LINE})
    write(config)
    splits, said = read()
    assert {split: [*contents(data)] for split, data in splits.items()} == {
        "train": ["a"],
        "val": ["b"],
    }
    assert "PATH#test reads it" in said
    assert "\n" not in said
    assert [*contents(read("set#test")[0]["train"])] == ["c"]


@pytest.mark.parametrize("prefix", ["", "cat_"])
def test_voc_lists_by_class_and_with_folders(prefix):
    for split, place in (("train", "north"), ("val", "south")):
        (file,) = export("one", "voc", {"x": {"f.png": [(place, *BOX[1:])]}})
        write({f"Annotations/{place}/f.xml": file.read_text(), f"JPEGImages/{place}/f.png": None})
        write({f"ImageSets/Main/{prefix}{split}.txt": f"{place}/f" + " -1" * bool(prefix)})
    for data, place in zip(read()[0].values(), ("north", "south"), strict=True):
        assert (contents(data)["f"][0][0], Path(data.file(0)).parent.name) == (place, place)


def test_boxes_that_are_not_read_stop_the_run():
    write({"images/a.png": None, "annotations/a.txt": "8,6,16,12,1,4,0,0"})
    assert "a format that is not read" in read()[1]
    shutil.rmtree("set")
    write({"one/a.png": None, "two/b.png": None, "two/marks/other.txt": "8 6 24 18 1\n"})
    with pytest.raises(UserError, match=r"other\.txt seems to hold boxes"):
        read()


@pytest.mark.parametrize("kind", ["jsonl", "csv", "parquet", "inside"])
@pytest.mark.parametrize("task", ["detection", "classification"])
def test_hugging_faces_layouts(kind, task):
    write({"train/x/a.png": None, "train/y/b.png": None})
    rows = [{"file_name": name, "label": k} for k, name in enumerate(["x/a.png", "y/b.png"])]
    for row in rows if task == "detection" else ():
        row["objects"] = {"bbox": [list(BOX[1:])], "category": [row.pop("label")]}
    file = Path(f"set/train/metadata.{kind}")
    if kind == "inside":
        for row in rows:
            row["image"] = {
                "bytes": Path("set/train", row.pop("file_name")).read_bytes(),
                "path": None,
            }
        shutil.rmtree("set/train")
        names = {"names": ["cat", "dog"], "_type": "ClassLabel"}
        schema = {
            "info": {"features": {"label": names, "objects": {"feature": {"category": names}}}}
        }
        table = pa.Table.from_pylist(rows, metadata={"huggingface": json.dumps(schema)})
        pq.write_table(table, "set/train-00000-of-00001.parquet")
    elif kind == "jsonl":
        file.write_text("\n".join(map(json.dumps, rows)))
    else:
        getattr(pd.DataFrame(rows), f"to_{kind}")(file, index=False)
    data = read()[0]["train"]
    wanted = ["cat", "dog"] if kind == "inside" else ["0", "1"]
    assert [data.class_names[label] for label in data.labels] == wanted
    assert task == "classification" or data.boxes.tolist() == [list(BOX[1:])] * 2


def test_copies_under_two_classes_and_mirrored_across_splits():
    write(dict.fromkeys(["train/a/1.png", "train/b/2.png", "val/b/3.png", "val/a/5.png"]))
    shutil.copy("set/train/a/1.png", "set/train/b/copy.png")
    ImageOps.mirror(Image.open("set/train/b/2.png")).resize((80, 60)).save("set/val/b/4.jpg")
    said = read()[1]
    assert "two classes ['set/train/b/copy.png is set/train/a/1.png']" in said
    assert "['set/val/b/4.jpg looks like set/train/b/2.png, mirrored']" in said


@pytest.mark.parametrize("format", ["coco", "csv sizes"])
def test_exif_is_ignored_for_all_where_some_images_show_that_the_tool_did(format):
    export("set", format, {"train": {"a.jpg": [BOX], "b.jpg": [("cat", 1, 1, 5, 5)]}})
    for name, orientation in (("a", 6), ("b", 3)):
        (exif := Image.Exif())[274] = orientation
        make_image(Path(f"set/train/{name}.jpg"), exif=exif)
    splits, said = read()
    for index, name in enumerate("ab"):
        assert np.array_equal(splits["train"].image(index), Image.open(f"set/train/{name}.jpg"))
        assert f"{name}.jpg" in said


def test_a_fourth_band_and_deep_images_are_told_of(cli, trained):
    write({"a/1.png": None, "b/2.png": None})
    (image := Image.open("set/a/1.png")).putalpha(Image.linear_gradient("L").resize((64, 48)))
    image.save("set/a/1.png")
    assert "fourth channel" in read()[1]
    Image.fromarray(np.full((48, 64), 3000, np.uint16)).save("deep.png")
    assert "bit depth over 8" in cli(
        "predict", trained("detection") / "model_final.pth", "deep.png"
    )


@pytest.mark.parametrize(("degrees", "corner"), [(0, (0, -1)), (180, (-1, 0)), (90, (-1, -1))])
def test_a_videos_aspect_mirror_and_hdr(caplog, degrees, corner):
    with av.open("a.mp4", "w") as container:
        stream = container.add_stream("libx264", 10, width=32, height=48)
        stream.codec_context.sample_aspect_ratio, stream.codec_context.color_trc = Fraction(2), 18
        stream.set_display_rotation(degrees, hflip=True)
        (image := Image.new("RGB", (32, 48))).paste("white", (0, 0, 12, 12))
        container.mux([*stream.encode(av.VideoFrame.from_image(image)), *stream.encode()])
    (frame,) = read_frames("a.mp4")
    assert sorted(frame.image.size) == [48, 64]
    assert np.array(frame.image)[corner].min() > 200
    assert "is HDR" in caplog.text


def test_results_get_the_checks_of_annotations(cli):
    boxes = [[10, 10, 20, 20], [40, 30, 20, 20], [20, 60, 20, 20]]
    notes = [
        {"image_id": 0, "category_id": k, "bbox": box, "score": 1} for k, box in enumerate(boxes)
    ]
    truth = {"images": [{"id": 0, "width": 99, "height": 99}], "annotations": notes}

    def said(change, status):
        return evaluate(cli, truth, [note | change(note) for note in notes], status=status)

    assert "one above" in said(lambda n: {"category_id": n["category_id"] + 1}, 0)
    assert "normalised" in said(lambda n: {"bbox": [x / 99 for x in n["bbox"]]}, 2)
    assert "corners" in said(
        lambda n: {"bbox": [*n["bbox"][:2], *(x + 20 for x in n["bbox"][:2])]}, 2
    )
    assert "repeat another are dropped (3)" in evaluate(cli, truth, notes * 2)
    assert read_json("out/results.json")["AP"] == pytest.approx(100)


def test_an_archive_is_read_whole_or_not_at_all():
    write({"a/1.png": None, "b/2.png": None})
    with zipfile.ZipFile(inner := io.BytesIO(), "w") as archive:
        archive.writestr("other.txt", "x" * 99)
    Path("set/z.zip").write_bytes(inner.getvalue())
    with tarfile.open("whole.tar", "w") as archive:
        archive.add("set")
    splits, said = read("whole.tar")
    assert (len(splits["train"]), "inside the archive" in said) == (2, True)
    with tarfile.open("whole.tar") as archive:
        data, header = Path("whole.tar").read_bytes(), archive.getmembers()[-2].offset
    packed = gzip.compress(data)
    bad = {"cut.tar": data[:header], "sum.tar.gz": packed[:-8] + bytes(4) + packed[-4:]}
    for name, content in (bad | {"half.zip": inner.getvalue()[:80]}).items():
        Path(name).write_bytes(content)
        with pytest.raises(UserError, match="cut short or damaged"):
            read(name)


def test_the_cache_keeps_one_whole_copy():
    write({"a.png": None})
    archive = Path(shutil.make_archive("set", "zip", "set"))
    (folder := unpacked(archive)).joinpath("mark").touch()
    os.utime(archive, (0, 0))
    assert (unpacked(archive) / "mark").exists()
    (folder / "a.png").unlink()
    killed = _partial_folder(folder.parent)
    killed = killed.rename(killed.with_name(killed.name.replace(f"-{os.getpid()}-", "-99999999-")))
    assert (unpacked(archive) / "a.png").exists()
    assert not killed.exists()
    write({"b.png": None})
    assert unpacked(Path(shutil.make_archive("set", "zip", "set"))) == folder
    assert (folder / "b.png").exists()
