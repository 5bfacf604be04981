"""transformers' detectors, against the library itself."""

import copy
import json
import os
import shutil
import sys
from functools import cache
from pathlib import Path

import families
import numpy as np
import pytest
import torch
import transformers as tf
from PIL import Image
from safetensors.torch import load_file, save_file
from sklearn.datasets import load_sample_images
from support import (
    assert_onnx_predicts_the_same,
    assert_same_run,
    checkpoint,
    finish,
    is_among,
    read_json,
    start,
)

from detr import Targets
from gal_det import Predictor
from gal_det.adapters.detection.targets import FullTargets
from gal_det.adapters.protocol import Batch
from gal_det.builders.build import gal_wrapper
from gal_det.checkpoint.fitting import spelled_as
from gal_det.checkpoint.pretrained import library
from gal_det.checkpoint.pretrained.families import FAMILIES
from gal_det.config.written import load_config
from gal_det.engine.ema import MovingAverage
from gal_det.engine.learner import find_gal
from gal_det.pipeline.resizing import Resizing

pytestmark = pytest.mark.no_curves
every_family = pytest.mark.parametrize("kind", FAMILIES)
PHOTOS = [Path(name) for name in load_sample_images().filenames]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hub")
    return cache(lambda kind: families.save(folder / kind, kind))


@pytest.fixture(scope="module")
def ours(saved):
    return cache(lambda kind: Predictor(saved(kind)))


def their_detections(folder, photo):
    model = tf.AutoModelForObjectDetection.from_pretrained(folder).eval()
    processor, image = tf.AutoImageProcessor.from_pretrained(folder), Image.open(photo)
    with torch.no_grad():
        outputs = model(**processor(images=image, return_tensors="pt"))
    (found,) = processor.post_process_object_detection(outputs, 0, [image.size[::-1]])
    best = found["scores"].argsort(descending=True)
    corners = np.clip(found["boxes"][best].numpy(), 0, image.size * 2)
    names = [model.config.id2label[label] for label in found["labels"][best].tolist()]
    rows = zip(names, found["scores"][best].tolist(), corners, strict=True)
    return [(n, s, [*c[:2], *(c[2:] - c[:2])]) for n, s, c in rows if (c[2:] > c[:2]).all()]


def assert_detects_as_theirs(predictor, folder, photo):
    theirs = their_detections(folder, photo)[:10]
    assert len({round(score, 6) for _, score, _ in theirs}) > 3
    found = [(r["category"], r["score"], r["bbox"]) for r in predictor(photo, 0)]
    for name, score, box in theirs:
        assert (name, pytest.approx(score, abs=1e-5), pytest.approx(box, abs=0.02)) in found[:12]


@every_family
def test_detections_are_the_librarys(saved, ours, kind):
    assert_detects_as_theirs(ours(kind), saved(kind), PHOTOS[len(kind) % 2])


def test_sizes_are_the_processors():
    fit = tf.image_transforms.get_size_with_aspect_ratio
    for width, height in np.random.default_rng(0).integers(100, 3000, (500, 2)).tolist():
        assert Resizing.fitted((width, height), 800, 1333) == fit((height, width), 800, 1333)[::-1]


def batch_of(counts):
    torch.manual_seed(1)
    labels = [torch.randint(4, (count,)) for count in counts]
    boxes = [torch.rand(count, 4) * 0.3 + 0.2 for count in counts]
    pixels = torch.randint(256, (len(counts), 3, 96, 128), dtype=torch.uint8)
    return Batch((pixels, None), Targets.pad(labels, boxes), list(counts)), labels, boxes


def a_step(predictor, batch, *keys, counts=None, parts=1):
    """The loss, the gradient of the last layer's boxes, and the criterion."""
    adapter, model = predictor.adapter, predictor.model
    criterion = adapter.build_criterion(gal_wrapper(load_config("detection/demo.yaml", keys), 1))
    if gal := find_gal(criterion):
        gal.bind(torch.optim.SGD(model.parameters(), 1e-3))
    calls, buffers = [], [(b, b.clone()) for b in model.buffers()]
    with model.register_forward_hook(lambda _, __, call: calls.append(call)):
        torch.manual_seed(2)
        losses = adapter.losses(model.train(), criterion, batch, counts or batch.counts, parts)
    boxes, trained = calls[0].args[3], [p for p in model.parameters() if p.requires_grad]
    gradients = torch.autograd.grad(losses["loss"], [boxes, *trained], materialize_grads=True)
    model.eval()
    for buffer, before in buffers:
        buffer.copy_(before)
    return losses["loss"].item(), gradients, gal


