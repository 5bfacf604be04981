"""Outlines from the files that users have to the files that we write, against pycocotools."""

import base64
import io
import json
import math
import tracemalloc
from pathlib import Path

import drawn
import numpy as np
import pytest
from drawn import SIZE, H, W
from PIL import Image
from pycocotools import mask as coco_masks
from support import make_image, read_json, write_json

from gal_det import Objects
from gal_det.data import brush
from gal_det.data.images.contours import rotated_box
from gal_det.data.images.outline_column import packed
from gal_det.data.images.outlines import Polygons, rle_of, rle_of_cutout
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.records import detection_records
from gal_det.data.splits.loading import read_whole
from gal_det.errors import UserError
from gal_det.structures.outlines import Cutout, Patch

TRUE = drawn.masks()


def read(path, **options):
    problems = Problems()
    data = read_whole(str(path), ReadOptions(**options), problems)[1]["train"]
    problems.settle()
    return data


def by_name(data, index=0):
    return dict(zip(data[index].names, data[index].masks(SIZE), strict=True))


def assert_same(ours, theirs):
    assert ours.keys() == theirs.keys()
    assert {name: int((ours[name] != theirs[name]).sum()) for name in ours} == dict.fromkeys(
        ours, 0
    )


def iou(a, b):
    return (a & b).sum() / (a | b).sum()


def test_packed_polygons_and_cutouts_give_pycocotools_run_lengths():
    rng = np.random.default_rng(0)
    for digits in [1, 2, 9] * 40:
        rings = (rng.random((2, 10)) * 110 - 5).round(digits).tolist()
        theirs = drawn.raster(rings)
        assert rle_of(packed([None, rings])[1], SIZE) == drawn.encoded(theirs)
        assert rle_of_cutout(Cutout(0, 0, theirs).trimmed(), SIZE) == drawn.encoded(theirs)
    full = np.ones((H, W), bool)
    assert rle_of_cutout(Cutout(0, 0, full), SIZE) == drawn.encoded(full)


@pytest.mark.parametrize("format", ["coco", "yolo", "labelme", "cvat", "label_studio"])
def test_holes_and_parts_survive_convert(cli, shapes, format):
    said = cli("convert", shapes, "--format", format, "--output", "out")
    assert ("parts and holes are joined" in said) == (format == "yolo")
    ours = by_name(read("out"))
    if format in ("yolo", "label_studio"):  # their numbers are shares, which round otherwise
        assert iou(ours["wedge"], TRUE["wedge"]) > 0.98
        ours["wedge"] = TRUE["wedge"]
    assert_same(ours, TRUE)


def test_convert_keeps_polygons_as_drawn_and_voc_says_what_it_drops(cli, shapes):
    cli("convert", shapes, "--output", "out")
    ours, theirs = map(read_json, ("out/annotations/instances_train.json", shapes / "labels.json"))
    assert ours["annotations"] == theirs["annotations"]
    said = cli("convert", shapes, "--format", "voc", "--output", "voc")
    assert "Outlines are left out, since Pascal VOC has only boxes (12)" in said


def coco_with(notes):
    drawn.photograph(Path("set/a.png"))
    image = {"id": 1, "file_name": "a.png", "width": W, "height": H}
    notes = [{"image_id": 1, "category_id": 1, **note} for note in notes]
    document = {"images": [image], "categories": [{"id": 1, "name": "x"}], "annotations": notes}
    return write_json(Path("set/labels.json"), document)


def test_plain_run_lengths_need_no_box_and_crossing_objects_are_two():
    lengths = [H * 3 + 2, 5, H - 5, 5, H * (W - 4) - 7]
    rising, falling = [[0, 0, 4, 0, 40, 40, 36, 40]], [[0, 40, 4, 40, 40, 0, 36, 0]]
    outlines = [{"size": [H, W], "counts": lengths}, rising, falling, rising]
    data = read(coco_with([{"segmentation": each} for each in outlines]))
    assert data.boxes.tolist() == [[3, 2, 2, 5], [0, 0, 40, 40], [0, 0, 40, 40]]
    assert data.areas.tolist() == [10, 160, 160]


@pytest.mark.parametrize(
    "damaged",
    [
        [[1, 2, 3, 4]],
        [[1, 2, 3, 4, 5, 6, 7]],
        [[1, 2, 3, "x", 5, None]],
        [[1, 2, 3, 1e30, 5, 9]],
        {"size": [H, W], "counts": "0"},
        {"size": [H, W], "counts": [5, 5]},
        drawn.encoded(TRUE["ring"].T),
    ],
)
def test_a_damaged_outline_is_told_of_and_its_box_is_kept(damaged, caplog):
    data = read(coco_with([{"bbox": [1, 2, 9, 9], "segmentation": damaged}]))
    assert (data.boxes.tolist(), data.is_outlined.tolist()) == ([[1, 2, 9, 9]], [False])
    assert "Objects with a malformed outline" in caplog.text


