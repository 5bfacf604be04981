"""Programs written against earlier releases."""

import importlib.util
import inspect
import multiprocessing
import pickle
import shutil
from concurrent.futures import ProcessPoolExecutor
from functools import reduce
from importlib import import_module
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from support import FIXTURES, ROOT, assert_same_run, checkpoint, finish, load, start

from gal_det import Predictor

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
HAS_DETECTRON2 = importlib.util.find_spec("detectron2") is not None


def accepts(function, released):
    """`released` is as in the lists: `a,b=,*,c=`, where `=` marks a default."""
    now = inspect.signature(function).parameters
    words, order = released.split(",") if released else [], list(now)
    positional = words[: words.index("*")] if "*" in words else words
    names = [word.strip("*=") for word in words if word != "*"]
    is_optional = {n: p.default is not p.empty or "VAR" in p.kind.name for n, p in now.items()}
    return (
        order[: len(positional)] == names[: len(positional)]
        and all(now[n].kind.name != "KEYWORD_ONLY" for n in names[: len(positional)] if n in words)
        and set(names) <= set(now)
        and all(is_optional[word[:-1]] for word in words if word.endswith("="))
        and all(is_optional[name] for name in now if name not in names)
    )


def test_the_signature_check_sees_each_kind_of_break():
    assert accepts(lambda a, b=1, c=2, *, d=3: 0, "a,b=,*,d=")
    for broken in (lambda b, a=1: 0, lambda a, b: 0, lambda a, c=1: 0, lambda a, b=1, *, c: 0):
        assert not accepts(broken, "a,b=")
    assert not accepts(lambda a, *, b: 0, "a,b")


@pytest.mark.parametrize("release", ["d85aa64", "720fdd4", "3d4f93d"])
def test_every_released_name_keeps_its_path_and_signature(release):
    broken = []
    for line in (FIXTURES / f"names/{release}.txt").open():
        module, *names = line.split()
        if module.startswith("gal_det.d2") and not HAS_DETECTRON2:
            continue
        for name, is_called, signature in (name.partition("(") for name in names or ["__name__"]):
            found = reduce(lambda x, n: getattr(x, n, None), name.split("."), import_module(module))
            if found is None or (is_called and not accepts(found, signature[:-1])):
                broken.append(f"{module}.{name}")
    assert broken == []


def test_old_names_warn_at_the_line_that_uses_them_and_import_stays_light():
    Path("old.py").write_text(
        "import sys, gal_det\n"
        "assert not {'torch', 'numpy', 'yaml'} & sys.modules.keys()\n"
        "from gal_det.pages import Table\n"
        "from gal_det.data.images import read_image\n"
        "from gal_det.data.text import *\n"
        "assert Table is sys.modules['gal_det.reporting.pages'].PageTable and read_json\n"
    )
    printed = finish(start(program=("old.py",)))
    assert "old.py:3: DeprecationWarning: gal_det.pages is now gal_det.reporting.pages." in printed
    assert "old.py:4: DeprecationWarning: gal_det.data.images.read_image is now" in printed


def test_an_old_pickle_loads_in_a_spawned_process():
    old = b"cgal_det.engine.trainer\nPlan\n(cgal_det.data.splits\nSources\n((ltRI4\nI7\ntR."
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        timetable = pool.submit(pickle.loads, old).result()
    assert (type(timetable).__name__, timetable.batch, timetable.seed) == ("Timetable", 4, 7)


def test_a_run_put_together_from_the_old_steps_is_the_commands(tasks, trained, cli):
    from gal_det.engine.trainer import Trainer
    from gal_det.runs.settings import settings
    from gal_det.runs.train import checkpoint_header

    from gal_det.engine.folder import RunFolder
    from gal_det.engine.world import World
    from gal_det.runs import models, planning, recipe
    from gal_det.runs import tasks as building

    source, data = str(trained("detection") / "model_final.pth"), tasks["detection"][3]
    keys = ["SOLVER.MAX_ITER", "2", "MODEL.WEIGHTS", source]
    cli("train", "--data", data, *keys, "OUTPUT_DIR", "new")
    cfg, world = settings(None, data, keys), World(torch.device("cpu"))
    cfg.OUTPUT_DIR = "old"
    models.follow_weights(cfg)
    run = planning.settle(cfg, building.read_splits(cfg), world, 0.0)
    torch.manual_seed(cfg.SEED)
    model = run.adapter.build_model()
    models.load_start(source, run.adapter, model)
    learner, samples = recipe.build_learner(cfg, run.adapter, model, world), len(run.train.data)
    Path("old").mkdir()
    rest = *run[1:], RunFolder(Path("old")), checkpoint_header(cfg, run.adapter, samples)
    Trainer(learner, recipe.build_plan(cfg, samples, 1), *rest).run()
    assert_same_run("old", "new")
    content = models.read_checkpoint("old/model_final.pth")
    assert content["training"].keys() == checkpoint("new")["training"].keys()
    _, restored = models.trained_model(cfg, content, "old", world.device)
    torch.testing.assert_close(restored.state_dict(), checkpoint("new")["model"])


