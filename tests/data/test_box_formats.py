"""Detection data as tools write it. Every form must give the clean form's boxes."""

import json
import re
import shutil
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from exports import contents
from PIL import Image
from support import load, make_image, read_json, write_json

from gal_det.data.images.files import read_image
from gal_det.data.images.results import Results
from gal_det.data.reading import limits
from gal_det.errors import UserError
from gal_det.evaluation.coco import average_precision

NAMES = ["café", "no"]
OBJECTS = {  # per image: label, x, y, width, height, in 64 x 48 pixels
    "train": {"a": [(0, 4, 6, 20, 12), (1, 32, 24, 16, 18)], "b é": [], "c": [(1, 8, 3, 40, 30)]},
    "val": {"d": [(1, 2, 3, 10, 9)], "e": [(0, 30, 12, 24, 30)]},
}


def coco(split, prefix=""):
    images = [
        {"id": key, "file_name": f"{prefix}{stem}.jpg", "width": 64, "height": 48}
        for key, stem in enumerate(OBJECTS[split], 1)
    ]
    notes = [
        {
            "image_id": key,
            "category_id": label + 1,
            "bbox": box,
            "area": box[2] * box[3],
            "iscrowd": 0,
        }
        for key, objects in enumerate(OBJECTS[split].values(), 1)
        for label, *box in objects
    ]
    categories = [{"id": key, "name": name} for key, name in enumerate(NAMES, 1)]
    return {
        "images": images,
        "annotations": [n | {"id": i} for i, n in enumerate(notes, 1)],
        "categories": categories,
    }


def voc(objects):
    corners = "<xmin>{}</xmin><ymin>{}</ymin><xmax>{}</xmax><ymax>{}</ymax>"
    items = "".join(
        f"<object><name>{NAMES[k]}</name>"
        f"<bndbox>{corners.format(x, y, x + w, y + h)}</bndbox></object>"
        for k, x, y, w, h in objects
    )
    size = "<size><width>64</width><height>48</height></size>"
    return f"<annotation><filename>stale.jpg</filename>{size}{items}</annotation>"


def yolo(objects):
    return "".join(
        f"{k} {(x + w / 2) / 64} {(y + h / 2) / 48} {w / 64} {h / 48}\n"
        for k, x, y, w, h in objects
    )


def write(path, text, encoding="utf-8"):
    path = Path("set", path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode(encoding))
    return path


def lay_out(images, labels, prefix="", encoding="utf-8", val="val", suffix=".jpg"):
    """`{s}` in the patterns stands for the split; the ending of `labels` picks the format."""
    for split, own in OBJECTS.items():
        name = val if split == "val" else split
        folder = Path("set", images.format(s=name))
        for stem, objects in own.items():
            make_image(folder / f"{stem}{suffix}")
            if not labels.endswith(".json"):
                text = (voc if labels.endswith(".xml") else yolo)(objects)
                write(
                    labels.format(s=name).replace("*", stem), text.replace("\n", "\r\n"), encoding
                )
        for junk in (".DS_Store", "._a.jpg", "._a.xml"):
            (folder / junk).write_bytes(b"\0\5")
        if labels.endswith(".json"):
            text = json.dumps(coco(split, prefix.format(s=name)), ensure_ascii=False, indent=1)
            write(labels.format(s=name), text.replace("\n", "\r\n"), encoding)


def assert_clean(splits):
    for split, data in (("train", splits.train), ("val", splits.test)):
        assert contents(data) == {
            s: [(NAMES[k], *box) for k, *box in o] for s, o in OBJECTS[split].items()
        }
        assert data.sizes.tolist() == [[64, 48]] * len(data)
        perfect = Results(data.images, data.labels, data.boxes, np.ones(len(data.labels)))
        assert average_precision(data, perfect)["AP"] == pytest.approx(100)