@every_family
def test_the_loss_is_the_models_own_and_gal_adjusts_only_matched_boxes(saved, ours, kind):
    predictor, (batch, labels, boxes) = ours(kind), batch_of([3, 0, 2])
    plain, plain_gradients, _ = a_step(predictor, batch, "GAL.ENABLED", "False")
    theirs = tf.AutoModelForObjectDetection.from_pretrained(saved(kind)).train()
    targets = [{"class_labels": k, "boxes": b} for k, b in zip(labels, boxes, strict=True)]
    torch.manual_seed(2)
    wanted = theirs(predictor.adapter.runner.normalise(batch.inputs[0]), labels=targets)
    assert plain == pytest.approx(wanted.loss.item(), rel=1e-6)

    idle, idle_gradients, _ = a_step(predictor, batch, "GAL.ALPHA", "0")
    assert idle == plain
    assert all(map(torch.equal, idle_gradients, plain_gradients))

    loss, gradients, gal = a_step(predictor, batch, "GAL.ALPHA", "0.1", "GAL.POLICY", "always")
    assert loss == plain
    # The library's own box terms show which queries it matched, and what their gradient is.
    terms = wanted.loss_dict["loss_bbox"], wanted.loss_dict["loss_giou"]
    weights = (1, 1) if hasattr(theirs.config, "weight_loss_bbox") else (5, 2)
    (own,) = torch.autograd.grad(terms[0] * weights[0] + terms[1] * weights[1], wanted.pred_boxes)
    change = (gradients[0] - plain_gradients[0]).norm(dim=-1)
    is_inside = ((wanted.pred_boxes > 0) & (wanted.pred_boxes < 1)).all(-1)  # D-FINE clamps
    assert torch.equal(change > 0, own.norm(dim=-1) > 0)
    torch.testing.assert_close(change[is_inside], 0.1 * own.norm(dim=-1)[is_inside])
    assert gal.stats.rows >= 5
    assert gal.stats.remainder.abs() > 0


@every_family
def test_a_batch_without_boxes_trains(ours, kind):
    loss, gradients, _ = a_step(ours(kind), batch_of([0, 0])[0])
    assert loss > 0
    assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.parametrize("kind", ["detr", "deformable_detr", "rf_detr"])
def test_parts_of_a_batch_add_up_to_the_whole(ours, kind):
    (whole, labels, boxes), parts = batch_of([4, 0, 1]), []
    for rows in (slice(0, 1), slice(1, 2), slice(2, 3)):
        targets = Targets.pad(labels[rows], boxes[rows])
        part = Batch((whole.inputs[0][rows], None), targets, targets.counts)
        parts.append(a_step(ours(kind), part, counts=whole.counts, parts=3)[0])
    assert np.mean(parts) == pytest.approx(a_step(ours(kind), whole)[0], rel=1e-5)


def test_heads_are_tied_as_in_the_file_and_averaged_once(saved):
    shutil.copytree(saved("deformable_detr"), "apart")
    weights = load_file("apart/model.safetensors")
    weights["class_embed.1.weight"] = weights["class_embed.0.weight"] + 1
    save_file(weights, "apart/model.safetensors")
    first, second = Predictor("apart").model.network.class_embed
    assert torch.equal(first.weight + 1, second.weight)

    model = Predictor(saved("deformable_detr")).model
    average, (first, second) = MovingAverage(model, 0.5), model.network.class_embed
    assert first.weight is second.weight
    with torch.no_grad():
        first.weight += 1
    average.update(100)
    torch.testing.assert_close(average.model.network.class_embed[0].weight, first.weight - 0.5)


def test_coco_classes_match_under_their_other_spellings():
    assert spelled_as(["airplane", "tv", "cat"], ["aeroplane", "cat"]) == ["aeroplane", "tv", "cat"]
    assert spelled_as(["couch", "sofa"], ["sofa"]) == ["couch", "sofa"]


