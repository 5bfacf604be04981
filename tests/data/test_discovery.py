"""What a folder is taken for, and what is said of all that goes unread."""

import base64
import io
import json
import math
import os
import shutil
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
from exports import WRITERS, contents, export
from pycocotools.coco import COCO
from support import finish, load, make_folders, make_image, read_json, start, write_json

from gal_det.data.discovery.discover import discover
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.reading import limits
from gal_det.data.splits.loading import load_splits
from gal_det.data.splits.sources import Sources
from gal_det.errors import UserError

pytestmark = pytest.mark.no_curves

DATA = {
    "train": {
        "a.png": [("cat", 4, 6, 20, 12), ("dog", 30, 2, 9, 9)],
        "b.png": [("dog", 1, 1, 30, 30)],
    },
    "val": {"c.png": [("dog", 2, 3, 10, 9)]},
}
TRAIN = {Path(name).stem: boxes for name, boxes in DATA["train"].items()}


def write(path, text):
    path = Path("set", path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def images(*names):
    for seed, name in enumerate(names):
        make_image(Path("set", name), seed=seed)


def read(path="set", **options):
    """The split for training, whole."""
    problems = Problems()
    layout = discover(Path(path), ReadOptions(**options))
    data = layout.splits["train"](ReadOptions(**options), problems)
    problems.settle()
    return data


def labels_of(data):
    return {Path(data.name(i)).name: data.class_names[k] for i, k in enumerate(data.labels)}


@pytest.mark.parametrize("format", WRITERS)
def test_every_format_checks_clean_converts_and_gives_one_split(cli, format):
    export("set", format, DATA)
    assert "No problems found" in cli("check-data", "set", "MODEL.WEIGHTS", "")
    val = load_splits(Sources(["set"], test=["set#val"]), "detection", ReadOptions()).test
    assert contents(val) == {"c": DATA["val"]["c.png"]}
    cli("convert", "set", "--output", "coco")
    assert contents(load("coco").train) == TRAIN
    peer = COCO("coco/annotations/instances_val.json")
    assert [(peer.cats[n["category_id"]]["name"], *n["bbox"]) for n in peer.anns.values()] == DATA[
        "val"
    ]["c.png"]
    assert "not an empty folder" in cli("convert", "set", "--output", "coco", status=2)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        (
            "train/a.json",
            '{"objects": [{"classTitle": "cat", "points": {"exterior": [[1, 2], [3, 4]]}}]}',
        ),
        ("train/a.png.json", '{"label": "cat"}'),
        ("train/a.txt", "Car 0.00 0 -1.58 587.01 173.33 614.12 200.12 1.65 1.67"),
        ("train/a.xml", "<doc><item><xmin>3</xmin></item></doc>"),
        ("via.json", '{"a.png9": {"filename": "a.png", "regions": [{"x": 3, "y": 4}]}}'),
        ("marks.csv", "picture,p,q,r,s\na.png,1,2,30,40\nb.png,3,4,50,60\n"),
        ("marks.txt", "train/a.png 1,2,30,40,0 5,6,20,20,1\n"),
    ],
)
@pytest.mark.parametrize("beside", ["nothing", "class folders", "yolo"])
def test_labels_that_nothing_reads_stop_the_run(cli, name, text, beside):
    images("train/a.png", "train/b.png", "val/c.png")
    if beside == "class folders":
        images("cats/d.png", "dogs/e.png")
    elif beside == "yolo":
        write("val/c.txt", "0 0.5 0.5 0.2 0.2")
        write("train/b.txt", "0 0.5 0.5 0.2 0.2")
    write(name, text)
    printed = cli("check-data", "set", status=2)
    assert Path(name).name in printed
    if not (beside == "yolo" and name.endswith("a.txt")):  # that is a broken YOLO file
        assert "LabelMe, CVAT XML" in printed


def test_class_folders_with_captions_and_notes_train_with_a_note(caplog):
    make_folders(Path("set"))
    write("train/ant/0.txt", "an ant on a leaf, in 2019")
    write("train/bee/1.json", '{"caption": "a bee", "width": 49, "label": "bee"}')
    write("credits.csv", "file,photographer\ntrain/ant/0.jpg,Ann\ntrain/bee/0.jpg,Ann\n")
    write("README.txt", "Insects.")
    assert load("set", "classification").train.class_names == ["ant", "bee"]
    assert "hold no boxes or labels are not read (3)" in caplog.text


