"""A run removes or replaces only what it wrote, and never reads that as data."""

import shutil
import signal
from fractions import Fraction
from pathlib import Path

import av
import pytest
from engines import ENGINES
from PIL import Image
from support import checkpoint, make_folders, make_image, read_json

from gal_det import Predictor
from gal_det.inference.query import prediction_for
from gal_det.inference.source import Source

THEIRS = (
    "config.yaml results.json metrics.json log.txt report.html samples.png last_checkpoint"
    " detections.json compare.json model_2024.pth tensorboard/old/events.out.tfevents.1 job.out"
)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def plant(folder, names=THEIRS):
    for name in names.split():
        (path := Path(folder, name)).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"my own {path}")
    return {f"my own {Path(folder, name)}".encode() for name in names.split()}


@pytest.mark.parametrize("engine", ENGINES)
def test_a_users_files_outlast_a_run_and_its_overwriting(cli, tasks, engine):
    words, theirs = ["train", "--engine", engine, *tasks["detection"]], plant("r")
    said = cli(*words, "OUTPUT_DIR", "r")
    assert "r/config.yaml is not as gal-det wrote it, so it is kept as config.old.yaml" in said
    theirs |= plant("r", "model_0000009.pth model_best.pth")
    cli(*words, "OUTPUT_DIR", "r", "--overwrite")
    assert theirs <= set(contents("r").values())
    assert {"model_2024.pth", "job.out"} <= {path.name for path in Path("r").iterdir()}
    assert "AP" in read_json("r/results.json")
    assert not [*Path("r").glob("model_final.old*")]


@pytest.mark.no_curves
def test_a_users_files_outlast_a_comparison(cli, tasks):
    theirs = plant("study") | plant("study/runs/baseline/seed_0", "results.json log.txt")
    cli("compare", *tasks["regression"], "--seeds", 2, "--jobs", 1, "--output", "study")
    assert theirs <= set(contents("study").values())
    assert read_json("study/compare.json")["arms"]


@pytest.mark.parametrize("engine", ENGINES)
def test_starting_weights_outlast_a_run_that_overwrites_them_and_diverges(cli, tasks, engine):
    words = ["train", "--engine", engine, *tasks["detection"], "OUTPUT_DIR", "r"]
    cli(*words)
    start = Path("r/model_final.pth").read_bytes()
    wild = ["MODEL.WEIGHTS", "r/model_final.pth", "SOLVER.BASE_LR", 1e30, "SOLVER.MAX_ITER", 40]
    assert "are kept as r/model_final.old.pth" in cli(*words, *wild, "--overwrite", status=2)
    assert Path("r/model_final.old.pth").read_bytes() == start


@pytest.mark.parametrize("engine", ENGINES)
def test_another_evaluation_leaves_the_runs_own_results(cli, tasks, scenes, engine):
    cli("train", "--engine", engine, *tasks["detection"], "OUTPUT_DIR", "r")
    before = contents("r")
    other = ["MODEL.WEIGHTS", "r/model_final.pth", "DATASETS.TEST", f"{scenes}#train"]
    said = cli("train", "--engine", engine, "--eval-only", *other)
    assert "These go to r/evaluations/1" in said
    assert before.items() <= contents("r").items()
    assert "trained on 24 of the 24 test samples" in Path("r/evaluations/1/report.html").read_text()


@pytest.mark.no_curves
def test_our_output_is_not_read_as_data(cli, trained, monkeypatch):
    monkeypatch.chdir(make_folders(Path("set").absolute()) / "train")
    cli("check-data", ".")
    assert [*Path("output").rglob("*.png")]
    cli("train", "--data", ".", "SOLVER.MAX_ITER", 1, "OUTPUT_DIR", "output/r")
    assert checkpoint("output/r")["class_names"] == ["ant", "bee"]
    model = trained("detection") / "model_final.pth"
    for _ in range(2):
        cli("predict", model, "ant", "--output", "ant/found", "--threshold", 0)
        assert len({r["file_name"] for r in read_json("ant/found/predictions.json")}) == 3
    assert len([*Path("ant/found").glob("*.jpg")]) == 3


@pytest.fixture
def predict(cli, trained):
    def run(*inputs, status=0):
        model = trained("detection") / "model_final.pth"
        said = cli("predict", model, *inputs, "--output", "out", "--threshold", 0, status=status)
        return said, {Path(r["file_name"]).name for r in read_json("out/predictions.json")}

    return run


def test_every_image_gets_a_drawing_of_its_own(predict):
    names = "a/img.jpg", "a/img_3.jpg", "b/img.jpg", f"b/{'é' * 120}.jpg", f"b/{'é' * 121}.jpg"
    predict(*(make_image(Path(name), seed=seed) for seed, name in enumerate(names)))
    assert len({path.read_bytes() for path in Path("out").glob("*.jpg")}) == len(names)


def test_a_signal_keeps_what_was_predicted(predict, monkeypatch):
    def interrupted(source, records):
        if source.origin["file_name"].endswith("2.png"):
            signal.raise_signal(signal.SIGTERM)
        return prediction_for(source, records)

    monkeypatch.setattr("gal_det.inference.boxes.prediction_for", interrupted)
    images = [make_image(Path(f"{number}.png")) for number in range(4)]
    assert predict(*images, status=143)[1] == {"0.png", "1.png"}


def test_a_bad_file_costs_only_itself(predict, trained, monkeypatch):
    read = Source.read

    def greedy(source, *args):
        if source.origin["file_name"].endswith("huge.png"):
            raise MemoryError
        return read(source, *args)

    monkeypatch.setattr(Source, "read", greedy)
    for name in ("a.png", "cut.png", "huge.png", "z.png"):
        make_image(Path("set", name))
    Path("set/cut.png").write_bytes(Path("set/a.png").read_bytes()[:200])
    Path("empty.mp4").touch()
    said, found = predict("set", "empty.mp4", "nowhere.jpg", status=2)
    assert found == {"a.png", "z.png"}
    assert all(text in said for text in ("cut.png", "not enough memory", "4 of the inputs failed"))
    with pytest.raises(MemoryError):  # a program gets no silent gaps
        Predictor(trained("detection") / "model_final.pth")("set/huge.png")


def test_a_video_with_a_gap_of_hours_is_drawn(predict):
    with av.open("gap.mkv", "w") as container:
        stream = container.add_stream("libx264", 1)
        stream.codec_context.width = stream.codec_context.height = 64
        for second in (0, 1, 30_000, 30_001):
            frame = av.VideoFrame.from_image(Image.new("RGB", (64, 64), "grey"))
            frame.pts, frame.time_base = second, Fraction(1)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    predict("gap.mkv")
    assert {r["time"] for r in read_json("out/predictions.json")} == {0, 1, 30_000, 30_001}
    with av.open("out/gap_detections.mp4") as drawn:
        assert len([*drawn.decode(video=0)]) == 4


def test_a_run_from_before_the_record_is_still_overwritten_cleanly(cli, tasks, trained):
    shutil.copytree(trained("regression"), "r", ignore=shutil.ignore_patterns(".gal-det-files"))
    cli("train", *tasks["regression"], "OUTPUT_DIR", "r", "--overwrite")
    assert not [*Path("r").rglob("*.old*")]
