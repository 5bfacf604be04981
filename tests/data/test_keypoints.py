"""Reading, mirroring and writing keypoints and rotated boxes."""

from pathlib import Path

import numpy as np
import pytest
from posed import NAMES, rectangle, write_arrows
from support import make_image, read_json, write_json

from gal_det import UserError
from gal_det.data.images.rectangles import are_rotated_boxes, rectangles_of
from gal_det.data.images.skeletons import checked_skeletons
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.splits.loading import read_whole
from gal_det.evaluation.rotated import polygon_ious
from gal_det.structures.geometry import Affine
from gal_det.structures.keypoints import Keypoints, Skeleton


def read(path):
    problems = Problems()
    data = read_whole(str(path), ReadOptions(), problems)[1]["train"]
    problems.settle()
    return data


def by_name(keypoints):
    rows = zip(
        keypoints.names, keypoints.points.round(2).tolist(), keypoints.visibility, strict=True
    )
    return {name: (*point, seen) for name, point, seen in rows if seen}


def all_points(data):
    order = np.argsort([Path(data.file(index)).name for index in range(len(data))])
    return [by_name(each) for index in order for each in data[index].shapes("keypoints")]


@pytest.mark.parametrize("format", ["coco", "yolo", "cvat", "label_studio"])
def test_points_come_back_from_each_format(cli, format):
    before = read(write_arrows(Path("set"), rotated=False))
    said = cli("convert", "set", "--format", format, "--output", "out")
    after = read("out")
    wanted = all_points(before)
    if format == "label_studio":
        assert "no mark for a hidden one" in said
        wanted = [{name: (*own[:2], 2) for name, own in each.items()} for each in wanted]
    else:
        assert after.shapes("keypoints")[0].skeleton == Skeleton((*NAMES,), ((0, 1), (0, 2)))
    assert all_points(after) == wanted
    assert after.class_names == ["arrow"]
    np.testing.assert_allclose(after.boxes, before.boxes, atol=1e-3)


@pytest.mark.parametrize("format", ["coco", "yolo", "cvat", "label_studio", "labelme"])
def test_rotated_boxes_come_back_from_each_format(cli, format):
    labels = read_json(write_arrows(Path("set")) / "labels.json")
    for note in labels["annotations"]:
        del note["keypoints"]
    write_json("set/labels.json", labels)
    cli("convert", "set", "--format", format, "--output", "out")
    before, after = read("set"), read("out")
    assert are_rotated_boxes(after)
    for index in range(len(before)):
        ious = polygon_ious(rectangles_of(before[index]), rectangles_of(after[index]))
        assert ious.diagonal() == pytest.approx(1, abs=1e-3)
    if format in ("cvat", "label_studio"):
        assert "polygon" not in next(Path("out").glob("train.*")).read_text()


def test_other_outlines_are_no_rotated_boxes(shapes):
    assert not are_rotated_boxes(read(shapes))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.txt", "{} {} {} {} {} {} {} {} bar 0"),
        (
            "a.xml",
            "<annotation><filename>a.png</filename><object><name>bar</name><robndbox><cx>30</cx>"
            "<cy>24</cy><w>30</w><h>8</h><angle>0.5235988</angle></robndbox></object></annotation>",
        ),
        (
            "all.xml",
            '<annotations><image name="a.png" width="64" height="48"><box label="bar" xtl="15"'
            ' ytl="20" xbr="45" ybr="28" rotation="30"/></image></annotations>',
        ),
    ],
    ids=["dota", "rolabelimg", "cvat"],
)
def test_each_tools_angle_is_clockwise_about_the_centre(name, text):
    corners = rectangle((30, 24), 30, 8, 30)
    make_image(Path("set/a.png"))
    Path("set", name).write_text(text.format(*corners.ravel()))
    assert polygon_ious(rectangles_of(read("set")[0]), corners[None]) == pytest.approx(1, abs=1e-3)


def test_a_mirror_swaps_the_pairs_and_a_half_turn_does_not():
    points = Keypoints(Skeleton((*NAMES,), mirror=(0, 2, 1)), np.eye(3, 2) + 1, np.array([2, 1, 0]))
    mirror = Affine(np.diag([-1.0, 1]), np.array([10.0, 0]))
    assert by_name(points.moved(mirror)) == {"tip": (8, 1, 2), "right_wing": (9, 2, 1)}
    assert [*by_name(points.moved(Affine(-np.eye(2), np.zeros(2))))] == ["tip", "left_wing"]
    assert by_name(points.under(Skeleton((*NAMES,))).moved(mirror)) == {}


