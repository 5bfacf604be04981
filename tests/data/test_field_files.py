"""Labels as the field's tools write them are read rightly, or refused with their cause."""

import base64
import io
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from pycocotools.coco import COCO
from support import make_image, write_json

from gal_det import UserError
from gal_det.data import brush
from gal_det.data.images.contours import as_one_ring
from gal_det.data.images.outlines import Polygons, Runs
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.splits.loading import read_whole
from gal_det.structures.outlines import Cutout

BOX = [8, 6, 20, 16]
CORNERS = [[8, 6], [28, 6], [28, 22], [8, 22]]
HOLE = [[14, 10], [22, 10], [22, 18], [14, 18]]


def read(**options):
    problems = Problems()
    data = read_whole("set", ReadOptions(**options), problems)[1]["train"]
    problems.settle()
    return data


def counts(data):
    return dict(zip(data.class_names, np.bincount(data.labels).tolist(), strict=True))


def write(name, text):
    Path("set", name).parent.mkdir(parents=True, exist_ok=True)
    Path("set", name).write_text(text)


def images(pattern="images/p{}.jpg"):
    for number in range(4):
        make_image(Path("set", pattern.format(number)), seed=number)


def mask(*values, background=0):
    """Gives a mask with a box for each value, of which the first is `BOX`."""
    pixels = np.full((48, 64, *np.shape(values[0])), background, np.int32)
    for (left, top), value in zip([(8, 6), (36, 6), (8, 28)], values, strict=False):
        pixels[top : top + 16, left : left + 20] = value
    return Image.fromarray(pixels.astype(np.uint16 if pixels.max() > 255 else np.uint8))


def masks(picture, pattern="masks/p{}.png"):
    for number in range(4):
        Path("set", pattern.format(number)).parent.mkdir(parents=True, exist_ok=True)
        picture.save(Path("set", pattern.format(number)))


def shares(*points):
    return " ".join(map(str, (np.array(points) / (64, 48)).ravel()))


DIAMOND = shares((18, 6), (28, 14), (18, 22), (8, 14))
CENTRED = shares((18, 14), (20, 16))


@pytest.mark.parametrize(
    ("row", "area"),
    [
        (f"{CENTRED} {shares((12, 10), (23, 11), (18, 19))}", 320),  # a pose without `kpt_shape`
        (f"{CENTRED} {DIAMOND}", 160),
        (f"{DIAMOND} 0.81", 160),
        (f"{CENTRED} {DIAMOND} 0.81", 160),
    ],
)
def test_yolos_longer_rows(row, area):
    images("images/train/p{}.jpg")
    write("data.yaml", "train: images/train\nnames: [tag]")
    for number in range(4):
        write(f"labels/train/p{number}.txt", f"0 {row}")
    data = read()
    assert data.boxes == pytest.approx(np.tile(BOX, (4, 1)))
    assert data.areas == pytest.approx(area, abs=0.1)


def test_a_stray_copy_beside_a_yolo_export_is_left_out(caplog):
    write("data.yaml", "train: train/images\nnames: [tag]")
    for kind, name in (("", "p"), ("shuffled_", "s")):
        images(f"train/{kind}images/{name}{{}}.jpg")
        for number in range(4):
            write(f"train/{kind}labels/{name}{number}.txt", f"0 {CENTRED}")
    assert len(read()) == 4
    assert "shuffled_labels" in caplog.text


def test_masks_on_white_ask_which_colour_is_the_background():
    images()
    masks(mask(0, background=255))
    with pytest.raises(UserError, match="MASK_BACKGROUND"):
        read()
    assert read(mask_background="white").boxes.tolist() == [BOX] * 4


@pytest.mark.parametrize("values", [(2, 5), ((255, 0, 0), (0, 255, 0))])
def test_masks_with_blurred_edges_are_refused(values):
    images()
    masks(
        mask(*values)
        .resize((40, 30), Image.Resampling.NEAREST)
        .resize((64, 48), Image.Resampling.BILINEAR)
    )
    with pytest.raises(UserError, match="blurred edges"):
        read()