def test_the_format_can_be_named(cli):
    make_folders(Path("set"))
    write("train/ant/0.json", '{"bbox": [1, 2, 3, 4]}')
    assert "DATASETS.FORMAT class_folders" in cli("check-data", "set", status=2)
    assert len(load("set", "classification", format="class_folders").train) == 6
    assert "DATASETS.FORMAT cvat" in cli("check-data", "set", "DATASETS.FORMAT", "cvat", status=2)


@pytest.mark.parametrize(
    "folders", ["train val", "train_images test_images", "images masks", "train extra"]
)
def test_split_names_are_no_classes(folders):
    images(*(f"{folder}/{n}.png" for folder in folders.split() for n in range(2)))
    with pytest.raises(UserError, match="Found no data set"):
        discover(Path("set"))


@pytest.mark.parametrize(
    ("folders", "classes", "splits"),
    [
        ("cats dogs test", "cats dogs", "train"),
        ("bus car train", "bus car train", "train"),
        ("beaker test_tube", "beaker test_tube", "train"),
        ("train/car train/bus train/train val/car val/bus", "bus car train", "train val"),
        ("cats/train cats/val dogs/train dogs/val", "cats dogs", "train val"),
        (
            "x/seg_train/seg_train/a x/seg_train/seg_train/b"
            " x/seg_test/seg_test/a x/seg_test/seg_test/b",
            "a b",
            "test train",
        ),
    ],
)
def test_class_folder_layouts(folders, classes, splits):
    images(*(f"{folder}/1.png" for folder in folders.split()))
    assert read().class_names == classes.split()
    assert sorted(discover(Path("set")).splits) == splits.split()


def test_two_complete_formats_keep_their_order_and_halves_are_refused(caplog):
    export("set", "labelme", DATA)
    export("set", "voc", DATA)
    assert contents(load("set").train) == TRAIN
    assert "Read as Pascal VOC, though it is also there as LabelMe" in caplog.text
    Path("set/train/b.xml").unlink()
    with pytest.raises(UserError, match="partly as Pascal VOC and partly as LabelMe"):
        load("set")


def test_all_that_is_left_out_is_counted(caplog):
    export("set", "yolo", DATA)
    for name in ("train/gone.txt", "val/lost.txt"):
        write(name, "0 0.5 0.5 0.2 0.2")
    images("spare/x.png", "spare/y.png", "spare/z.png")
    Path("set/test").mkdir()
    write("train/scan.dcm", "")
    shutil.copy("set/train/a.png", "set/val/copy.png")
    load("set")
    for said in (
        "Label files without an image are left out (2)",
        "Images that no label file or split has are left out (3)",
        "Splits with no labelled image are left out (1)",
        "kind that is not read are left out; convert them to PNG (1)",
        "in both train and test, or copies of them, flatter the score (1)",
    ):
        assert said in caplog.text


def test_a_validation_split_whose_labels_are_elsewhere_is_an_error():
    images("images/train/a.png", "images/val/b.png")
    write("labels/train/a.txt", "0 0.5 0.5 0.2 0.2")
    write("labels/valid/b.txt", "0 0.5 0.5 0.2 0.2")
    write("data.yaml", "train: images/train\nval: images/val\nnames: [a]")
    with pytest.raises(UserError, match=r"labels/val\..*labels/valid"):
        load("set")


def test_a_split_without_boxes_is_told_of_first(cli, tasks):
    export("set", "coco", DATA | {"val": {"c.png": []}})
    printed = cli("train", *tasks["detection"], "--data", "set", "OUTPUT_DIR", "out")
    assert printed.index("has no box") < printed.index("Training")
    assert "(best)" not in printed


@pytest.mark.parametrize("given", ["set", "set/obj.data", "lists alone"])
def test_darknet_lists_decide_the_splits(given):
    images("obj/a.png", "obj/b.png", "obj/c.png")
    for stem in "abc":
        write(f"obj/{stem}.txt", "0 0.5 0.5 0.5 0.5")
    write("train.txt", "/content/darknet/data/obj/a.png\ndata/obj/b.png\n")
    write("test.txt", "D:\\elsewhere\\c.png\n")
    write("obj.names", "thing\n")
    if given != "lists alone":
        write(
            "obj.data",
            "classes = 1\ntrain = data/train.txt\nvalid = data/test.txt\nnames = data/obj.names",
        )
    splits = load("set" if given == "lists alone" else given)
    box = [("thing", 16, 12, 32, 24)]
    assert (contents(splits.train), contents(splits.test)) == ({"a": box, "b": box}, {"c": box})


@pytest.mark.parametrize("keypoints", ["0.4 0.4 0.6 0.6", "0.4 0.4 2 0 0 0", "0.4 0.4 2"])
def test_poses_without_a_description_are_not_taken_for_polygons(keypoints):
    images("a.png")
    write("a.txt", f"0 0.5 0.5 0.5 0.5 {keypoints}")
    assert contents(read()) == {"a": [("0", 16, 12, 32, 24)]}