@pytest.mark.parametrize(
    ("images", "labels", "options"),
    [
        ("{s}2017", "annotations/instances_{s}2017.json", {}),
        ("{s}", "{s}/_annotations.coco.json", {"val": "valid"}),  # Roboflow
        ("images/{s}", "annotations/instances_{s}.json", {"val": "Validation"}),  # CVAT
        ("{s}/images", "{s}/result.json", {"prefix": "../../label-studio/media/upload/1/"}),
        ("{s}/images", "{s}/result.json", {"prefix": "images\\"}),
        ("pictures", "{s}.json", {"prefix": "C:\\Users\\me\\", "suffix": ".JPG"}),
        ("JPEGImages", "coco/{s}.json", {"encoding": "utf-16"}),
        ("images", "{s}.json", {"encoding": "cp1252"}),
        ("images", "{s}.json", {"encoding": "utf-8-sig"}),
        ("{s}", "{s}/*.xml", {"encoding": "cp1252"}),
        ("photos/{s}", "marks/{s}/*.xml", {"encoding": "utf-16", "suffix": ".PNG"}),
    ],
)
def test_coco_and_voc_layouts(images, labels, options):
    lay_out(images, labels, **options)
    assert_clean(load("set"))


@pytest.mark.parametrize("given", ["set", "set/Annotations"])
def test_voc_with_split_lists(given, caplog):
    lay_out("JPEGImages", "Annotations/*.xml")
    for split, own in OBJECTS.items():
        write(f"ImageSets/Main/{split}.txt", "\r\n".join(own), "utf-8-sig")
    write("ImageSets/Main/no_train.txt", "a -1")
    Path("set/Annotations/b é.xml").unlink()  # labelling tools write none for a background image
    make_image(Path("set/JPEGImages/forgotten.jpg"))
    assert_clean(load(given))
    assert "count as background (1): b é" in caplog.text
    assert re.search(r"left out \(1\): .*forgotten", caplog.text)


@pytest.mark.parametrize(
    ("images", "labels", "description"),
    [
        (
            "images/{s}",
            "labels/{s}/*.txt",
            "path: /elsewhere\ntrain: images/train\nval: images/val\ntest:\n"
            "names:\n  0: café\n  1: no",
        ),
        (
            "{s}/images",
            "{s}/labels/*.txt",
            "train: ../train/images\nval: ..\\val\\images\nnames: [café, no]",
        ),
        ("{s}/images", "{s}/labels/*.txt", "nc: 2\nnames: [café, no]"),
        ("{s}", "{s}/*.txt", None),
    ],
)
def test_yolo_layouts(images, labels, description):
    lay_out(images, labels, encoding="utf-8-sig")
    write(*(("data.yaml", description) if description else ("classes.txt", "café\nno\n")), "utf-16")
    next(Path("set").rglob("b é.txt")).unlink()  # a background image needs no file
    assert_clean(load("set"))
    if description:
        assert_clean(load("set/data.yaml"))


def edit(change, splits=OBJECTS):
    lay_out("{s}", "{s}.json")
    for split in splits:
        document = coco(split)
        change(document)
        write_json(Path(f"set/{split}.json"), document)


def remap(group, field, new):
    def change(document):
        for item in document[group]:
            item["id"] = new(item["id"])
        for note in document["annotations"] if field else ():
            note[field] = new(note[field])

    return change


def strip(document):
    for item in document["images"] + document["annotations"]:
        for key in ("width", "height", "area", "iscrowd"):
            item.pop(key, None)


def as_strings(document):
    document["images"] = json.loads(json.dumps(document["images"]), parse_int=str)
    document["annotations"] = json.loads(json.dumps(document["annotations"]), parse_int=str)


def add_box(box):
    return lambda d: d["annotations"].append({**d["annotations"][0], "id": 99, "bbox": box})


CHANGES = {
    "sparse categories": remap("categories", "category_id", lambda key: 40 * key),
    "categories from 0": remap("categories", "category_id", lambda key: key - 1),
    "images from 0": remap("images", "image_id", lambda key: key - 1),
    "string ids": remap("images", "image_id", lambda key: f"image-{key}"),
    "annotations all 0": remap("annotations", None, lambda _: 0),
    "image twice": lambda d: d["images"].append(d["images"][0]),
    "super-category": lambda d: d.update(
        categories=[{"id": 0, "name": "all", "supercategory": "none"}]
        + [c | {"supercategory": "all"} for c in d["categories"]]
    ),
    "no optional fields": strip,
    "numbers as strings": as_strings,
    "zero area": add_box([5, 5, 0, 9]),
    "negative size": add_box([25, 25, -9, 9]),
    "outside": add_box([70, 5, 9, 9]),
}


