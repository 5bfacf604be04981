"""A model of the user's own goes through training, resuming, ranks, comparing and predicting."""

import re

import pytest
import torch
from support import ROOT, assert_same_run, checkpoint
from torch import nn

import gal_det
from gal_det import Predictor, UserError

pytestmark = pytest.mark.no_curves


def builders():
    """They are local, so that no other process can import them."""

    class Classifier(nn.Module):
        def __init__(self, classes):
            super().__init__()
            self.body = nn.Sequential(nn.Conv2d(3, 4, 3), nn.ReLU(), nn.Dropout(0.2))
            self.head, self.unused = nn.LazyLinear(classes), nn.Linear(2, 2)

        def forward(self, images):
            return self.head(self.body(images).view(len(images), -1))

    class Detector(nn.Module):
        def __init__(self, classes, more=1):
            super().__init__()
            self.cells = nn.Sequential(nn.Conv2d(3, 4 + classes + more, 8, 8), nn.Dropout(0.1))

        def forward(self, images):
            cells = self.cells(images).flatten(2).mT[:, :12]
            last = {"pred_logits": cells[..., 4:], "pred_boxes": cells[..., :4].sigmoid()}
            return last | {"aux_outputs": [last]}

    return {
        "classification": lambda classes: Classifier(classes),
        "regression": lambda inputs, outputs: nn.Linear(inputs, outputs),
        "detection": lambda classes: Detector(classes),
        "focal": lambda classes: Detector(classes, more=0),
    }


BUILD = builders()


@pytest.fixture
def train(tasks):
    def run(kind, output, keys=(), **options):
        task = kind.replace("focal", "detection")
        own = {"SOLVER.MAX_ITER": 4, "SOLVER.LOG_PERIOD": 1, "SOLVER.IMS_PER_BATCH": 4}
        own |= {"DATASETS.TARGET": "price"} if task == "regression" else {}
        options = {"model": BUILD[kind], "overrides": own | dict(keys)} | options
        return gal_det.train(tasks[task][3], output=output, **options)

    return run


@pytest.mark.parametrize("kind", BUILD)
def test_it_trains_resumes_exactly_and_predicts(train, tasks, scenes, kind):
    run = train(kind, "whole")
    train(kind, "parts", callbacks=lambda event: event.step == 2 and event.stop())
    with pytest.raises(UserError, match="model="):
        train(kind, "parts", resume=True, model=None)
    train(kind, "parts", resume=True)
    assert_same_run("whole", "parts")
    assert "gal/remainder" in run.metrics[0]
    given = tasks[kind][3] if kind == "regression" else scenes / "test/00001.png"
    records = Predictor(run.path, model=BUILD[kind])(given, 0)
    assert records == run.predictor()(given, 0) != []
    with pytest.raises(UserError, match=r"model=lambda classes"):
        Predictor(run.path)


def test_a_classifiers_checkpoint_has_its_own_names_and_it_learns(train):
    run = train("classification", "run", {"SOLVER.MAX_ITER": 100, "SOLVER.BASE_LR": 0.01})
    assert checkpoint("run")["model"].keys() == BUILD["classification"](3).state_dict().keys()
    assert run.results["top1"] > 90
    with pytest.raises(UserError, match="does not fit"):
        Predictor("run", model=lambda classes: nn.Sequential(nn.Flatten(), nn.LazyLinear(classes)))


def test_two_ranks_take_a_lambda_and_weights_that_get_no_gradient(train):
    run = train("classification", "two", num_gpus=2)
    assert run.metrics[-1]["iteration"] == 3


def test_it_is_compared_from_python(tasks):
    keys = {"DATASETS.TARGET": "price", "SOLVER.MAX_ITER": 4}
    data, build = tasks["regression"][3], BUILD["regression"]
    result = gal_det.compare(data, overrides=keys, seeds=2, noise=False, model=build)
    assert [*result["arms"]] == ["baseline", "gal"]
    assert [*checkpoint("output/study/runs/gal/seed_1")["model"]] == [
        "network.weight",
        "network.bias",
    ]


@pytest.mark.parametrize(
    ("kind", "model", "said"),
    [
        ("classification", nn.Linear(2, 2), "must be a function"),
        ("classification", lambda classes: None, "not a NoneType"),
        ("classification", lambda classes: nn.Linear(5, classes), r"fails on an input"),
        (
            "classification",
            lambda classes: nn.Flatten(),
            r"shape \(2, 3\), and it gives \(2, 192\)",
        ),
        ("detection", lambda classes: nn.Flatten(), "pred_logits"),
        ("detection", lambda classes: BUILD["detection"](classes + 5), "gives 16 logits"),
    ],
)
def test_a_wrong_model_is_named(train, kind, model, said):
    with pytest.raises(UserError, match=said):
        train(kind, "run", model=model)


def test_our_own_checkpoint_takes_no_function(trained):
    with pytest.raises(UserError, match="leave out model="):
        Predictor(trained("regression"), model=BUILD["regression"])


def test_the_manuals_example_runs(tasks, scenes, monkeypatch):
    example = re.findall(r"```python\n(.*?)```", (ROOT / "docs/own-models.md").read_text(), re.S)[0]
    example = example.replace('"photos"', f"{tasks['classification'][3]!r}")
    names = {}
    exec(example.replace("photo.jpg", str(scenes / "test/00001.png")), names)
    assert isinstance(names["predictor"].model, names["MyNet"])
    assert torch.tensor(names["run"].results["top1"]) > 90