def test_labelme_circles_groups_and_embedded_images(caplog):
    image = make_image(Path("outside.png"))
    shapes = [
        {"label": "a", "points": [[20, 20], [23, 24]], "shape_type": "circle"},
        {"label": "b", "points": [[1, 1], [5, 1], [1, 5]], "group_id": 7},
        {"label": "b", "points": [[30, 30], [40, 30], [30, 44]], "group_id": 7},
        {"label": "c", "points": [[3, 3]], "shape_type": "point"},
    ]
    inside = {"imagePath": "gone.png", "imageData": base64.b64encode(image.read_bytes()).decode()}
    write("x.json", json.dumps({"shapes": shapes, **inside}))
    layout = discover(Path("set"))
    assert "without an area" in "".join(layout.problems.warnings)
    data = read()
    assert contents(data) == {"x": [("a", 15, 15, 10, 10), ("b", 1, 1, 39, 43)]}
    assert Path(data.file(0)).read_bytes() == image.read_bytes()


@pytest.mark.parametrize("degrees", [30, 90, 200])
@pytest.mark.parametrize("format", ["cvat", "coco", "label studio"])
def test_turned_boxes_become_the_box_around_their_corners(format, degrees):
    file = export("set", format, {"train": {"a.png": [("cat", 28, 20, 12, 6)]}})[0]
    old, new = {
        "cvat": ("<box ", f'<box rotation="{degrees}" '),
        "coco": ('"bbox"', f'"attributes": {{"rotation": {degrees}}}, "bbox"'),
        "label studio": ('"rectanglelabels": [', f'"rotation": {degrees}, "rectanglelabels": ['),
    }[format]
    file.write_text(file.read_text().replace(old, new))
    pivot = 28 + 20j if format == "label studio" else 34 + 23j
    corners = (np.array([28 + 20j, 40 + 20j, 40 + 26j, 28 + 26j]) - pivot) * np.exp(
        1j * math.radians(degrees)
    ) + pivot
    x, y = corners.real, corners.imag
    np.testing.assert_allclose(read().boxes, [[x.min(), y.min(), np.ptp(x), np.ptp(y)]])


def test_label_studio_reads_people_and_not_predictions_or_skipped_tasks():
    file = export("set", "label studio", {"train": DATA["train"]})[0]
    first, second = read_json(file)
    first["predictions"] = second["annotations"]
    second["annotations"][0]["was_cancelled"] = True
    write_json(file, [first, second])
    assert contents(read()) == {"a": TRAIN["a"]}
    regions = [result | result["value"] for result in first["annotations"][0]["result"]]
    write_json(file, [{"image": "/data/local-files/?d=x%2Fa.png", "id": 1, "label": regions}])
    assert contents(read()) == {"a": TRAIN["a"]}


@pytest.mark.parametrize(
    "text",
    [
        'image_id,width,height,bbox,source\na,64,48,"[4.0, 6.0, 20.0, 12.0]",farm\n',
        "Exported boxes\nfile;x_center;y_center;w;h\na.png;14,0;12;20;12\n",
        "name,x0,y0,x1,y1\nimages/a.png,4,6,24,18\n",
        "a.png,object,4,6,24,18\n",
    ],
)
def test_other_csv_columns(text):
    images("images/a.png")
    write("boxes.csv", text)
    assert contents(read()) == contents(read("set/boxes.csv")) == {"a": [("object", 4, 6, 20, 12)]}


def test_headerless_sizes_are_not_taken_for_corners():
    images("a.png")
    write("boxes.csv", "a.png,30,20,10,8,cat\n")
    with pytest.raises(UserError, match="BOX_FORMAT xywh"):
        read()
    assert contents(read(box_format="xywh")) == {"a": [("cat", 30, 20, 10, 8)]}


@pytest.mark.parametrize(
    "text",
    [
        "image,label\np0.png,cat\np1.png,dog\n",
        "id,breed\np0,cat\np1,dog\n",
        "p0.png,cat\np1.png,dog\n",
        "filename, cat, dog\np0.png, 1, 0\np1.png, 0, 1\n",
        "path,age,class\nC:\\x\\p0.png,3.5,cat\nC:\\x\\p1.png,1.5,dog\n",
    ],
)
@pytest.mark.parametrize("folders", [("train_images",) * 2, ("day 1", "day 1")])
def test_classes_from_a_csv(text, folders):
    images(f"{folders[0]}/p0.png", f"{folders[1]}/p1.png", "test_images/p2.png")
    write("train.csv", text)
    write("sample_submission.csv", "image,label\np2.png,cat\n")
    assert labels_of(read()) == {"p0.png": "cat", "p1.png": "dog"}


