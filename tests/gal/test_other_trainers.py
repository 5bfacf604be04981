"""The manual's recipes for other trainers and loggers, and a head that no optimizer holds."""

import copy
import re
from pathlib import Path

import pytest
import torch
from support import ROOT
from torch.optim import optimizer as optimizers

from gal_det import GAL

_, LIGHTNING, TRAINER, WANDB, MLFLOW = re.findall(
    r"```python\n(.*?)```", (ROOT / "docs/own-models.md").read_text(), re.S
)


def ran(recipe):
    with pytest.MonkeyPatch.context() as patch:
        if "transformers" in recipe:  # it takes the folder datasets/ of Detectron2 for the library
            patch.setattr("transformers.trainer.is_datasets_available", lambda: False)
        exec(recipe, names := {"__name__": "recipe"})
    return names


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("recipe", [LIGHTNING, TRAINER], ids=["lightning", "trainer"])
def test_the_head_is_trained(recipe):
    names = ran(recipe)
    (optimizer,) = getattr(names["trainer"], "optimizers", None) or [names["trainer"].optimizer]
    for weight in names["model"].gal.parameters():
        assert optimizer.state[weight]["exp_avg"].any()


@pytest.mark.filterwarnings("ignore")
def test_a_head_that_trainer_does_not_know_raises():
    outside = TRAINER.replace("self.model.gal", "gal").replace("model.gal =", "gal =")
    with pytest.raises(RuntimeError, match="No optimizer holds GAL's head"):
        ran(outside)


def steps(gal, model, *each):
    for _ in range(4):
        gal(model(torch.randn(8, 5)), torch.randint(3, (8,)), lr=0.1).backward()
        for optimizer in each:
            optimizer.step()
            optimizer.zero_grad()


def test_another_optimizer_or_a_frozen_head_is_fine_and_no_hook_stays():
    model = torch.nn.Linear(5, 3)
    gal = GAL(torch.nn.CrossEntropyLoss(), dim=3)
    own = torch.optim.SGD(model.parameters(), 0.1)
    hooks = len(optimizers._global_optimizer_post_hooks)
    frozen, forgotten = copy.deepcopy(gal).requires_grad_(False), copy.deepcopy(gal)
    steps(gal, model, own, torch.optim.SGD(gal.parameters(), 0.0))
    steps(frozen, model, own)
    assert len(optimizers._global_optimizer_post_hooks) <= hooks
    with pytest.raises(RuntimeError, match=r"gal\.parameters\(\)"):
        steps(forgotten.bind(own), model, own)


def on_a_table(recipe, tasks):
    keys = {"DATASETS.TARGET": "price", "SOLVER.MAX_ITER": 3}
    return recipe.replace('"photos"', f"{tasks['regression'][3]!r}, overrides={keys}")


def test_wandb_gets_the_metrics(tasks, monkeypatch):
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    for name in ("WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR"):
        monkeypatch.setenv(name, str(Path.cwd()))
    ran(on_a_table(WANDB, tasks))
    (stored,) = Path("wandb").glob("offline-run-*/*.wandb")
    assert b"test/MSE" in stored.read_bytes()


@pytest.mark.filterwarnings("ignore")
def test_mlflow_gets_the_metrics(tasks, monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    names = ran(on_a_table(MLFLOW, tasks))
    assert "test/MSE" in names["mlflow"].get_run(names["logged"].info.run_id).data.metrics
