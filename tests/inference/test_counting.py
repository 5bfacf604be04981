"""The count of a scene does not depend on how it was recorded."""

import csv
import io
import threading
import time
from collections import Counter
from fractions import Fraction
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import islice
from pathlib import Path

import av
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from gal_det import Predictor
from gal_det.cli import main
from gal_det.data.images.video import read_frames
from gal_det.pipeline.batching import ON_CPU

SIZE, SIDE, FRAMES = (192, 96), 20, 150
LINE = "96,0,96,96"
CONTAINERS = {
    "mp4": ("mp4", "libx264"),
    "mkv": ("matroska", "mpeg4"),
    "ts": ("mpegts", "libx264"),
    "m2ts": ("mpegts", "libx264"),
    "flv": ("flv", "libx264"),
    "h264": ("h264", "libx264"),
}


class Blobs:
    """A backend that finds bright blobs, each with a score just above the threshold."""

    task, reading, resize, limits = "detection", None, None, ON_CPU
    facts = {  # noqa: RUF012
        "class_names": ["part"],
        "class_ids": [1],
        "threshold": 0.5,
        "preprocessing": {"mean": [0] * 3, "std": [1] * 3, "width": SIZE[0], "height": SIZE[1]},
    }

    def networks(self, are_many):
        return {"main": self.run}

    def run(self, images):
        return [np.array(x) for x in zip(*map(self.found, images), strict=True)]

    def found(self, image):
        windows = ndimage.find_objects(ndimage.label(image[0] > 128)[0])
        boxes = [[x.start, y.start, x.stop, y.stop] for y, x in windows]
        spare = 20 - len(boxes)
        scores = [0.51] * len(boxes) + [0.0] * spare
        return scores, [0] * 20, np.array(boxes + [[0, 0, 1, 1]] * spare, float)


@pytest.fixture(autouse=True)
def blobs(monkeypatch):
    monkeypatch.setattr("gal_det.inference.predictor.open_backend", lambda *_: Blobs())


def scene(seed):
    """Gives the frames of two belts that run opposite ways, and the crossings in each direction."""
    rng = np.random.default_rng(seed)
    frames = np.zeros((FRAMES, SIZE[1], SIZE[0], 3), np.uint8)
    crossings = {}
    for direction, top in (("right", 10), ("left", 60)):
        speed = rng.uniform(2.5, 3.5)
        starts = rng.uniform(0, 8) + np.cumsum(rng.uniform(14, 35, 4)) - 14
        starts = starts[starts < FRAMES - 180 / speed]
        crossings[direction] = len(starts)
        for number, frame in enumerate(frames):
            belt = frame[top : top + SIDE, :: 1 if direction == "right" else -1]
            for front in np.round(speed * (number - starts)).astype(int):
                belt[:, max(front - SIDE, 0) : max(front, 0)] = 255
    return frames, crossings


def encoded(frames, suffix="mp4", rate=25, **options):
    container, codec = CONTAINERS[suffix]
    with av.open(file := io.BytesIO(), "w", format=container, options=options) as video:
        stream = video.add_stream(codec, Fraction(rate), width=SIZE[0], height=SIZE[1])
        for frame in frames:
            video.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "rgb24")))
        video.mux(stream.encode())
    return file.getvalue()


def counted(*words, by="direction"):
    """Gives the crossings, or None if the command refused."""
    if main(["predict", "m", *map(str, words), "--no-draw", "--output", "out"]) == 2:
        return None
    counts = Counter()
    with Path("out/crossings.csv").open(newline="") as file:
        for row in csv.DictReader(file):
            counts[row[by]] += int(row["count"])
    return counts


@pytest.mark.parametrize("seed", range(12))
def test_the_rate_the_stride_and_the_container_change_no_count(seed):
    rng = np.random.default_rng(seed)
    frames, truth = scene(seed)
    suffix = [*CONTAINERS][seed % len(CONTAINERS)]
    Path(f"clip.{suffix}").write_bytes(
        encoded(frames, suffix, rng.choice(["1/2", "5", "25", "120"]))
    )
    for stride in (1, 2, 4):
        assert counted(f"clip.{suffix}", "--line", LINE, "--stride", stride) == truth


@pytest.mark.parametrize("seed", range(12))
def test_frames_too_far_apart_give_the_count_or_a_refusal(seed, capsys):
    frames, truth = scene(seed)
    Path("clip.mp4").write_bytes(encoded(frames))
    for stride in (7, 10, 15, 30):
        counts = counted("clip.mp4", "--line", LINE, "--stride", stride)
        assert counts in (truth, None), stride
        assert ("cannot be trusted" in capsys.readouterr().out) == (counts is None)


