"""The plug-in against upstream Detectron2."""

import signal
from pathlib import Path

import pytest
import torch
from engines import ENGINE, PRESENT, needs_detectron2
from support import checkpoint, read_json

from gal_det.config.written import shipped_folder


@pytest.mark.skipif(PRESENT, reason="Detectron2 is installed")
def test_without_detectron2_the_flag_says_how_to_get_it(cli):
    assert "github.com/facebookresearch/detectron2" in cli("train", *ENGINE, status=2)


@needs_detectron2
def test_every_detection_yaml_merges_into_detectron2s_config():
    from gal_det.config.layers import DEFAULTS, flatten
    from gal_det.config.written import load_config
    from gal_det.d2.config import default_config

    for path in (shipped_folder() / "detection").glob("*.yaml"):
        theirs = default_config()
        theirs.merge_from_file(str(path))
        different = {k for k in DEFAULTS if flatten(theirs)[k] != flatten(load_config(path))[k]}
        assert different == {"MODEL.DEVICE"}


@needs_detectron2
def test_a_stock_trainer_trains_with_gal_and_gets_instances(cli, cfg, scenes):
    from detectron2.engine import DefaultTrainer
    from detectron2.structures import Instances

    cfg.merge_from_list(
        ["DATASETS.TEST", (), "GAL.OBJECTIVE", "relative", "SOLVER.WARMUP_ITERS", 2]
    )
    trainer = DefaultTrainer(cfg)
    trainer.train()
    gal = trainer.model.criterion.box_loss
    assert gal.head_movement() > 0
    assert gal._learning_rate(None) == trainer.storage.history("lr").values()[-2][0]
    (output,) = trainer.model.eval()([{"image": torch.zeros(3, 96, 96), "height": 50, "width": 50}])
    assert isinstance(output["instances"], Instances)
    assert 25 < output["instances"].pred_boxes.tensor.max() <= 50
    keys = ["MODEL.WEIGHTS", "out/model_final.pth", "SOLVER.MAX_ITER", 1, "OUTPUT_DIR", "native"]
    assert "Loaded out/model_final.pth\n" in cli(
        "train", "--config-file", "detection/demo.yaml", "--data", scenes, *keys
    )


@needs_detectron2
def test_gal_trainer_takes_registered_data_and_clips_the_whole_model(cfg):
    from gal_det.d2 import GalTrainer

    cfg.merge_from_list(["SOLVER.OPTIMIZER", "sgd", "SOLVER.MAX_ITER", 1, "SOLVER.WARMUP_ITERS", 0])
    cfg.merge_from_list(["SOLVER.BASE_LR", 0.5, "SOLVER.WEIGHT_DECAY", 0.0])
    trainer = GalTrainer(cfg)

    def weights():
        return torch.cat(
            [p.detach().flatten() for n, p in trainer.model.named_parameters() if ".head." not in n]
        )

    before = weights()
    trainer.train()
    assert (weights() - before).norm() == pytest.approx(0.5, rel=1e-3)


@needs_detectron2
def test_gal_trainer_logs_the_ap_that_the_native_scoring_gives(cfg):
    from gal_det.d2 import GalTrainer

    keys = ["SOLVER.MAX_ITER", 60, "SOLVER.WARMUP_ITERS", 5, "SOLVER.IMS_PER_BATCH", 4]
    cfg.merge_from_list(keys)
    trainer = GalTrainer(cfg)
    trainer.train()
    native = trainer.evaluate_natively(trainer.datasets["test"]).results["AP"]
    assert native > 3
    assert trainer.storage.latest()["bbox/AP"][0] == pytest.approx(native, abs=0.1)


@needs_detectron2
def test_both_engines_score_a_checkpoint_alike_whichever_trained_it(cli, scenes):
    words = [
        "--config-file",
        "detection/demo.yaml",
        "DATASETS.TRAIN",
        f"{scenes}#test",
        "DATASETS.TEST",
        scenes,
    ]
    words += ["SOLVER.IMS_PER_BATCH", 4, "SOLVER.WARMUP_ITERS", 5, "SOLVER.MAX_ITER", 80]
    cli("train", *ENGINE, *words, "OUTPUT_DIR", "d2")
    cli(
        "train",
        *words,
        "MODEL.WEIGHTS",
        "d2/model_final.pth",
        "SOLVER.MAX_ITER",
        2,
        "OUTPUT_DIR",
        "native",
    )
    for run, other in (("d2", []), ("native", ENGINE)):
        cli(
            "train",
            "--eval-only",
            *other,
            "MODEL.WEIGHTS",
            f"{run}/model_final.pth",
            "OUTPUT_DIR",
            "scored",
        )
        own = read_json(f"{run}/results.json")["AP"]
        assert own > 10
        assert read_json("scored/results.json")["AP"] == pytest.approx(own, abs=0.1)
    assert "--engine detectron2" in cli("train", "--resume", "OUTPUT_DIR", "d2", status=2)