def test_outlines_apart_from_their_boxes_are_told_of(caplog):
    shares = [[0.1, 0.1, 0.5, 0.1, 0.5, 0.5]]
    read(coco_with([{"bbox": [9, 6, 40, 26], "segmentation": shares}]))
    assert "Outlines lie apart from their boxes" in caplog.text


def test_outlines_follow_their_objects_through_subsets_and_joins(shapes, scenes):
    joined = read(scenes).join(read(shapes).subset(np.array([1, 3])))
    assert joined[0].each_outline() == [None] * len(joined[0])
    assert_same(by_name(joined, -1), drawn.masks(3))


def test_tools_own_masks_are_read():
    drawn.photograph(Path("cvat/a.png"))
    mask = '<mask label="x" rle="1, 3, 1, 1" left="7" top="9" width="3" height="2"/>'
    image = f'<image name="a.png" width="{W}" height="{H}">{mask}</image>'
    Path("cvat/annotations.xml").write_text(f"<annotations>{image}</annotations>")
    pixels = np.array([[0, 1, 1], [1, 0, 1]], np.uint8)
    Image.fromarray(pixels).save(file := io.BytesIO(), "PNG")
    shape = {"label": "x", "shape_type": "mask", "points": [[7, 9], [9, 10]]}
    shape["mask"] = base64.b64encode(file.getvalue()).decode()
    drawn.photograph(Path("labelme/a.png"))
    write_json(Path("labelme/a.json"), {"imagePath": "a.png", "shapes": [shape]})
    for folder in ("cvat", "labelme"):
        cutout = read(folder)[0].outlines[0].cutout(SIZE)
        assert (cutout.left, cutout.top, cutout.pixels.tolist()) == (7, 9, pixels.tolist())


def test_brush_strokes_with_literal_and_repeated_blocks():
    header = f"{12:032b}00111" + "0010" + "0011" + "0111" + "1111"
    literal = "0" + "00" + "011" + "00000000" * 3 + "11111111"
    repeated = "1" + "01" + "0111" + "00000000"
    bits = header + literal + repeated
    content = int(bits.ljust(112, "0"), 2).to_bytes(14)
    assert brush.decoded(content, (3, 1)).tolist() == [[True, False, False]]


@pytest.mark.parametrize("version", [1, 2])
def test_via(version, caplog):
    drawn.photograph(Path("set/a.png"))
    points = np.reshape(drawn.polygons()["wedge"], (-1, 2)).T.tolist()
    figures = {
        "wedge": {"name": "polygon", "all_points_x": points[0], "all_points_y": points[1]},
        "egg": {"name": "ellipse", "cx": 60, "cy": 30, "rx": 20, "ry": 5, "theta": math.pi / 4},
        "box": {"name": "rect", "x": 1, "y": 2, "width": 3, "height": 4},
        "dot": {"name": "point", "cx": 1, "cy": 1},
    }
    regions = [
        {"shape_attributes": figure, "region_attributes": {"kind": name, "by": {"me": True}}}
        for name, figure in figures.items()
    ]
    entry = {"filename": "a.png", "size": 9, "regions": regions, "file_attributes": {}}
    first = {"a.png9": entry | {"regions": dict(enumerate(regions))}}
    project = {"_via_settings": {}, "_via_img_metadata": {"a.png9": entry}}
    write_json(Path("set/via.json"), first if version == 1 else project)
    with pytest.raises(UserError, match=r"kind, by\. Name .* DATASETS\.TARGET"):
        read("set")
    data = read("set", target=("kind",))
    assert data.is_outlined.tolist() == [True, True, False]
    assert (by_name(data)["wedge"] == TRUE["wedge"]).all()
    turned = rotated_box(data[0].outlines[1].cutout(SIZE))
    assert turned == pytest.approx([60, 30, 41, 11, 45], abs=1.5)
    assert "without an area" in caplog.text


def save(path, pixels, palette=False):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    image = Image.fromarray(pixels)
    if palette:
        image.putpalette([0, 0, 0, *range(200, 50, -1)])
    image.save(path)


def painting(values, dtype=np.uint8):
    pixels = np.zeros((H, W, *np.shape(next(iter(values.values())))), dtype)
    for name, value in values.items():
        pixels[TRUE[name]] = value
    return pixels


@pytest.mark.parametrize(
    ("image", "mask"),
    [
        ("images/{}.jpg", "masks/{}.png"),
        ("train/x/{}.png", "train/y/{}.png"),
        ("PNGImages/{}.png", "PedMasks/{}_mask.png"),
        ("{}.jpg", "{}.png"),
        ("{}.png", "{}_mask.png"),
        ("train_images/img_{}.png", "train_masks/mask_{}.tif"),
    ],
)
def test_masks_of_ids_wherever_they_lie(image, mask):
    for count in (1, 2, 3, 2):
        stem = f"s{len(list(Path().rglob('*.*')))}"
        drawn.photograph(Path("set", image.format(stem)))
        ids = dict(zip(("wedge", "ring", "pair"), range(300, 300 + count), strict=False))
        save(Path("set", mask.format(stem)), painting(ids, np.uint16))
    data = read("set")
    assert (data.class_names, data.objects_per_image().tolist()) == (["object"], [1, 2, 3, 2])
    assert (data[2].masks(SIZE)[1:] == [TRUE["ring"], TRUE["pair"]]).all()


