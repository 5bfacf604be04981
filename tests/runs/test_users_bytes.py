"""No command loses a byte that is not its own. The commands come from the parser, and the files
from what each writes, so a new command or file is tried unasked."""

import ast
import shutil
import stat
from pathlib import Path

import pytest
from support import ROOT, make_image, read_json, write_json

from gal_det import Predictor, UserError, ownership
from gal_det.cli import main
from gal_det.cli.arguments import command_parsers
from gal_det.files import write_text
from gal_det.inference.prelabels import Prelabels
from gal_det.study import toy

OUT = Path("out")


def contents(folder=OUT):
    files = [folder] if folder.is_file() else folder.rglob("*")
    return {path: path.read_bytes() for path in files if path.is_file()}


def output_option(name):
    options = {option.dest: option for option in command_parsers()[name]._actions}
    return "--output" if "output" in options else "OUTPUT_DIR" if "overrides" in options else None


WRITING = [name for name in command_parsers() if output_option(name)]


@pytest.fixture
def words(tasks, trained, scenes):
    """Gives a quick call of a command. One that is not listed here fails the tests below."""

    def of(name):
        truth = scenes / "annotations/test.json"
        table_model = trained("regression") / "model_final.pth"
        return {
            "train": lambda: [*tasks["regression"], "--folds", 2, "--overwrite"],
            "predict": lambda: [
                *(trained("detection") / "model_final.pth", make_image(Path("a.png"))),
                *("--labels", "yolo", "--threshold", 0, "--crops"),
            ],
            "evaluate": lambda: [truth, write_json(Path("found.json"), [])],
            "compare": lambda: [*tasks["regression"], "--seeds", 2, "--jobs", 1],
            "check-data": lambda: [scenes, "PLAN.ENABLED", False],
            "audit": lambda: [trained("classification")],
            "convert": lambda: [truth],
            "export": lambda: [table_model, "--format", "weights"],
            "toy": lambda: ["--seeds", 1],
        }[name]()

    return lambda name: [name, *map(str, of(name)), output_option(name), str(OUT)]


def assert_kept(words):
    before = {content for path, content in contents().items() if path.name != ownership.RECORD}
    assert main(words) in (0, 2)
    after = contents(Path()).values()
    assert all(any(now.startswith(content) for now in after) for content in before)


@pytest.mark.parametrize("name", WRITING)
def test_a_command_keeps_foreign_files_at_every_name_that_it_writes(name, words, monkeypatch):
    monkeypatch.setattr(toy, "RECIPES", {k: x._replace(steps=3) for k, x in toy.RECIPES.items()})
    command = words(name)
    assert main(command) == 0
    written = [path for path in contents() if path.name != ownership.RECORD]
    assert written
    for path in written:  # the user's own versions, in a folder that we know
        path.write_text(f"my edited {path}")
    assert_kept(command)

    if OUT.is_dir():
        shutil.rmtree(OUT)
        for path in written:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"my own {path}")
        assert_kept(command)
        shutil.rmtree(OUT)
    OUT.write_text("my own file, at the output path")
    assert_kept(command)


@pytest.mark.parametrize("name", sorted({*WRITING} - {"train", "toy"}))
def test_another_command_keeps_all_of_a_runs_files(name, words, trained):
    shutil.copytree(trained("detection"), OUT)
    assert_kept(words(name))
    if name != "compare":
        assert read_json(OUT / "results.json") == read_json(trained("detection") / "results.json")


def test_only_the_guarded_modules_write_or_remove_files():
    guarded = {"files.py", "ownership.py", "folder.py", "output.py"}
    of_the_cache = {"cache.py", "archives.py", "digits.py"}
    calls = {"write_text", "write_bytes", "unlink", "rmtree", "copyfile", "truncate", "move"}
    found = [
        f"{path.name}:{node.lineno}"
        for path in (ROOT / "gal_det").rglob("*.py")
        if path.name not in guarded | of_the_cache
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)
        if node.func.attr in calls or (node.func.attr == "open" and is_for_writing(node))
    ]
    assert not found


def is_for_writing(call):
    modes = [each.value for each in call.args if isinstance(each, ast.Constant)]
    return not {"w", "wb", "a", "ab"}.isdisjoint(modes) and ast.unparse(call.func) != "av.open"


def test_an_export_does_not_replace_a_checkpoint_or_an_earlier_export(cli, trained):
    shutil.copytree(trained("regression"), OUT)
    before = contents()
    said = cli("export", OUT / "model_final.pth", "--output", OUT / "model_best.pth", status=2)
    assert "is no ONNX file" in said
    Path("m.onnx").write_text("an earlier model")
    cli("export", OUT / "model_final.pth", "--output", "m.onnx")
    assert Path("m.old.onnx").read_text() == "an earlier model"
    assert contents() == before


def test_an_export_for_transformers_spares_weights_and_is_readable_by_all(cli, tasks):
    plain = "MODEL.BACKBONE.NAME resnet18 MODEL.BACKBONE.LEVELS 1 MODEL.DETR.PROPOSALS False"
    plain += " MODEL.DETR.CLASS_LOSS softmax MODEL.DETR.DISTINCT_IOU 0 SOLVER.MAX_ITER 1"
    cli("train", *tasks["detection"], *plain.split(), "OUTPUT_DIR", "r")
    OUT.mkdir()
    (OUT / "model.safetensors").write_text("mine")
    export = ["export", "r/model_final.pth", "--format", "transformers", "--output"]
    cli(*export, OUT, status=2)
    assert [*contents().values()] == [b"mine"]
    cli(*export, "new")
    modes = {stat.S_IMODE(path.stat().st_mode) for path in Path("new").iterdir()}
    assert modes == {stat.S_IMODE((OUT / "model.safetensors").stat().st_mode)}


def test_a_copied_config_does_not_make_a_folder_ours(cli, tasks, trained):
    OUT.mkdir()
    shutil.copy(trained("regression") / "config.yaml", OUT)
    for name in ("log.txt", "results.json", "report.html"):
        (OUT / name).write_text(f"my {name}")
    assert_kept(["train", *tasks["regression"], "OUTPUT_DIR", str(OUT)])


def test_an_edit_in_the_middle_of_a_long_file_is_noticed():
    write_text(OUT / "predictions.json", "a" * 300_000)
    edited = "a" * 150_000 + "b" + "a" * 149_999
    (OUT / "predictions.json").write_text(edited)
    write_text(OUT / "predictions.json", "[]")
    assert (OUT / "predictions.old.json").read_text() == edited


def test_two_commands_cannot_write_labels_into_one_folder(cli, trained):
    model = trained("detection") / "model_final.pth"
    first = Prelabels("coco", OUT, Predictor(model).class_names, 0.5)
    with pytest.raises(UserError, match="Another command is filling"):
        Prelabels("coco", OUT, ["a"], 0.5)
    first.finish()
    cli("predict", model, make_image(Path(" lead.jpg")), "--labels", "voc", "--threshold", 0)
    assert "Error" not in cli("check-data", "output/predict/labels", "PLAN.ENABLED", False)