def test_a_masks_value_may_hold_its_class_and_its_number():
    images()
    masks(mask(1001, 1002, 2001))
    assert counts(read()) == {"1": 8, "2": 4}


def test_masks_may_be_named_for_their_classes():
    images("s{0}/s{0}.jpg")
    masks(mask(255), "s{}/masks/plate.png")
    masks(mask(0, 255, 255), "s{}/masks/bolt.png")
    assert counts(read()) == {"bolt": 8, "plate": 4}


@pytest.mark.parametrize(
    ("legend", "values"),
    [
        ("Wert;Klasse\n0;Grund\n1;plum\n2;pear", (1, 2)),
        ("Classes\nvalue,name,note\n0.0,background,\n1.0,plum,ripe\n2.0,pear,", (1, 2)),
        ("Hintergrund\nplum\npear", (1, 2)),
        ("name;r;g;b\ntausta;0;0;0\nplum;255;0;0\npear;0;255;0", ((255, 0, 0), (0, 255, 0))),
    ],
)
def test_legends_in_other_languages(legend, values):
    images()
    masks(mask(*values))
    write("classes.csv", legend)
    assert counts(read()) == {"plum": 4, "pear": 4}


def test_a_list_of_names_that_may_start_with_a_background_is_refused():
    images()
    masks(mask(1, 2))
    write("classes.txt", "tausta\nplum\npear")
    with pytest.raises(UserError, match="If 'tausta' is the background"):
        read()


@pytest.mark.parametrize("name", ["{0}/{0} ({{}})", "{0}/{0}_{{}}", "{0}/img{{}}"])
def test_a_second_mask_among_class_folders_is_no_sample(name):
    for kind in ("benign", "malignant"):
        images(name.format(kind) + ".png")
        masks(mask(255), name.format(kind) + "_mask.png")
    mask(0, 255).save(Path("set", name.format("benign").format(1) + "_mask_1.png"))
    assert counts(read()) == {"benign": 5, "malignant": 4}
    assert counts(read(format="class_folders")) == {"benign": 4, "malignant": 4}


def test_labelmes_previews_are_no_classes():
    images("JPEGImages/p{}.jpg")
    images("SegmentationClassVisualization/p{}.jpg")
    masks(mask(1, 2), "SegmentationClass/p{}.png")
    write("class_names.txt", "_background_\nplum\npear")
    assert counts(read()) == {"plum": 4, "pear": 4}


def test_folders_of_an_image_and_its_mask_are_no_classes():
    images("p{}_json/img.png")
    masks(mask(1), "p{}_json/label.png")
    with pytest.raises(UserError, match="hold masks"):
        read()


def test_run_lengths_in_a_table_are_no_classes():
    images()
    rows = (f"p{number}.jpg,{number % 2},391 16 439 16 487 16" for number in range(4))
    write("train.csv", "\n".join(["ImageId,ClassId,EncodedPixels", *rows]))
    with pytest.raises(UserError, match="run lengths"):
        read()


def labelme(*shapes):
    make_image(Path("set/p.jpg"))
    write_json(Path("set/p.json"), {"imagePath": "p.jpg", "shapes": list(shapes)})


def test_labelmes_background_is_a_hole():
    labelme({"label": "washer", "points": CORNERS}, {"label": "_background_", "points": HOLE})
    assert read().areas.tolist() == [256]


@pytest.mark.parametrize(("layer", "area"), [(1, 256), (-1, 320)])
def test_cvats_background_is_a_hole_in_what_lies_under_it(layer, area):
    def polygon(label, points, z):
        text = ";".join(f"{x},{y}" for x, y in points)
        return f'<polygon label="{label}" points="{text}" z_order="{z}"/>'

    make_image(Path("set/p.jpg"))
    shapes = polygon("background", HOLE, layer) + polygon("washer", CORNERS, 0)
    write("annotations.xml", f'<annotations><image name="p.jpg">{shapes}</image></annotations>')
    data = read()
    assert (data.class_names, data.areas.tolist()) == (["washer"], [area])