@pytest.mark.parametrize("name", CHANGES)
def test_coco_quirks_read_clean_and_score_100(cli, name):
    edit(CHANGES[name])
    splits = load("set")
    assert_clean(splits)
    assert splits.train.class_names == NAMES
    found = [note | {"score": 1} for note in read_json("set/val.json")["annotations"]]
    cli("evaluate", "set/val.json", write_json(Path("found.json"), found), "--output", "out")
    assert read_json("out/results.json")["AP"] == pytest.approx(100)


def test_category_ids_that_differ_between_splits_are_matched_by_name(cli, tasks):
    edit(remap("categories", "category_id", lambda key: 9 - key), ["val"])
    splits = load("set")
    assert_clean(splits)
    aligned = splits.test.with_classes(splits.train.class_names, splits.train.class_ids)
    assert (aligned.labels.tolist(), aligned.class_ids) == ([1, 0], [8, 7])
    cli("train", *tasks["detection"], "--data", "set", "OUTPUT_DIR", "out")
    assert {(r["category"], r["category_id"]) for r in read_json("out/detections.json")} == {
        ("café", 8),
        ("no", 7),
    }


def rewrite_boxes(new):
    return lambda d: [note.update(bbox=new(*note["bbox"])) for note in d["annotations"]]


@pytest.mark.parametrize(
    ("change", "said", "box_format"),
    [
        (rewrite_boxes(lambda x, y, w, h: [x, y, x + w, y + h]), "look like corners", "xyxy"),
        (
            rewrite_boxes(lambda x, y, w, h: [x / 64, y / 48, w / 64, h / 48]),
            "look normalised",
            "xywh_relative",
        ),
    ],
)
def test_other_box_conventions_are_named_and_can_be_declared(change, said, box_format):
    edit(change)
    with pytest.raises(UserError, match=said):
        load("set")
    assert_clean(load("set", box_format=box_format))


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda d: d["images"][1].update(id=1), "Duplicate image ids"),
        (lambda d: d["images"][0].update(width=30), "is 64x48, annotated as 30x48"),
        (lambda d: d["images"][0].update(file_name="gone.jpg"), "gone.jpg"),
        (
            lambda d: d["annotations"][0].update(category_id=7),
            r"annotation 1 \(.*\) has category 7",
        ),
        (add_box([1, 2, "wide", 4]), "not four numbers.*annotation 99"),
        (lambda d: d.update(annotations={}), "'annotations' must be a list"),
    ],
)
def test_ambiguous_coco_is_refused(change, said):
    edit(change)
    with pytest.raises(UserError, match=said):
        load("set")


def test_a_lone_file_gets_a_seeded_split(caplog):
    lay_out("images", "annotations/{s}.json")
    first, second = (load("set/annotations/train.json") for _ in "ab")
    assert (len(first.train), len(first.test)) == (2, 1)
    assert contents(first.test) == contents(second.test)
    assert contents(first.train).keys() | contents(first.test).keys() == OBJECTS["train"].keys()
    assert "holding out 1 of 3" in caplog.text


@pytest.mark.parametrize("labels", ["annotations/{s}.json", "annotations/{s}/*.xml"])
def test_namesakes_in_other_splits_are_not_taken(labels):
    lay_out("{s}", labels)
    shutil.copytree("set/train", "set/val", dirs_exist_ok=True)
    assert Path(load("set").train.file(0)).parent.name == "train"
    shutil.rmtree("set/train")
    with pytest.raises(UserError, match=r"Missing or unreadable.*\(3\)"):
        load("set")


