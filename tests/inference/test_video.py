"""Predicting on videos, in batches, and with exported files."""

from pathlib import Path

import av
import numpy as np
import pytest
from PIL import Image
from support import is_among, read_json

from gal_det import Predictor, UserError
from gal_det.data.images.video import read_frames


def write_clip(path, count=12, rotation=0, codec="libx264", size=(96, 64), **options):
    """Frame n has the grey 10 n, and a white square at the top left."""
    with av.open(path, "w", options=options) as container:
        stream = container.add_stream(codec, 10, {"g": "4"})
        stream.codec_context.width, stream.codec_context.height = size
        if rotation:
            stream.set_display_rotation(rotation)
        for number in range(count):
            image = Image.new("RGB", size, (10 * number % 200,) * 3)
            image.paste("white", (0, 0, 20, 20))
            container.mux(stream.encode(av.VideoFrame.from_image(image)))
        container.mux(stream.encode())
    return path


def test_a_video_whose_tags_are_not_in_utf_8_is_read():
    clip = Path(write_clip("a.mkv"))
    content = clip.read_bytes()
    assert b"Lavf" in content  # the encoder's name, which is a tag
    clip.write_bytes(content.replace(b"Lavf", "café".encode("latin-1")))
    assert len(list(read_frames("a.mkv"))) == 12


@pytest.fixture
def model(trained):
    return trained("detection") / "model_final.pth"


def test_records_have_frame_and_time_and_the_clip_is_drawn(cli, model):
    cli("predict", model, write_clip("a.mp4"), "--output", "out", "--stride", 5, "--threshold", 0)
    records = read_json("out/predictions.json")
    assert sorted({(r["frame"], r["time"]) for r in records}) == [(0, 0), (5, 0.5), (10, 1)]
    with av.open("out/a_detections.mp4") as drawn:
        stream = drawn.streams.video[0]
        assert (stream.codec_context.name, stream.codec_context.pix_fmt) == ("h264", "yuv420p")
        assert [frame.time for frame in drawn.decode(stream)] == [0, 0.5, 1]
    frame = list(read_frames("a.mp4"))[5].image
    assert np.median(frame) == pytest.approx(50, abs=3)
    best = next(record for record in records if record["frame"] == 5)
    alone = Predictor(model)(frame, threshold=0)
    assert pytest.approx(best["bbox"], abs=0.01) in [record["bbox"] for record in alone]


def test_a_stream_tells_of_every_frame_and_of_the_best_score(model, caplog):
    each = list(Predictor(model).stream(write_clip("a.webm", codec="libvpx-vp9"), threshold=1))
    assert [(one.frame, one.records) for one in each] == [(n, []) for n in range(12)]
    assert "the best score is 0." in caplog.text


def test_a_classifier_captions_a_clip(trained):
    predictor = Predictor(trained("classification") / "model_final.pth")
    records = predictor([write_clip("a.mp4"), write_clip("a.mov", 3)], output="out")
    assert [record["frame"] for record in records] == [*range(12), *range(3)]
    assert [len(list(read_frames(str(f)))) for f in sorted(Path("out").glob("a*"))] == [3, 12]


@pytest.mark.parametrize(("rotation", "corner"), [(-90, (-5, 5)), (90, (5, -5)), (180, (-5, -5))])
def test_a_phones_rotation_is_obeyed(rotation, corner):
    """The angle is counterclockwise; a phone held upright stores -90."""
    image = next(read_frames(write_clip("a.mp4", 1, rotation))).image
    assert image.size == ((96, 64) if rotation == 180 else (64, 96))
    assert min(image.getpixel(corner)) > 200


@pytest.mark.parametrize(("name", "options"), [("a.mp4", {"movflags": "faststart"}), ("a.mkv", {})])
def test_a_cut_file_keeps_its_frames_and_says_so(cli, model, name, options):
    whole = Path(write_clip(name, 200, **options)).read_bytes()
    assert "cut short" not in cli("predict", model, name, "--output", "out", "--stride", 50)
    Path(name).write_bytes(whole[: len(whole) * 2 // 3])
    printed = cli("predict", model, name, "--output", "out", "--threshold", 0, "--stride", 10)
    assert "cut short or damaged" in printed
    assert 50 <= read_json("out/predictions.json")[-1]["frame"] < 150


def test_only_local_video_files_are_opened(model):
    write_clip("a.mp4")
    Path("list.mp4").write_text("ffconcat version 1.0\nfile a.mp4\n")
    for name, said in (("list.mp4", "Cannot read the video"), ("file:a.mp4", "does not exist")):
        with pytest.raises(UserError, match=said):
            Predictor(model)(name)


def test_batches_and_folded_norms_give_each_images_own_result(model, scenes):
    predictor, files = Predictor(model), sorted((scenes / "train").iterdir())
    inputs = [*files, Image.open(files[0]).resize((150, 70)), *files]
    for item, together in zip(inputs, predictor.stream(inputs, threshold=0), strict=True):
        best = together.records[0] | {"image_id": 1}
        assert is_among(best, predictor(item, threshold=0))