def test_the_old_detection_class_predicts_as_todays_adapter(trained, scenes):
    from dataclasses import fields

    from gal_det.adapters.detection.adapter import Detection

    predictor, image = (
        Predictor(trained("detection") / "model_final.pth"),
        scenes / "test/00001.png",
    )
    assert isinstance(predictor.adapter, Detection)
    old = Detection(**{f.name: getattr(predictor.adapter, f.name) for f in fields(Detection)})
    model = old.build_model().eval()
    model.load_state_dict(predictor.model.state_dict())
    before = predictor(image, 0)
    assert old.predict(model, [image], 0, None) == before != []
    old.frame = predictor.adapter.frame = (64, 32)
    assert old.predict(model, [image], 0, None) == predictor(image, 0) != before


def test_patching_an_old_name_patches_the_new_one_and_is_undone():
    from gal_det.engine import loop

    real = loop.draw_curves
    with mock.patch("gal_det.engine.trainer.draw_curves") as patched:
        assert loop.draw_curves is patched
    assert loop.draw_curves is real


def test_the_package_and_its_old_names_import_from_a_zip():
    shutil.make_archive("packed", "zip", ROOT, "gal_det")
    Path("old.py").write_text(
        "import sys; sys.path.insert(0, 'packed.zip')\n"
        "from gal_det.data.images import boxes, read_image\n"
        "print(boxes.__file__, boxes.BoxSet.objects.__name__, read_image.__module__)\n"
    )
    printed = finish(start(program=("old.py",)))
    assert "packed.zip/gal_det/data/images/boxes.py objects gal_det.data.images.files" in printed


def test_the_old_forms_of_objects_give_what_todays_do(trained, scenes):
    from gal_det.adapters.detection.found import Found
    from gal_det.adapters.records import Query

    from gal_det.adapters.detection.threshold import best_threshold

    predictor = Predictor(trained("detection") / "model_final.pth")
    adapter, image = predictor.adapter, scenes / "test/00001.png"
    feed, told = adapter.feed(load(scenes).test), []
    query = Query([image], 0.0, on_found=lambda source, found: told.append(found))
    (answer,) = adapter.predicting(predictor.model)(query)
    assert (
        answer.records == predictor(image, 0) == next(predictor.answer(image, 0, None, 1)).records
    )
    assert told[0].pixels((96, 96))[0].tolist() == pytest.approx(answer.records[0]["bbox"])
    (inferred,) = adapter.infer(predictor.model, feed.load([0], None))
    assert inferred.best(3).corners == pytest.approx(told[0].corners[:3])

    truth = map(feed.data.objects, range(len(feed.data)))
    perfect = [Found(np.full(len(k), 0.8), k, corners / 96) for corners, k in truth]
    assert adapter.score(feed, perfect).results["AP"] == pytest.approx(100)
    assert best_threshold(feed.data, perfect) == pytest.approx(0.4)
    torch.testing.assert_close(feed.sample(0, None)[2], feed.load([0], None).targets.boxes[0])


def test_the_old_train_function_is_the_commands(tasks, trained):
    from gal_det.runs.reuse import Reuse
    from gal_det.runs.train import train

    from gal_det.config.written import load_config
    from gal_det.engine.world import World

    cfg = load_config(trained("regression") / "config.yaml", ["OUTPUT_DIR", "old"])
    train(cfg, World(torch.device("cpu")), report=False, series=Reuse())
    assert_same_run("old", trained("regression"))
