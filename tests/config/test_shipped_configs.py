import shutil
from pathlib import Path

import pytest
from support import houses, make_cifar, make_folders, read_json

from gal_det.config.written import load_config, shipped_folder
from gal_det.study.arms import build_arms

pytestmark = pytest.mark.no_curves

CONFIGS = sorted(
    p.relative_to(shipped_folder()).as_posix() for p in shipped_folder().rglob("*.yaml")
)
SMALL = """SOLVER.MAX_ITER 2 SOLVER.IMS_PER_BATCH 2 DATALOADER.NUM_WORKERS 0 INPUT.SIZE 64
    INPUT.MIN_SIZE_TRAIN 64 INPUT.MIN_SIZE_TEST 64 OUTPUT_DIR out"""
SHALLOW = ["MODEL.DETR.ENC_LAYERS", 1, "MODEL.DETR.DEC_LAYERS", 2]
AT_FULL_DEPTH = "detection/detr_r50.yaml"


@pytest.mark.parametrize("name", CONFIGS)
def test_trains_two_steps_and_evaluates_on_its_own_format(cli, scenes, tasks, monkeypatch, name):
    cfg, data = load_config(name), []
    monkeypatch.setenv("DETECTRON2_DATASETS", ".")
    match cfg.DATASETS.TRAIN:
        case ("coco_2017_train",):
            Path("coco/annotations").mkdir(parents=True)
            for ours, theirs in (("train", "train2017"), ("test", "val2017")):
                Path("coco", theirs).symlink_to(scenes / ours)
                shutil.copy(
                    scenes / f"annotations/{ours}.json", f"coco/annotations/instances_{theirs}.json"
                )
        case ("cifar10",):
            make_cifar(Path("cifar-10-batches-py"), 10)
        case ("cifar100",):
            make_cifar(Path("cifar-100-python"), 100)
        case ("imagenet",):
            make_folders(Path("imagenet"))
        case ("boston",) | ("california",):
            file = {"boston": "BostonHousing.csv", "california": "california_housing.csv"}
            houses().rename(columns={"price": cfg.DATASETS.TARGET[0]}).to_csv(
                file[cfg.DATASETS.TRAIN[0]]
            )
        case () | ("digit_scenes",):
            data = [*tasks[cfg.TASK][2:4], "DATASETS.TARGET", "price"]
    depth = SHALLOW if cfg.MODEL.DETR.DEC_LAYERS > 2 and name != AT_FULL_DEPTH else []
    cli("train", "--config-file", name, *data, *depth, "MODEL.WEIGHTS", "", *SMALL.split())
    assert read_json("out/results.json").keys() & {"AP", "top1", "MSE"}
    assert len(build_arms(cfg)) >= 2 + cfg.COMPARE.NOISE
    shutil.rmtree("out")  # hundreds of megabytes


@pytest.mark.parametrize(
    ("name", "alpha", "beta", "hidden", "optimizer"),
    [
        ("detection/detr_r50", 0.01, 1, (64, 16), "adamw"),
        ("detection/detr_r101", 0.01, 1, (64, 16), "adamw"),
        ("classification/cifar10_sgd", 0.001, 1, (100, 32, 16), "sgd"),
        ("classification/cifar10_lookahead", 0.01, 1, (100, 32, 16), "sgd"),
        ("classification/cifar10_adabound", 0.01, 10, (100, 32, 16), "adabound"),
        ("classification/cifar100_sgd", 0.01, 1, (256, 64, 32), "sgd"),
        ("classification/cifar100_lookahead", 0.001, 5, (256, 64, 32), "sgd"),
        ("classification/cifar100_adabound", 0.01, 10, (256, 64, 32), "adabound"),
        ("classification/imagenet_resnet50", 0.001, 0.001, (512, 128), "rmsprop"),
        ("classification/imagenet_efficientnet_b2", 0.001, 0.001, (512, 256), "rmsprop"),
        ("regression/boston", 0.001, 0.001, (16, 4), "adam"),
        ("regression/diabetes", 0.001, 0.001, (128, 4), "adam"),
        ("regression/california", 0.001, 0.001, (128, 2), "adam"),
    ],
)
def test_has_the_papers_settings(name, alpha, beta, hidden, optimizer):
    cfg = load_config(f"{name}.yaml")
    found = cfg.GAL.ENABLED, cfg.GAL.ALPHA, cfg.GAL.BETA, cfg.GAL.HIDDEN, cfg.SOLVER.OPTIMIZER
    assert found == (True, alpha, beta, hidden, optimizer)
    assert cfg.SOLVER.LOOKAHEAD.ENABLED is ("lookahead" in name)


@pytest.mark.parametrize(
    ("study", "arm", "config"),
    [
        *(
            (f"paper_cifar{n}", f"{name} gal", f"classification/cifar{n}_{name}")
            for n in (10, 100)
            for name in ("lookahead", "adabound")
        ),
        ("paper_imagenet", "b2 gal", "classification/imagenet_efficientnet_b2"),
        ("paper_coco", "r101 gal", "detection/detr_r101"),
    ],
)
def test_a_full_size_studys_arm_is_the_papers_config(study, arm, config):
    cfg = load_config(f"studies/{study}.yaml")
    arms = {each.name: each for each in build_arms(cfg)}
    own, wanted = arms[arm].config(cfg), load_config(f"{config}.yaml")
    assert {key for key in own if own[key] != wanted[key]} == {"OUTPUT_DIR", "COMPARE"}
    baseline = arms[arms[arm].against]
    assert baseline.against is None
    assert baseline.config(cfg).SOLVER == own.SOLVER
    assert not baseline.config(cfg).GAL.ENABLED
