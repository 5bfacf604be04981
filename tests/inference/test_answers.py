"""What comes after the boxes: tables, crops, tracks and crossings."""

import csv
from collections import Counter, deque
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image, ImageColor
from support import make_image, read_json

from gal_det import Objects, Predictor, UserError
from gal_det.cli import predict
from gal_det.cli.arguments import parse
from gal_det.data.images.video import writing_video
from gal_det.files import holding
from gal_det.inference.answer_files import DetectionFiles
from gal_det.inference.lines import Line
from gal_det.inference.query import Prediction
from gal_det.inference.tracking import Passage
from gal_det.ownership import claim_growing
from gal_det.pipeline.batching import ON_CPU
from gal_det.reporting import pictures
from gal_det.structures.outlines import Patch

NAMES = ["../up", "=SUM(A1)", "N/A", "never"]
SIZE = (200, 120)


class Squares:
    """A backend that finds a red square as the first class and a green one as the second. It also
    takes the red one for the second, less surely."""

    task = "detection"
    reading = None
    facts = {  # noqa: RUF012
        "class_names": NAMES,
        "class_ids": [1, 2, 3, 4],
        "threshold": 0.3,
        "preprocessing": {"mean": [0] * 3, "std": [1] * 3, "width": SIZE[0], "height": SIZE[1]},
    }
    resize = None
    limits = ON_CPU

    def networks(self, are_many):
        return {"main": self.run}

    def run(self, images):
        return [np.array(x) for x in zip(*map(self.found, images), strict=True)]

    def found(self, image):
        scores, boxes = [], []
        for channel, score in ((0, 0.9), (1, 0.8), (0, 0.4)):
            rows, columns = np.nonzero(image[channel] > 128)
            is_there = len(rows) > 0
            scores.append(score * is_there)
            box = is_there and [columns.min(), rows.min(), columns.max() + 1, rows.max() + 1]
            boxes.append(box or [0, 0, 1, 1])
        return scores, [0, 1, 1], np.array(boxes, float)


@pytest.fixture
def squares(monkeypatch):
    monkeypatch.setattr("gal_det.inference.predictor.open_backend", lambda *_: Squares())
    return Predictor("squares")


def scene(red=None, green=None):
    image = Image.new("RGB", SIZE)
    for x, top, colour in ((red, 10, "red"), (green, 70, "lime")):
        if x is not None:
            image.paste(colour, (x, top, x + 30, top + 30))
    return image


def passing(frames=30):
    """Red goes right, and is hidden for two frames. Green goes left."""
    return [scene(None if k in (9, 10) else 10 + 5 * k, 160 - 5 * k) for k in range(frames)]


def rows(name):
    with Path("out", name).open(newline="") as file:
        return list(csv.reader(file))


def test_tables_have_every_object_and_every_zero_and_stay_text(cli, squares):
    scene(10, 50).save("=a.png")
    scene().save("empty.png")
    cli("predict", "m", "=a.png", "empty.png", "--output", "out", "--crops", "--no-draw")
    assert rows("counts.csv") == [
        ["file_name", "frame", "time", "../up", "'=SUM(A1)", "never"],
        ["'=a.png", "", "", "1", "2", "0"],
        ["empty.png", "", "", "0", "0", "0"],
    ]
    assert rows("predictions.csv")[1][3:] == ["../up", "0.9", "10.0", "10.0", "30.0", "30.0"]
    assert read_json("out/predictions.json") == squares(["=a.png", "empty.png"])
    crops = sorted(Path().rglob("*.jpg"))
    assert [crop.parent.parent for crop in crops] == [Path("out/crops")] * 3
    assert {Image.open(crop).size for crop in crops} == {(30, 30)}

    cli("predict", "m", "=a.png", "--output", "out", "--one-box", "--classes", NAMES[1], "--crops")
    assert rows("counts.csv")[1:] == [["'=a.png", "", "", "1"]]
    assert len([*Path("out/crops").rglob("*.jpg")]) == 1
    assert "has no class 'nevr'" in cli("predict", "m", "=a.png", "--classes", "nevr", status=2)