def test_a_csv_of_labels_wins_over_folders_that_are_batches_but_a_table_stays_one():
    images("one/a.png", "one/b.png", "two/c.png")
    write("labels.csv", "file,label,price\na.png,cat,1.5\nb.png,dog,2.5\nc.png,cat,4\n")
    assert labels_of(read()) == {"a.png": "cat", "b.png": "dog", "c.png": "cat"}
    assert discover(Path("set/labels.csv"), ReadOptions(target=("price",))).task == "regression"
    write("labels.csv", "file,label\na.png,cat\na.png,dog\nb.png,dog\nc.png,cat\n")
    with pytest.raises(UserError, match="several classes"):
        read()


@pytest.mark.parametrize("kind", ["zip", "gztar"])
def test_archives_are_unpacked_once(kind, caplog):
    export("set/export", "cvat", DATA)
    archive = shutil.make_archive("train", kind, "set")
    for _ in range(2):
        assert contents(load(archive).train) == TRAIN
    assert caplog.text.count("Writing the archive") == 1


@pytest.mark.parametrize(
    "name", ["../evil.txt", "a/../../evil.txt", "..\\evil.txt", "/evil.txt", "C:/evil.txt"]
)
def test_archives_cannot_write_outside(name):
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr(zipfile.ZipInfo(name), "x")
    with tarfile.open("a.tar.gz", "w:gz") as archive:
        archive.addfile(tarfile.TarInfo(name), io.BytesIO())
    for path in ("a.zip", "a.tar.gz"):
        with pytest.raises(UserError, match="leads outside"):
            load(path)
    assert not list(Path(os.environ["XDG_CACHE_HOME"]).rglob("evil.txt"))


def test_links_and_large_archives_are_refused(monkeypatch):
    export("set", "voc", DATA)
    archives = [shutil.make_archive("large", kind, "set") for kind in ("zip", "gztar")]
    Path("set/link").symlink_to("train")
    with pytest.raises(UserError, match="holds a link"):
        load(shutil.make_archive("linked", "gztar", "set"))
    monkeypatch.setattr(limits, "LARGE_FILE_BYTES", 300)
    for archive in archives:
        with pytest.raises(UserError, match="more than the limit"):
            load(archive)


def test_files_too_large_for_the_memory_are_refused_by_name():
    for name, head, size in (
        ("a/t.csv", "x,y\n" + "1,2\n" * 9999, 8),
        ("b/ann.json", "", 17),
        ("c/ann.json", '{"images": [', 3),
    ):
        write(name, head)
        os.truncate(Path("set", name), size << 30)
    write("d/ann.json", '{"images": [], "annotations": [], "categories": []}')
    write("e/data.yaml", "names: [" + "a," * 1_100_000 + "]")
    program = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (4 << 30,) * 2)
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.splits.loading import read_whole
from gal_det.errors import UserError
for name in "abcde":
    try:
        read_whole(f"set/{name}", ReadOptions(), Problems())
    except UserError as error:
        print(error)
"""
    lines = finish(start(program=("-c", program))).splitlines()
    wanted = [
        "4,096 MiB of memory",
        "16,384 MiB",
        "4,096 MiB of memory",
        "no images",
        "1,000,000 values",
    ]
    assert [said in line for said, line in zip(wanted, lines, strict=True)] == [True] * 5, lines


@pytest.mark.parametrize("format", ["coco", "tensorflow", "createml", "label studio"])
def test_an_empty_training_file_is_not_replaced_by_the_validation_split(format):
    train, _ = export("set", format, DATA)
    train.write_text("")
    with pytest.raises(UserError, match="is the training split's, but is empty"):
        load("set")


def test_rows_without_a_header_may_end_in_a_separator():
    for file in export("set", "retinanet", DATA):
        file.write_text(file.read_text().replace("\n", ",\n"))
    assert contents(load("set").train) == TRAIN


def test_a_split_at_the_root_of_the_disk_is_not_searched(monkeypatch):
    export("set", "yolo", DATA)
    write("data.yaml", "train: /\nnames: [cat, dog]")
    monkeypatch.setattr("gal_det.data.formats.yolo.walk", None)
    with pytest.raises(UserError, match="no images at train: /"):
        load("set")


def test_a_folder_that_a_sets_name_hides_is_pointed_out(cli):
    make_folders(Path("digits"))
    assert "give ./digits" in cli("check-data", "digits")
    own = cli("check-data", "./digits")
    assert "bee" in own
    assert "known data set" not in own