def studio(*values):
    make_image(Path("set/p.jpg"))
    about = {"original_width": 64, "original_height": 48, "from_name": "tag", "to_name": "image"}
    result = [about | {"id": str(key), "value": value} for key, value in enumerate(values)]
    task = {"id": 1, "data": {"image": "p.jpg"}, "annotations": [{"result": result}]}
    write_json(Path("set/export.json"), [task])
    return read()


def as_png(picture):
    picture.save(file := io.BytesIO(), "PNG")
    return base64.b64encode(file.getvalue()).decode()


def test_label_studios_prompts_bitmasks_and_vectors():
    prompt = {"x": 11, "y": 10, "width": 35, "height": 38, "rectanglelabels": ["leaf"]}
    strokes = {"rle": list(brush.encoded(np.asarray(mask(1)) > 0)), "brushlabels": ["leaf"]}
    opaque = Image.merge("LA", [mask(0), mask(255)])
    bitmask = {"imageDataURL": f"data:image/png;base64,{as_png(opaque)}", "bitmasklabels": ["leaf"]}
    vertices = [{"x": x / 0.64, "y": y / 0.48, "isBezier": False} for x, y in CORNERS]
    vector = {"vertices": vertices, "closed": True, "vectorlabels": ["leaf"]}
    for regions in ([prompt, strokes], [bitmask], [vector]):
        data = studio(*regions)
        assert data.class_names == ["leaf"]
        assert [*data.boxes.ravel(), *data.areas] == pytest.approx([*BOX, 320], abs=0.1)


def coco(name="labels.json", **note):
    make_image(Path("set/p.jpg"))
    notes = [{"id": 1, "image_id": 1, "category_id": 1, "bbox": BOX, **note}]
    listed = [{"id": 1, "file_name": "p.jpg", "width": 64, "height": 48}]
    document = {"images": listed, "annotations": notes, "categories": [{"id": 1, "name": "tag"}]}
    write_json(Path("set", name), document)


def test_a_file_of_keypoints_gives_its_boxes_where_there_is_no_other():
    coco("person_keypoints_default.json", keypoints=[12, 10, 2])
    assert read().boxes.tolist() == [BOX]


def test_beside_outlines_a_box_is_written_as_its_corners(cli):
    box = {"label": "a", "shape_type": "rectangle", "points": [[30, 30], [40, 44]]}
    labelme({"label": "a", "points": CORNERS[:3]}, box)
    cli("convert", "set", "--format", "yolo", "--output", "y")
    assert [len(row.split()) for row in Path("y/labels/train/p.txt").read_text().splitlines()] == [
        7,
        9,
    ]
    cli("convert", "set", "--output", "c")
    peer = COCO("c/annotations/instances_train.json")
    assert peer.annToMask(peer.anns[2]).sum() == 140


def test_absurd_outlines_are_refused():
    coco(segmentation={"size": [10**6, 10**6], "counts": [0, 10**12]})
    with pytest.raises(UserError, match="over the limit"):
        read()
    coco(segmentation=[[8, 6, 28, 6, 28, 22] * 340_000])
    with pytest.raises(UserError, match="over 1,000,000 points"):
        read()
    Path("set/labels.json").unlink()
    for corner in (10**3, 10**12):
        far = {"shape_type": "mask", "mask": as_png(mask(255)), "points": [[corner] * 2] * 2}
        labelme(*({"label": "a", "group_id": 1, **x} for x in (far, {"points": CORNERS})))
        with pytest.raises(UserError, match=r"far outside|over the limit"):
            read()


def test_one_ring_covers_the_pixels_of_many_parts_with_holes():
    pixels = np.kron(np.random.default_rng(0).random((12, 16)) > 0.4, np.ones((4, 4))) > 0
    ring = as_one_ring(Runs.of_cutout(Cutout(0, 0, pixels)), (64, 48))
    assert (Polygons([ring]).drawn((64, 48)) != pixels).mean() < 0.01