def test_a_threshold_may_be_given_for_some_classes(squares):
    assert squares.objects(scene(10, 50), {NAMES[1]: 0.5}).scores.tolist() == [0.9, 0.8]
    assert squares.objects(scene(10, 50), {NAMES[0]: 0.95}).scores.tolist() == [0.8, 0.4]
    for wrong in ({"cat": 0.5}, {NAMES[0]: 2}, "high"):
        with pytest.raises(UserError):
            squares.objects(scene(), wrong)


def test_a_video_gives_tracks_and_crossings(cli, squares):
    for name in ("a.mp4", "b.mp4"):
        with writing_video(Path(name)) as video:
            for number, image in enumerate(passing()):
                video.add(image, number / 10)
    cli("predict", "m", "a.mp4", "b.mp4", "--output", "out", "--line", "100,0,100,120")
    own = [["1", NAMES[0], "0.1", "2.9", "1", "29", "27"]]
    own += [["2", "'=SUM(A1)", "0.1", "2.9", "1", "29", "29"]]
    assert rows("tracks.csv")[1:] == [[name, *row] for name in ("a.mp4", "b.mp4") for row in own]
    counted = [row[1:4] for row in rows("crossings.csv") if row[0] == "b.mp4"]
    assert len(counted) == 6
    assert [row for row in counted if row[2] != "0"] == [
        [NAMES[0], "right", "1"],
        ["'=SUM(A1)", "left", "1"],
    ]
    assert "x1,y1,x2,y2" in cli("predict", "m", "a.mp4", "--line", "1,1,1,1", status=2)


def test_any_iterable_of_frames_is_answered_before_the_next_is_asked_for(squares):
    asked = []

    def frames():
        for image in passing(5):
            asked.append(image)
            yield np.asarray(image)

    for number, answer in enumerate(squares.stream(frames(), track=True)):
        assert (answer.frame, len(asked)) == (number, number + 1)
    assert [record["track_id"] for record in answer.records] == [1, 2]


@pytest.mark.parametrize(
    ("path", "crossings"),
    [
        ([(5, 0), (5, 9), (5, 20)], {"down": 1}),
        ([(5, 0), (5, 10.2), (5, 9.8), (5, 10.2), (5, 0)], {}),  # it only trembles on the line
        ([(25, 0), (25, 20), (5, 20), (5, 0)], {"up": 1}),  # it first goes round the line's end
    ],
)
def test_a_crossing_is_a_clear_move_between_the_lines_ends(path, crossings):
    passage = Passage()
    for x, y in path:
        passage.add(np.array([x - 2, y - 2, x + 2, y + 2]), [Line.parsed("20,10,0,10")])
    assert Counter(crossing["direction"] for crossing in passage.told()) == crossings


def test_objects_become_supervisions_detections_with_masks():
    box = np.array([2.0, 1, 6, 4])
    found = Objects(box[None], [1], [0.5], ["a", "b"], image_size=(8, 5))
    seen = found.with_outlines([Patch.of(np.ones((2, 2)), box)]).to_supervision()
    assert (seen.area.tolist(), seen.box_area.tolist()) == ([12], [12])
    assert (seen["class_name"].tolist(), seen.mask.shape) == (["b"], (1, 5, 8))


def test_a_runs_folder_stands_for_its_model(cli, trained):
    image = make_image(Path("a.png"))
    cli("predict", trained("classification"), image, "--output", "out")
    (record,) = Predictor(trained("classification") / "model_final.pth")(image)
    assert rows("predictions.csv")[1][3] == record["category"]
    assert "need a detector" in cli(
        "predict", trained("classification"), image, "--track", status=2
    )


def tables():
    return {
        path.name: path.read_bytes() for path in Path("out").glob("[!.]*") if path.suffix != ".jpg"
    }


