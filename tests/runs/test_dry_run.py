"""`--dry-run`, and what a study needs and keeps."""

import re
import shutil
from pathlib import Path

import pytest
import torch
from huggingface_hub import constants
from support import checkpoint, load, read_json

from gal_det import Predictor, UserError
from gal_det.checkpoint.imagenet import imagenet_weights
from gal_det.config.written import load_config
from gal_det.engine.progress import TrainSchedule
from gal_det.engine.solver import LRSchedule
from gal_det.plan.profiler import Speeds
from gal_det.plan.time_budget import filling_seconds
from gal_det.study.arms import build_arms

pytestmark = pytest.mark.no_curves


@pytest.fixture(autouse=True)
def _brief(monkeypatch):
    monkeypatch.setattr("gal_det.runs.dry_run.TIMED_SECONDS", 0.1)


def test_it_tells_the_disk_that_the_run_then_takes_and_writes_nothing(cli, tasks):
    words = ["train", *tasks["detection"], "SOLVER.CHECKPOINT_PERIOD", 1, "OUTPUT_DIR", "run"]
    said = cli(*words, "--dry-run")
    assert not [*Path().iterdir()]
    assert 0 < float(re.search(r"GAL's share of a step +([\d.]+)%", said)[1]) < 100
    assert "for 4 steps" in said
    cli(*words)
    files = [*Path("run").glob("*.pth")]
    megabytes, count = re.search(r"Disk +([\d.]+) MB, for (\d+) checkpoints", said).groups()
    assert int(count) == len(files) == 5
    assert float(megabytes) == pytest.approx(sum(x.stat().st_size for x in files) / 1e6, rel=0.1)
    assert "does not exist" in cli(*words, "--dry-run", "--data", "gone", status=2)
    assert "new run" in cli(*words, "--dry-run", "--resume", status=2)


@pytest.mark.parametrize(
    ("steps", "capacity", "views"), [(1000, 900, 600), (10, 900, 40), (1000, 150, 300 + 2000)]
)
def test_a_cache_computes_each_view_that_it_keeps_once(steps, capacity, views):
    cfg = load_config("detection/demo.yaml", ["DATALOADER.VIEWS", "3", "DATALOADER.BANKS", "2"])
    schedule = TrainSchedule(LRSchedule(steps), batch=4, seed=0)
    assert filling_seconds(cfg, 100, Speeds(0, 1.0, 0, capacity, 1), schedule, 1) == views


def test_one_seed_without_noise_gives_figures_and_keeps_only_final_weights(cli, tasks):
    words = ["compare", *tasks["regression"], "--seeds", 1, "--no-noise", "--jobs", 1]
    words += ["SOLVER.CHECKPOINT_PERIOD", 1, "--output", "study"]
    assert "The 2 runs take" in cli(*words, "--dry-run")
    assert not Path("study").exists()
    assert "no verdict from one seed. MSE changed by" in cli(*words)
    arms = read_json("study/compare.json")["arms"]
    assert arms["gal"]["difference"] == arms["gal"]["values"][0] - arms["baseline"]["values"][0]
    assert [x.name for x in Path("study").rglob("*.pth")] == ["model_final.pth"] * 2
    assert "training" not in checkpoint("study/runs/gal/seed_0")
    assert Predictor("study/runs/gal/seed_0")(tasks["regression"][3])
    assert "2 of 2 runs are done" in cli(*words)


def test_the_papers_coco_study_has_its_four_runs():
    cfg = load_config("studies/paper_coco.yaml")
    assert cfg.COMPARE.SEEDS * len(build_arms(cfg)) == 4


def test_offline_names_the_file_and_its_place(monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setenv("TORCH_HOME", "home")
    monkeypatch.setattr(torch.hub, "download_url_to_file", pytest.fail)
    place = r"home/hub/checkpoints/resnet18-\w+\.pth"
    with pytest.raises(
        UserError, match=rf"download https://\S+ elsewhere and put it at {place}"
    ) as e:
        imagenet_weights("resnet18")
    file = Path(re.search(place, str(e.value))[0])
    file.parent.mkdir(parents=True)
    torch.save({"x": torch.ones(1)}, file)
    assert imagenet_weights("resnet18") == {"x": 1}


def test_cocos_own_layout_is_read_whatever_lies_beside_it(scenes):
    for ours, theirs in (("train", "train2017"), ("test", "val2017")):
        shutil.copytree(scenes / ours, f"coco/{theirs}")
        for place in (f"annotations/instances_{theirs}", f"old/instances_{theirs}_100"):
            Path("coco", place).parent.mkdir(exist_ok=True)
            shutil.copy(scenes / f"annotations/{ours}.json", f"coco/{place}.json")
    shutil.copy(scenes / "annotations/test.json", "coco/annotations/instances_train2014.json")
    splits = load("coco")
    assert (len(splits.train), len(splits.test)) == (24, 7)