@pytest.mark.parametrize("mask", ["{0}/masks/{1}.png", "{0}/masks/{0}_{1}.png"])
def test_a_mask_for_each_object(mask):
    for stem in "ab":
        drawn.photograph(Path(f"set/{stem}/images/{stem}.png"))
        for number, name in enumerate(TRUE):
            save(Path("set", mask.format(stem, number)), painting({name: 255}))
    assert (read("set")[1].masks(SIZE) == list(TRUE.values())).all()


@pytest.mark.parametrize(
    ("file", "text", "values"),
    [
        ("_classes.csv", "Pixel Value, Class\n0, background\n1, ring\n2, pair", (1, 2)),
        ("classes.txt", "ring\npair", (1, 2)),
        (
            "labelmap.txt",
            "# x\nbackground:0,0,0::\nring:250,60,0::\npair:9,9,9::",
            ((250, 60, 0), (9, 9, 9)),
        ),
    ],
)
def test_masks_of_classes_are_split_into_parts(file, text, values):
    for stem in "ab":
        drawn.photograph(Path(f"set/{stem}.jpg"))
        save(f"set/{stem}_mask.png", painting(dict(zip(("ring", "pair"), values, strict=True))))
    Path("set", file).write_text(text)
    data = read("set")
    assert sorted(data[0].names) == ["pair", "pair", "ring"]
    assert (by_name(data)["ring"] == TRUE["ring"]).all()


def test_where_ids_and_classes_look_alike_the_key_is_named():
    for stem in "ab":
        drawn.photograph(Path(f"set/images/{stem}.jpg"))
        save(f"set/labels/{stem}.png", painting({"ring": 1, "wedge": 2, "pair": 255}), palette=True)
    with pytest.raises(UserError, match=r"DATASETS\.MASKS to ids or classes"):
        read("set")
    assert read("set", masks="classes")[0].names == ["1", "2"]
    assert read("set", masks="ids")[0].names == ["object"] * 2


def test_a_mask_of_ids_takes_its_classes_from_one_of_classes():
    drawn.photograph(Path("set/JPEGImages/a.jpg"))
    save("set/SegmentationObject/a.png", painting({"ring": 1, "wedge": 2, "pair": 3}))
    save("set/SegmentationClass/a.png", painting({"ring": 2, "wedge": 1, "pair": 1}))
    Path("set/classes.txt").write_text("background\nsharp\nround")
    assert read("set")[0].names == ["round", "sharp", "sharp"]


def test_a_jpeg_mask_is_sharpened_and_folders_name_the_classes():
    for name in ("ring", "wedge"):
        for stem in "ab":
            drawn.photograph(Path(f"set/{name}/{stem}.jpg"))
            save(f"set/{name}/{stem}_mask.jpg", painting({name: 255}))
    data = read("set")
    assert [data[index].names for index in range(4)] == [["ring"]] * 2 + [["wedge"]] * 2
    assert iou(by_name(data)["ring"], TRUE["ring"]) > 0.98
    classified = read("set", format="class_folders")
    assert (len(classified), classified.class_names) == (4, ["ring", "wedge"])


def test_photographs_of_face_masks_are_a_class_and_a_few_masks_are_no_samples(caplog):
    for seed in range(8):
        make_image(Path("set", ("mask", "no_mask")[seed % 2], f"{seed // 2}.png"), seed=seed)
    assert read("set").class_names == ["mask", "no_mask"]
    save("set/no_mask/0_mask.png", painting({"ring": 255}))
    assert len(read("set")) == 8
    assert "Masks are left out" in caplog.text


@pytest.mark.parametrize("degrees", [0, 30, -60, 89])
def test_the_rotated_box_of_a_turned_rectangle(degrees):
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * (150, 40) @ [[cos, sin], [-sin, cos]]
    cutout = Polygons([np.add(corners, (300, 200))]).cutout((600, 400))
    assert rotated_box(cutout) == pytest.approx([300, 200, 300, 80, degrees], abs=2)


def test_records_of_400_objects_on_20_megapixels_take_little_memory():
    corners = np.random.default_rng(0).integers(0, 3900, (400, 2))
    boxes = np.hstack([corners, corners + 64]).astype(float)
    found = Objects(boxes, np.zeros(400, int), np.ones(400), ["x"], image_size=(5000, 4000))
    found = found.with_outlines([Patch.of(TRUE["ring"][:, 32:] * 1.0, box) for box in boxes])
    tracemalloc.start()
    records = detection_records(found, [1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6
    last = json.loads(json.dumps(records[-1]))
    assert last["area"] == coco_masks.area(last["segmentation"]) == TRUE["ring"].sum()
    assert coco_masks.toBbox(last["segmentation"]).tolist() == [*corners[-1] + (20, 5), 27, 27]