def test_a_run_from_start_to_export(cli, saved, scenes):
    source = shutil.copytree(saved("rt_detr_v2"), "source")
    words = ["train", "--data", scenes, "MODEL.PRETRAINED", source, "SOLVER.MAX_ITER", 4]
    words += ["SOLVER.CHECKPOINT_PERIOD", 2]
    printed = cli(*words, "OUTPUT_DIR", "a")
    assert "whole images at 128x96" in printed
    assert "reset the classes two, three" in printed
    assert "gal/remainder" in Path("a/metrics.json").read_text()
    groups = checkpoint("a")["training"]["optimizer"]["param_groups"]
    assert sorted({group["initial_lr"] for group in groups}) == pytest.approx([5e-6, 5e-5])

    cli(*words, "SOLVER.BASE_LR", 0, "SOLVER.MAX_ITER", 1, "OUTPUT_DIR", "still")
    start_weights, still = library.read(source).weights, checkpoint("still")["model"]
    for name in ("model.enc_score_head.weight", "model.denoising_class_embed.weight"):
        assert torch.equal(still[f"network.{name}"][:2], start_weights[name][[0, 3]])

    as_published = cli(*words[:5], "--eval-only", "OUTPUT_DIR", "still")
    assert "source on 7 test samples" in as_published
    assert "AP-aeroplane" in read_json("still/results.json")
    cli("predict", source, PHOTOS[0], "--output", "found", "--threshold", 0)
    assert {r["category"] for r in read_json("found/predictions.json")} <= set(families.CLASSES)

    shutil.rmtree(source)
    shutil.copytree("a", "b")
    Path("b/model_final.pth").unlink()
    assert "Resuming after step 2" in cli(*words, "--resume", "OUTPUT_DIR", "b")
    assert_same_run("a", "b")
    again = [*words[:3], "MODEL.WEIGHTS", "a/model_final.pth", "SOLVER.MAX_ITER", 1]
    assert "Loaded a/model_final.pth\n" in cli(*again, "OUTPUT_DIR", "c")

    export = ["export", "a/model_final.pth", "--format", "transformers", "--output", "out"]
    cli(*export)
    assert "holds a model already" in cli(*export, status=2)
    assert read_json("out/config.json")["id2label"]["9"] == "nine"
    assert_detects_as_theirs(Predictor("a/model_final.pth"), "out", PHOTOS[0])


def usually_only(*kinds):
    return pytest.mark.parametrize("kind", FAMILIES if os.getenv("GAL_DET_ALL_FAMILIES") else kinds)


@usually_only("rf_detr")
def test_onnx(cli, saved, kind):
    cli("export", saved(kind), "--output", "model.onnx")
    assert_onnx_predicts_the_same(saved(kind), "model.onnx", PHOTOS[0])


@usually_only()
def test_it_overfits_two_photographs(cli, saved, kind):
    boxes = [("tower", 60, 30, 350, 400), ("flower", 160, 80, 450, 370), ("bud", 0, 300, 150, 427)]
    files = [shutil.copy(photo, ".") for photo in (*PHOTOS, PHOTOS[1])]
    rows = [
        ",".join(map(str, (file, *box[1:], box[0]))) for file, box in zip(files, boxes, strict=True)
    ]
    Path("boxes.csv").write_text("\n".join(["filename,xmin,ymin,xmax,ymax,class", *rows]))
    words = ["--data", "boxes.csv", "DATASETS.TEST", "boxes.csv", "MODEL.PRETRAINED", saved(kind)]
    keys = "INPUT.ZOOM 1,1 INPUT.RANDOM_FLIP none INPUT.COLOR_JITTER 0 INPUT.SATURATION 0"
    keys += " SOLVER.IMS_PER_BATCH 2 SOLVER.BASE_LR 0.002 SOLVER.BACKBONE_MULTIPLIER 1"
    cli("train", *words, *keys.split(), "SOLVER.MAX_ITER", 600, "OUTPUT_DIR", "out")
    assert read_json("out/results.json")["AP"] > 80