@pytest.mark.parametrize(
    ("names", "stated", "mirror"),
    [
        (NAMES, None, (0, 2, 1)),
        (["nose", "LWing", "RWing"], [0, 1, 2], (0, 2, 1)),
        (["a", "b", "c"], [0, 2, 1], (0, 2, 1)),
        (["a", "b", "c"], [0, 1, 2], None),
        (["a", "b", "c"], [1, 2, 0], None),
        (["a", "b", "c"], None, None),
    ],
)
def test_pairs_are_checked_against_the_labels(names, stated, mirror):
    labels = read_json(write_arrows(Path("set")) / "labels.json")
    labels["categories"][0] |= {"keypoints": names, "flip_idx": stated}
    write_json("set/labels.json", labels)
    assert checked_skeletons(read("set"))["arrow"].mirror == mirror


def test_yolos_classes_may_have_different_points(cli):
    make_image(Path("set/images/train/a.png"))
    Path("set/labels/train").mkdir(parents=True)
    Path("set/labels/train/a.txt").write_text(
        "0 .5 .5 .5 .5 .5 .5 .25 .25\n1 .2 .2 .3 .3 .25 .25 0 0"
    )
    Path("set/data.yaml").write_text(
        "train: images/train\nnames: [bird, pin]\nkpt_shape: [2, 2]\n"
        "kpt_names: {0: [beak, tail], 1: [head]}"
    )
    wanted = [{"beak": (32, 24, 2), "tail": (16, 12, 2)}, {"head": (16, 12, 2)}]
    assert all_points(read("set")) == wanted
    cli("convert", "set", "--format", "yolo", "--output", "out")
    assert all_points(read("out")) == wanted
    Path("set/labels/train/a.txt").write_text("0 .5 .5 .5 .5 .5 .5")
    with pytest.raises(UserError, match=r"Keypoints that are not.*a\.txt line 1"):
        read("set")


def test_deeplabcuts_animals_get_boxes_around_their_points():
    folder = Path("project/labeled-data/day1")
    for name in "abc":
        make_image(folder / f"{name}.png", seed=ord(name))
    Path("project/config.yaml").write_text("skeleton: [[snout, tail]]")
    file = folder / "CollectedData_me.csv"
    file.write_text(
        "scorer,,,me,me,me,me,me,me,me,me\nindividuals,,,m1,m1,m1,m1,m2,m2,m2,m2\n"
        "bodyparts,,,snout,snout,tail,tail,snout,snout,tail,tail\ncoords,,,x,y,x,y,x,y,x,y\n"
        "labeled-data,day1,a.png,20,20,30,25,2,40,,\nlabeled-data,day1,b.png,,,,,,,,\n"
    )
    data = read("project")
    assert all_points(data) == [{"snout": (20, 20, 2), "tail": (30, 25, 2)}, {"snout": (2, 40, 2)}]
    assert data.boxes.tolist() == [[12, 12, 26, 21], [0, 32, 10, 16]]
    assert data.shapes("keypoints")[0].skeleton.edges == ((0, 1),)
    file.write_text(file.read_text().replace("30,25", "3o,25"))
    with pytest.raises(UserError, match=r"CollectedData_me\.csv line 5"):
        read("project")


def studio_task(*regions):
    size = {"original_width": 64, "original_height": 48}
    result = [{"id": f"r{k}", "value": each, **size} for k, each in enumerate(regions)]
    make_image(Path("set/a.png"))
    write_json(
        "set/tasks.json",
        [{"id": 1, "data": {"image": "a.png"}, "annotations": [{"result": result}]}],
    )


def test_label_studios_points_go_to_the_one_box_around_them():
    def box(x):
        return {"x": x, "y": 0, "width": 50, "height": 100, "rectanglelabels": ["bird"]}

    beaks = [{"x": x, "y": 50, "width": 1, "keypointlabels": ["beak"]} for x in (25, 75)]
    studio_task(box(0), box(50), *beaks)
    assert all_points(read("set")) == [{"beak": (16, 24, 2)}, {"beak": (48, 24, 2)}]
    studio_task(beaks[0])
    assert all_points(read("set")) == [{"beak": (16, 24, 2)}]
    for regions in (beaks, [box(0), box(10), beaks[0]]):
        studio_task(*regions)
        with pytest.raises(UserError, match=r"whose object cannot be told.*tasks\.json"):
            read("set")


@pytest.mark.parametrize("numbers", [[1, 2, 2], [1, 2, 7] * 3, ["x", 2, 2] * 3, "nose"])
def test_bad_points_name_their_annotation(numbers):
    labels = read_json(write_arrows(Path("set")) / "labels.json")
    labels["annotations"][2]["keypoints"] = numbers
    write_json("set/labels.json", labels)
    with pytest.raises(UserError, match=r"Keypoints that are not.*labels\.json annotation 3"):
        read("set")