@needs_detectron2
def test_detectron2s_resnet_is_the_native_one(cli, tasks):
    from detectron2.modeling import build_model

    from gal_det import Predictor
    from gal_det.d2.config import default_config

    keys = [
        "MODEL.BACKBONE.NAME",
        "build_resnet_backbone",
        "MODEL.RESNETS.DEPTH",
        18,
        "MODEL.RESNETS.RES2_OUT_CHANNELS",
        64,
    ]
    cli("train", *ENGINE, *tasks["detection"], *keys, "OUTPUT_DIR", "out")
    native = Predictor("out/model_final.pth").model.backbone
    cfg = default_config()
    cfg.merge_from_list([*keys, "MODEL.DETR.NUM_CLASSES", 1])
    theirs = build_model(cfg).backbone
    theirs.use_native_names()
    theirs.load_state_dict(native.state_dict())
    images = torch.randn(1, 3, 64, 64)
    torch.testing.assert_close(theirs(images), native(images), atol=1e-4, rtol=1e-4)


@needs_detectron2
def test_a_signal_saves_and_two_cpu_ranks_resume(cli, tasks, monkeypatch):
    from gal_det.d2.trainer import GalTrainer

    step = GalTrainer.run_step
    monkeypatch.setattr(GalTrainer, "run_step", lambda self: (step(self), signal.raise_signal(15)))
    words = ["train", *ENGINE, *tasks["detection"], "OUTPUT_DIR", "out"]
    assert "saved after step 1" in cli(*words, status=143)
    cli(*words, "--resume", "--num-gpus", 2)
    assert checkpoint("out")["step"] == 4
    assert "Resuming after step 1" in Path("out/log.txt").read_text()


@needs_detectron2
def test_its_resnet_starts_from_imagenet_weights_and_follows_the_plan(cli, scenes, monkeypatch):
    import torchvision

    network = torchvision.models.resnet18().state_dict()
    monkeypatch.setenv("TORCH_HOME", "hub")
    Path("hub/hub/checkpoints").mkdir(parents=True)
    torch.save(network, "hub/hub/checkpoints/resnet18-f37072fd.pth")
    keys = "MODEL.BACKBONE.NAME build_resnet_backbone MODEL.RESNETS.DEPTH 18 MODEL.WEIGHTS imagenet"
    keys += " MODEL.RESNETS.RES2_OUT_CHANNELS 64 SOLVER.MAX_ITER 1 SOLVER.BASE_LR 0 OUTPUT_DIR out"
    assert "Plan:" in cli("train", *ENGINE, "--data", scenes, *keys.split())
    saved = checkpoint("out")["model"]["backbone.body.layer4.1.conv2.weight"]
    assert torch.equal(saved, network["layer4.1.conv2.weight"])


@needs_detectron2
def test_a_transformers_detector_is_refused(cli, scenes):
    import families

    words = ["--data", scenes, "MODEL.PRETRAINED", families.save(Path("m"), "detr")]
    assert "needs the native engine" in cli("train", *ENGINE, *words, status=2)


@needs_detectron2
def test_the_plan_leaves_out_the_second_look_and_asking_for_it_is_refused(cli, scenes):
    words = ["train", *ENGINE, "--data", scenes, "SOLVER.MAX_ITER", 1, "OUTPUT_DIR", "out"]
    said = cli(*words, "MODEL.SECOND_LOOK.ENABLED", True, status=2)
    assert "The second look needs the native engine" in said
    assert "second look" not in cli(*words)


@needs_detectron2
def test_a_native_run_with_a_second_look_is_scored_without_it(cli, tasks):
    cli("train", *tasks["detection"], "MODEL.SECOND_LOOK.ENABLED", True, "OUTPUT_DIR", "native")
    said = cli(
        "train",
        *ENGINE,
        "--eval-only",
        "MODEL.WEIGHTS",
        "native/model_final.pth",
        "OUTPUT_DIR",
        "d2",
    )
    assert "so the detector runs alone" in said
    alone = read_json("native/results.json")["AP_without_look"]
    assert read_json("d2/results.json")["AP"] == pytest.approx(alone, abs=0.05)
