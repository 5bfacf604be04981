"""What comes after the boxes: tables, crops, tracks and crossings."""

import csv
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import make_image, read_json

from gal_det import Objects, Predictor, UserError
from gal_det.data.images.video import writing_video
from gal_det.inference.tracks import Line, Moment, Tracks
from gal_det.vision.batching import ON_CPU
from gal_det.vision.outlines import Patch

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

    def runner(self, are_many):
        return lambda images: [np.array(x) for x in zip(*map(self.found, images), strict=True)]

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
    monkeypatch.setattr("gal_det.inference.predictor._backend", lambda *_: Squares())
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
    counted = [row[1:] for row in rows("crossings.csv") if row[0] == "b.mp4"]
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
    tracks = Tracks(Line.parsed("20,10,0,10"))
    for frame, (x, y) in enumerate(path):
        record = {"track_id": 1, "category": "a", "bbox": [x - 2, y - 2, 4, 4]}
        tracks.add(Moment(frame, None), [record])
    assert tracks.crossings == {("a", way): count for way, count in crossings.items()}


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