@usually_only("detr")
def test_alpha_0_is_the_run_without_gal_in_a_comparison(cli, saved, scenes, kind):
    words = ["--data", scenes, "MODEL.PRETRAINED", saved(kind), "SOLVER.MAX_ITER", 3]
    cli("compare", *words, "GAL.ALPHA", 0, "--seeds", 2, "--jobs", 1, "--output", "out")
    plain, idle = (checkpoint(f"out/runs/{arm}/seed_1")["model"] for arm in ("baseline", "gal"))
    torch.testing.assert_close(plain, idle, rtol=0, atol=0)


def test_two_ranks_with_tiles_that_may_be_empty(saved, scenes):
    words = ["--data", scenes, "MODEL.PRETRAINED", saved("lw_detr"), "SOLVER.MAX_ITER", 3]
    words += ["INPUT.TILE.SIZE", 64, "INPUT.TILE.OVERLAP", 16, "SOLVER.IMS_PER_BATCH", 2]
    assert "Test results" in finish(start("train", *words, "--num-gpus", 2))


def test_a_hub_id_is_found_in_the_cache(cli, saved, monkeypatch):
    repository = Path("hub/models--someone--tiny")
    shutil.copytree(saved("detr"), repository / "snapshots" / ("0" * 40))
    (repository / "refs").mkdir()
    (repository / "refs/main").write_text("0" * 40)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", "hub")
    assert Predictor("someone/tiny").class_names == families.CLASSES
    said = cli("predict", "someone/other", PHOTOS[0], "--output", "out", status=2)
    assert "cannot be had from the Hugging Face hub: it is not in the cache" in said


def _edit(file, **changes):
    Path("m", file).write_text(json.dumps(read_json(Path("m", file)) | changes))


def _drop_a_tensor():
    weights = load_file("m/model.safetensors")
    del weights["model.enc_score_head.weight"]
    save_file(weights, "m/model.safetensors")


@pytest.mark.parametrize(
    ("damage", "keys", "said"),
    [
        (lambda: shutil.rmtree("m"), "", "neither a folder"),
        (lambda: Path("m/config.json").unlink(), "", "no config.json"),
        (lambda: Path("m/preprocessor_config.json").unlink(), "", "no preprocessor_config.json"),
        (lambda: Path("m/model.safetensors").rename("m/pytorch_model.bin"), "", "can run code"),
        (lambda: Path("m/model.safetensors").write_bytes(b"\0" * 99), "", "cannot load"),
        (_drop_a_tensor, "", "model.enc_score_head.weight"),
        (lambda: _edit("config.json", model_type="yolos"), "", "rt_detr, rt_detr_v2, d_fine"),
        (lambda: _edit("config.json", d_model=64), "", "do not fit its config.json"),
        (lambda: _edit("config.json", id2label={"1": "a"}), "", "number the classes from 0"),
        (lambda: _edit("preprocessor_config.json", do_resize=False), "", "set INPUT.FRAME"),
        (lambda: _edit("preprocessor_config.json", rescale_factor="x"), "", "rescale_factor"),
        (int, "INPUT.FRAME 100,100", "multiples of 32"),
        (lambda: _edit("config.json", num_queries=99), "INPUT.FRAME 32,32", "may need larger"),
        (int, "MODEL.BACKBONE.FREEZE_AT 2", "0 (none) or 5 (all)"),
        (int, "MODEL.WEIGHTS imagenet", "has its own weights"),
    ],
)
def test_mistakes_are_named(cli, saved, scenes, damage, keys, said):
    shutil.copytree(saved("rt_detr"), "m")
    damage()
    assert said in cli("train", "--data", scenes, "MODEL.PRETRAINED", "m", *keys.split(), status=2)


def test_older_and_hand_edited_files_are_read(saved):
    shutil.copytree(saved("detr"), "m")
    old = {"feature_extractor_type": "DetrFeatureExtractor", "size": 80, "max_size": 99}
    Path("m/preprocessor_config.json").write_text(json.dumps(old), "utf-8-sig")
    Path("m/config.json").write_text(Path("m/config.json").read_text(), "utf-8-sig")
    assert library.read("m").spec.sides == (80, 99)