def save_frames(frames, folder, name):
    Path(folder).mkdir()
    for number, frame in enumerate(frames[::3], 1):
        Image.fromarray(frame).save(Path(folder, name.format(number)))


@pytest.mark.parametrize("name", ["{}.png", "f{:04}.png", "cam2_{}_rgb.png"])
def test_the_names_of_the_frames_change_no_count(name):
    frames, truth = scene(0)
    save_frames(frames, "frames", name)
    assert counted("frames", "--line", LINE) == truth
    assert counted(*sorted(Path("frames").iterdir()), "--line", LINE) == truth


def test_each_folder_and_each_line_has_its_own_counts(capsys):
    totals = {}
    for seed, folder in enumerate(["north", "south"]):
        frames, truth = scene(seed)
        save_frames(frames, folder, "{}.png")
        totals[folder] = sum(truth.values())
    assert counted("north", "south", "--line", LINE, by="file_name") == totals
    lines = ["--line", f"both={LINE}", "--line", "upper=70,0,70,48"]
    assert counted("south", *lines, by="line") == {"both": totals["south"], "upper": truth["right"]}
    for outside in ("320,0,320,480", "0.5,0,0.5,1"):
        assert counted("south", "--line", outside) is None
        assert "lies outside the frames of south" in capsys.readouterr().err


def test_a_predictor_counts_as_the_command_does():
    frames, truth = scene(1)
    answers = Predictor("m").stream(iter(frames), lines=[f"gate={LINE}"])
    crossings = [
        x for each in answers for record in each.records for x in record.get("crossings", ())
    ]
    assert Counter(crossing["direction"] for crossing in crossings) == truth


def test_a_stream_that_is_left_early_is_doubted_too(caplog):
    frames, _ = scene(1)
    answers = Predictor("m").stream(iter(frames), stride=15, lines=[LINE])
    assert len([*islice(answers, 9)]) == 9
    answers.close()
    assert "cannot be trusted" in caplog.text


class Chunks(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def log_message(self, *_):
        pass

    def do_GET(self):
        self.send_response(200)
        self.send_header("Transfer-Encoding", "chunked")
        self.end_headers()
        content = self.server.content
        for part in np.array_split(np.frombuffer(content, np.uint8), 4):
            self.wfile.write(b"%x\r\n%s\r\n" % (len(part), part.tobytes()))
            time.sleep(self.server.pause)
        self.wfile.write(b"0\r\n\r\n")


@pytest.mark.parametrize("pause", [0, 0.1])
@pytest.mark.parametrize(
    ("suffix", "options"),
    [("mp4", {}), ("mp4", {"movflags": "empty_moov", "frag_duration": "200000"}), ("ts", {})],
)
def test_the_way_the_bytes_arrive_changes_no_count(monkeypatch, suffix, options, pause):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("gal_det.data.images.downloads.WATCHED_SECONDS", 0.15)
    frames, truth = scene(2)
    with ThreadingHTTPServer(("127.0.0.1", 0), Chunks) as server:
        server.content, server.pause = encoded(frames, suffix, **options), pause
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        counts = counted(f"http://127.0.0.1:{server.server_port}/clip", "--line", LINE)
        server.shutdown()
    assert counts == truth
    assert len(Path("out/counts.csv").read_text().splitlines()) == 1 + FRAMES


def test_bt_709_video_has_the_colours_of_that_standard():
    luma, blue, red = 100, 90, 170
    planes = np.repeat([luma, blue, red], [32 * 32, 16 * 16, 16 * 16]).astype(np.uint8)
    with av.open("clip.mkv", "w") as video:
        stream = video.add_stream(
            "libx264", 25, {"qp": "0", "colorspace": "bt709"}, width=32, height=32
        )
        video.mux(stream.encode(av.VideoFrame.from_ndarray(planes.reshape(48, 32), "yuv420p")))
        video.mux(stream.encode())
    y, u, v = (luma - 16) / 219, (blue - 128) / 224, (red - 128) / 224
    wanted = 255 * np.array([y + 1.5748 * v, y - 0.1873 * u - 0.4681 * v, y + 1.8556 * u])
    assert next(read_frames("clip.mkv")).image.getpixel((9, 9)) == pytest.approx(wanted, abs=3)