def test_check_data_lists_every_problem_and_bad_images_can_be_skipped(cli):
    edit(add_box([50, 40, 30, 30]))
    whole = Path("set/train/c.jpg").read_bytes()
    Path("set/train/c.jpg").write_bytes(whole[:-200])
    printed = cli("check-data", "set", "--output", "out", status=2)
    assert "train.json annotation 99 (a.jpg)" in printed
    assert "val.json annotation 99 (d.jpg)" in printed
    assert "c.jpg: image file is truncated" in printed
    assert Image.open("out/samples.png").width > 1000
    assert "truncated" in cli("train", "--data", "set", status=2)
    assert list(contents(load("set", skip_bad_images=True).train)) == ["a", "b é"]


@pytest.mark.parametrize(
    ("labelled", "turned"), [((48, 64), True), ((64, 48), False), (None, True), ((96, 128), True)]
)
def test_exif_rotation_follows_the_annotated_size(labelled, turned):
    exif = Image.Exif()
    exif[0x0112] = 6
    stored = np.array(Image.open(make_image(Path("a.jpg"), exif=exif)))
    np.testing.assert_array_equal(
        read_image("a.jpg", None, labelled), np.rot90(stored, -1 if turned else 0)
    )


@pytest.mark.parametrize(
    ("mode", "suffix"),
    [
        ("L", "png"),
        ("P", "gif"),
        ("RGBA", "png"),
        ("LA", "png"),
        ("CMYK", "jpg"),
        ("I;16", "png"),
        ("I;16", "tif"),
    ],
)
def test_colour_modes_give_the_same_pixels(mode, suffix):
    grey = np.tile(np.arange(0, 256, 4, dtype=np.uint8), (8, 1))
    image = (
        Image.fromarray(grey.astype(np.uint16) * 257)
        if mode == "I;16"
        else Image.fromarray(grey).convert(mode)
    )
    image.save(f"a.{suffix}")
    np.testing.assert_allclose(
        np.array(read_image(f"a.{suffix}"), int), np.dstack([grey] * 3), atol=3
    )


def test_limits_refuse_before_reading(monkeypatch):
    data = bytearray(make_image(Path("huge.png")).read_bytes())
    data[16:24] = struct.pack(">II", 90_000, 90_000)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    Path("huge.png").write_bytes(data)
    with pytest.raises(UserError, match="250,000,000 pixels"):
        read_image("huge.png")
    with pytest.raises(UserError, match="nested"):
        load(write("deep.json", "[" * 200_000))
    monkeypatch.setattr(limits, "LARGE_FILE_BYTES", 1000)
    with pytest.raises(UserError, match="the limit"):
        load("set/deep.json")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('<!DOCTYPE a [<!ENTITY x "y">]><annotation>&x;</annotation>', "entities"),
        ("<a>" * 200 + "</a>" * 200, "nested"),
        ("<annotation><object>", "not valid XML"),
    ],
)
def test_bad_xml(text, said):
    lay_out("images", "xml/*.xml")
    write("xml/a.xml", text)
    with pytest.raises(UserError, match=rf"a\.xml.*{said}"):
        load("set")


def test_bccd_is_the_same_as_voc_coco_and_yolo(real_data):
    source = real_data / "bccd"
    for folder in ("JPEGImages", "Annotations", "ImageSets"):
        Path("voc").mkdir(exist_ok=True)
        Path("voc", folder).symlink_to(source / folder)
    for split in ("train", "val", "test"):
        document = read_json(source / f"coco/{split}.json")
        Path("set/images", split).mkdir(parents=True)
        for image in document["images"]:
            Path("set/images", split, image["file_name"]).symlink_to(
                source / "JPEGImages" / image["file_name"]
            )
            own = [
                (n["category_id"] - 1, *np.divide(n["bbox"], 10))
                for n in document["annotations"]
                if n["image_id"] == image["id"]
            ]
            write(f"labels/{split}/{Path(image['file_name']).stem}.txt", yolo(own))
    write("data.yaml", "names: [RBC, WBC, Platelets]")
    first, *others = (
        [contents(data) for data in (found.train, found.val, found.test)]
        for found in map(load, (source, "voc", "set"))
    )
    assert [sum(map(len, split.values())) for split in first] == [2804, 1137, 945]
    assert others == [first, first]