def test_no_code_is_run_from_a_folder(saved):
    shutil.copytree(saved("detr"), "m")
    Path("m/own.py").write_text("open('ran', 'w')")
    classes = ("AutoConfig", "AutoModelForObjectDetection", "AutoImageProcessor")
    for file in ("config.json", "preprocessor_config.json"):
        _edit(file, auto_map=dict.fromkeys(classes, "own.Own"))
    assert "auto_map" not in Predictor("m").adapter.detector.spec.as_text()
    assert not Path("ran").exists()


def test_without_transformers_the_message_says_what_to_install(cli, saved, monkeypatch):
    folder = saved("detr")
    monkeypatch.setitem(sys.modules, "transformers", None)
    said = cli("predict", folder, PHOTOS[0], "--output", "out", status=2)
    assert "pip install '.[transformers]'" in said


@pytest.mark.parametrize("backbone", ["timm", "transformers"])
def test_its_plain_detr_loads_into_our_own(cli, saved, backbone):
    resnet = {"model_type": "timm_backbone", "backbone": "resnet18", "out_indices": [4]}
    if backbone == "transformers":
        resnet = {"model_type": "resnet", "layer_type": "basic", "out_indices": [4]}
        resnet |= {"depths": [2] * 4, "hidden_sizes": [64, 128, 256, 512]}
    folder = families.save(Path("theirs"), "detr", backbone_config=resnet)
    Path("own.yaml").write_text(
        "MODEL: {BACKBONE: {NAME: resnet18}, DETR: {HIDDEN_DIM: 32, NHEADS: 2, ENC_LAYERS: 1,"
        " DIM_FEEDFORWARD: 32, DEC_LAYERS: 2, NUM_OBJECT_QUERIES: 12}}\n"
        "INPUT: {MIN_SIZE_TEST: 96, MAX_SIZE_TEST: 130}"
    )
    Image.open(PHOTOS[0]).resize((128, 96)).save("photo.png")
    predictor = Predictor(folder, "own.yaml")
    assert type(predictor.model).__name__ == "DETR"
    assert_detects_as_theirs(predictor, folder, "photo.png")
    words = ["train", "--config-file", "own.yaml", "MODEL.WEIGHTS", saved("d_fine"), "--eval-only"]
    assert "Give it as MODEL.PRETRAINED" in cli(*words, status=2)


@every_family
def test_an_unlabelled_class_is_not_pushed_down(ours, kind):
    adapter, model = ours(kind).adapter, copy.deepcopy(ours(kind).model).train()
    batch, *_ = batch_of([0, 0])
    unlabelled = (torch.arange(len(adapter.class_names)) == 1).expand(2, -1)
    batch = batch._replace(targets=FullTargets(*batch.targets, unlabelled=unlabelled))
    calls = []
    model.register_forward_hook(lambda _, __, call: calls.append(call))
    criterion = adapter.build_criterion(lambda loss, _: loss)
    loss = adapter.losses(model, criterion, batch, batch.counts, 1)["loss"]
    (slopes,) = torch.autograd.grad(loss, calls[0].args[0])
    assert slopes[..., 1].max() <= 0 < slopes[..., 0].sum()


def test_classes_are_added_to_a_published_model(cli, saved, ours, scenes):
    short = ["SOLVER.MAX_ITER", 1, "SOLVER.IMS_PER_BATCH", 2, "TEST.DETECTIONS_PER_IMAGE", 999]
    cli(
        "train",
        "--data",
        scenes,
        "--add-classes",
        "MODEL.PRETRAINED",
        saved("detr"),
        *short,
        "OUTPUT_DIR",
        "r",
    )
    before, after = ours("detr")(PHOTOS[0], 0), Predictor("r")(PHOTOS[0], 0)
    assert all(is_among(record, after) for record in before)
    assert "has no place" in cli(
        "export", "r", "--format", "transformers", "--output", "m", status=2
    )


def test_a_published_softmax_detector_tracks_only_what_it_is_sure_of(ours):
    assert ours("detr").query([], None, track=True).threshold == 0.9
    assert ours("detr").query([], None).threshold == 0.3
    assert ours("detr").query([], 0.5, track=True).threshold == 0.5
    assert ours("rt_detr").query([], None, track=True).threshold == 0.3
