"""The project as a whole: its layers, its keys, its README and its wheel."""

import ast
import os
import re
import shutil
import sys
import zipfile
from collections import Counter
from pathlib import Path

import families
import write_keys
from fvcore.common.config import CfgNode
from posed import write_arrows
from support import ROOT, finish, start

from gal_det.config.layers import DEFAULTS
from gal_det.migrations import RETIRED_KEYS

# A part may import only from parts of a lower level.
ORDER = """detr gal errors, migrations, ownership, files memory structures, pipeline, data,
reporting, config, checkpoint, recipes evaluation, adapters, engine, inference, export builders
serving, plan, runs, d2, study audit, api, cli, __main__"""
LEVELS = {name: level for level, names in enumerate(ORDER.split(",")) for name in names.split()}
DETECTRON2S_KEYS = (
    *("INPUT.FORMAT", "SOLVER.CLIP_GRADIENTS.CLIP_TYPE", "DATALOADER.FILTER_EMPTY_ANNOTATIONS"),
    *("MODEL.META_ARCHITECTURE", "MODEL.RESNETS", "MODEL.ROI_", "MODEL.RPN", "MODEL.FPN"),
    *("MODEL.RETINANET", "INPUT.MASK_FORMAT", "MODEL.KEYPOINT_ON", "MODEL.DETR.NUM_CLASSES"),
)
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
    assert not any("fvcore" in found[name] for name in ("detr", "gal", "data", "recipes", "engine"))
    importers = [
        p.name for p in SOURCES if re.search(r"(import|from) transformers\b[ .\n]", p.read_text())
    ]
    assert importers == ["library.py"]
    assert "torch" not in found["data"]
    assert found["structures"] - sys.stdlib_module_names == {"numpy", "PIL", "structures"}
    assert found["pipeline"] - sys.stdlib_module_names == {"numpy", "PIL", "structures", "pipeline"}


def imports():
    """Each file of ours, with the module and the name that it imports."""
    for path in (*SOURCES, *(ROOT / "tools").rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith(("gal_det", "detr")):
                yield from ((path, node.module, alias.name) for alias in node.names)


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_no_module_uses_anothers_private_name():
    used = []
    for path, module, name in imports():
        parts = [*module.split("."), name, *re.findall(rf"\b{name}\.(\w+)", path.read_text())]
        used += [f"{path.name}: {module}.{name} {part}" for part in parts if is_private(part)]
    assert used == []


def test_a_class_name_has_one_meaning():
    texts = (path.read_text() for path in SOURCES)
    names = Counter(name for text in texts for name in re.findall(r"(?m)^class ([A-Z]\w+)", text))
    assert {name for name, count in names.items() if count > 1} == {"GAL"}  # and its config keys


def test_every_config_key_is_read(cli, tasks, trained, scenes, monkeypatch):
    """By the runs below, as an attribute of its own group."""
    read, get = set(), CfgNode.__getattr__
    groups = {}
    for key in DEFAULTS:
        parts = key.split(".")
        for depth, name in enumerate(parts):
            groups.setdefault(".".join(["", *parts[:depth]]), set()).add(name)
    group_with = {frozenset(names): group for group, names in groups.items()}
    assert len(group_with) == len(groups)

    def noting(node, name):
        read.add(f"{group_with.get(frozenset(node))}.{name}"[1:])
        return get(node, name)

    monkeypatch.setattr(CfgNode, "__getattr__", noting)
    more = "SOLVER.LOOKAHEAD.ENABLED True INPUT.CROP.ENABLED True INPUT.TILE.SIZE 128"
    cli("train", *tasks["detection"], *more.split(), "SOLVER.AMP.ENABLED", True)
    banked = "MODEL.BACKBONE.FREEZE_AT 1 DATALOADER.VIEWS 2"
    cli("train", *tasks["classification"], *banked.split())
    epochs = "SOLVER.MAX_ITER 0 SOLVER.EPOCHS 0.1 SOLVER.WARMUP_ITERS 0 --seeds 2 --jobs 1"
    cli("compare", *tasks["regression"], *epochs.split(), "--output", "study")
    Path("m").mkdir()
    cli("check-data", scenes, "MODEL.PRETRAINED", families.save(Path("m"), "detr"))
    start = ["MODEL.WEIGHTS", trained("detection") / "model_final.pth", "SOLVER.MAX_ITER", 1]
    heads = ["DATASETS.TRAIN", write_arrows(Path("set")), "DATASETS.TEST", "set"]
    for head in ("MASK", "KEYPOINT", "ROTATED"):
        heads += [f"MODEL.{head}_ON", True, f"MODEL.{head}_SIZE", 64]
    few = "TEST.DETECTIONS_PER_IMAGE", 2
    cli("train", *tasks["detection"], *start, *heads, *few, "OUTPUT_DIR", "tuned")
    assert DEFAULTS.keys() - read == set()


def test_every_key_in_the_docs_and_the_messages_exists():
    paths = (*SOURCES, ROOT / "README.md", *ROOT.glob("docs/*.md"))
    text = "".join(path.read_text() for path in paths)
    groups = "|".join({key.partition(".")[0] for key in DEFAULTS if "." in key})
    named = set(re.findall(rf"(?<![\w.])(?:{groups})(?:\.[A-Z_0-9]+)+\b", text))
    named = {key for key in named if not key.startswith((*DETECTRON2S_KEYS, *RETIRED_KEYS))}
    assert {key for key in named if not any(known.startswith(key) for known in DEFAULTS)} == set()


def test_the_page_of_keys_is_current():
    assert write_keys.PAGE.read_text() == write_keys.page(), "Run tools/write_keys.py"
    assert all(f"| `{key}` |" in write_keys.page() for key in DEFAULTS)


def test_no_test_imports_another():
    for path in (ROOT / "tests").rglob("*.py"):
        assert not re.search(r"(?m)^\s*(from|import) test_", path.read_text()), path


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
