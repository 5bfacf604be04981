"""The project as a whole: its layers, its keys, its README and its wheel."""

import ast
import os
import re
import shutil
import zipfile
from pathlib import Path

from support import ROOT, finish, start

from gal_det.runs.configs import DEFAULTS

# A part may import only from parts of a lower level.
LEVELS = {
    "detr": 0,
    "gal": 0,
    "errors": 0,
    "config": 0,
    "files": 1,
    "pages": 1,
    "data": 2,
    "adapters": 3,
}
LEVELS |= {"engine": 4, "runs": 5, "study": 6, "d2": 6, "api": 7, "cli": 8, "__main__": 9}
SOURCES = [path for top in ("detr", "gal_det") for path in (ROOT / top).rglob("*.py")]


def part(module):
    top, *rest = module.split(".")
    return rest[0] if top == "gal_det" and rest else top


def imports_by_part():
    found = {}
    for path in SOURCES:
        own = found.setdefault(part(".".join(path.relative_to(ROOT).with_suffix("").parts)), set())
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                own |= {part(alias.name) for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                own |= {part(f"{node.module}.{alias.name}") for alias in node.names}
    del found["__init__"]
    return found


def test_imports_run_one_way():
    found = imports_by_part()
    for name, imported in found.items():
        assert not {o for o in imported - {name} if LEVELS.get(o, -1) >= LEVELS[name]}, name
    assert {name for name in found if "detectron2" in found[name]} == {"d2"}
    assert {name for name in found if "fvcore" in found[name]} == {
        "config",
        "runs",
        "study",
        "api",
        "cli",
    }
    importers = [
        p.name for p in SOURCES if re.search(r"(import|from) transformers\b[ .\n]", p.read_text())
    ]
    assert importers == ["library.py"]
    assert "torch" not in found["data"]


def test_every_config_key_is_read_and_every_key_in_the_docs_exists():
    code = "".join(
        path.read_text() for path in SOURCES if path.name not in ("config.py", "values.py")
    )
    assert [key for key in DEFAULTS if not re.search(rf"\.{key.split('.')[-1]}\b", code)] == []
    text = code + "".join(
        path.read_text() for path in (ROOT / "README.md", *ROOT.glob("docs/*.md"))
    )
    named = set(
        re.findall(r"(?<![\w.])(?:SOLVER|GAL|TEST|COMPARE|DATASETS|INPUT)(?:\.[A-Z_0-9]+)+\b", text)
    )
    assert {key for key in named if not any(known.startswith(key) for known in DEFAULTS)} == set()


def test_the_readmes_python_examples_run(trained, scenes):
    shutil.copytree(trained("detection"), "output/demo")
    shutil.copy(scenes / "test/00001.png", "scene.png")
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)
    names = {}
    for example in examples:
        exec(example, names)
    assert len(examples) == 2
    assert names["gal"].stats.accepted
    assert names["predictor"].class_names[0] == "zero"


def test_help_does_not_import_torch():
    printed = finish(start("--help", program=("-X", "importtime", "-m", "gal_det")))
    assert "check-data" in printed
    assert not re.search(r"\| +(torch|numpy)$", printed, re.M)


def test_the_wheel_trains_outside_the_checkout():
    finish(start("--wheel", "--no-isolation", "--outdir", ".", ROOT, program=("-m", "build")))
    with zipfile.ZipFile(next(Path().glob("*.whl"))) as wheel:
        wheel.extractall("site")
        assert {"detr/py.typed", "gal_det/py.typed"} < set(wheel.namelist())
    Path("site/gal_det/configs/own.yaml").write_text("_BASE_: regression/diabetes.yaml")
    words = ["train", "--config-file", "own.yaml", "SOLVER.MAX_ITER", 2]  # only that copy has it
    assert "Test results" in finish(start(*words, env=os.environ | {"PYTHONPATH": "site"}))