@pytest.mark.parametrize("room", [300, 20_000])
def test_on_a_full_disk_the_earlier_tables_stay_whole(cli, squares, room):
    resource = pytest.importorskip("resource")
    for number in range(60):
        scene(10, 50).save(f"{number}.png")
    cli("predict", "m", "0.png", "--track", "--output", "out")
    before = tables()
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
    try:
        with pytest.raises(UserError, match="Earlier tables are intact"):
            predict.run(
                parse(
                    [
                        "predict",
                        "m",
                        *map(str, Path().glob("*.png")),
                        "--no-draw",
                        "--output",
                        "out",
                    ]
                )
            )
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert tables() == before
    assert not [*Path("out").glob("*.partial")]


def test_a_folder_has_the_tables_of_one_run(cli, squares):
    scene(10, 50).save("a.png")
    words = ["predict", "m", "a.png", "--output", "out"]
    cli(*words, "--line", "100,0,100,120")
    Path("out/tracks.csv").write_text("my notes")
    with holding(Path("out")):
        assert "Another command" in cli(*words, status=2)
    cli(*words)
    assert tables().keys() == {
        "predictions.json",
        "predictions.csv",
        "counts.csv",
        "tracks.old.csv",
    }
    assert Path("out/tracks.old.csv").read_text() == "my notes"


def test_a_file_that_was_edited_after_a_killed_run_is_kept(cli, squares):
    scene(10, 50).save("a.png")
    Path("out").mkdir()
    claim_growing(Path("out/counts.csv")).write_text("edited")
    cli("predict", "m", "a.png", "--output", "out")
    assert Path("out/counts.old.csv").read_text() == "edited"


def test_odd_class_names_stay_text(cli, squares, monkeypatch):
    names = ["frame", "a\u2028b", "bell\x07", "frame (class)"]
    monkeypatch.setitem(Squares.facts, "class_names", names)
    scene(10, 50).save("a.png")
    cli("predict", "m", "a.png", "--output", "out", "--labels", "cvat")
    assert {record["category"] for record in read_json("out/predictions.json")} == {*names[:2]}
    header = rows("counts.csv")[0]
    assert len(set(header)) == len(header) == 3 + len(names)
    labels = ElementTree.parse("out/labels/train.xml").iterfind("meta//label/name")
    assert [each.text for each in labels][2] == "bell\u2407"


def test_an_image_far_larger_than_the_training_images_is_told_of(cli, squares, monkeypatch):
    scene(10, 50).save("a.png")
    scene(10, 50).resize((2000, 1200)).save("large.png")
    for trained, is_told in ((200, True), (2000, False)):
        monkeypatch.setitem(Squares.facts, "longest_trained_side", trained)
        said = cli("predict", "m", "a.png", "large.png", "--no-draw", "--output", "out")
        assert ("large.png has 2000x1200 pixels" in said) == is_told


def test_a_legend_has_every_class_and_no_two_colours_are_close():
    colours = np.array([ImageColor.getrgb(pictures.colour_of(label)) for label in range(80)])
    distances = np.linalg.norm(colours[:, None] - colours, axis=2)
    assert distances[np.triu_indices(80, 1)].min() > 20
    names = [f"kind {label}" for label in range(80)]
    boxes = np.tile([0.9, 0.9, 0.91, 0.91], (80, 1))
    drawn = pictures.draw_boxes(
        Image.new("RGB", (384, 384), "white"), boxes, range(80), names, names
    )
    assert {*map(tuple, colours.tolist())} <= {colour for _, colour in drawn.getcolors(1 << 20)}


def test_on_a_full_disk_a_live_sources_tables_end_at_a_whole_answer():
    resource = pytest.importorskip("resource")
    files = DetectionFiles(Path("out"), True, ["a"])
    record = {"category": "a", "score": 0.5, "bbox": [1, 2, 3, 4]}
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, usual[1]))
    try:
        with pytest.raises(UserError, match="answers so far are kept"):
            deque(files.add(Prediction("camera", k, k, [record])) for k in range(100))
        files.close()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert 0 < files.answers == len(read_json("out/predictions.json"))
    assert len(rows("counts.csv")) == len(rows("predictions.csv")) == 1 + files.answers
