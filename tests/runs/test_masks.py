"""Learning, scoring and predicting masks."""

import contextlib
import io
import random
from pathlib import Path

import drawn
import numpy as np
import pytest
import torch
from cropping import training_crops, use_perfect_detector
from interrupting import interrupt_at
from pycocotools import mask as coco_masks
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval
from support import assert_same_run, checkpoint, evaluate, read_json
from torchvision.transforms import v2

from gal_det import Objects, Predictor
from gal_det.adapters.detection.augment import Augmentation, Scene
from gal_det.adapters.detection.roi_heads.mask import MaskTraining
from gal_det.adapters.detection.roi_heads.proposals import CropShape
from gal_det.adapters.detection.targets import Original
from gal_det.adapters.own_augmentation import with_objects
from gal_det.cli import main
from gal_det.data.images.outlines import Polygons, Runs
from gal_det.errors import UserError
from gal_det.pipeline.tiles import Tiling
from gal_det.structures.geometry import UNIT, Affine
from gal_det.structures.outlines import Cutout

pytestmark = pytest.mark.no_curves
KEYS = """MODEL.MASK_ON True SOLVER.SECOND_LOOK.CROPS 2 TEST.DETECTIONS_PER_IMAGE 4
SOLVER.MAX_ITER 3 SOLVER.IMS_PER_BATCH 2"""


@pytest.fixture(scope="module")
def words(tasks, shapes):
    data = ["DATASETS.TRAIN", str(shapes), "DATASETS.TEST", str(shapes)]
    return ["train", *tasks["detection"], *data, *KEYS.split()]


@pytest.fixture(scope="module")
def run(words, tmp_path_factory):
    folder = tmp_path_factory.mktemp("masks")
    assert main([*words, "OUTPUT_DIR", str(folder)]) == 0
    return folder


def white_object(kind):
    """A scene whose only bright pixels are those of its object."""
    ring = np.array([[60.0, 40], [230, 70], [120, 100], [90, 170]])
    mask = Polygons([ring]).drawn((300, 200))
    outline = Polygons([ring]) if kind == "polygon" else Runs.of_cutout(Cutout(0, 0, mask))
    objects = Objects(outline.box[None], np.zeros(1, int)).with_outlines([outline])
    return Scene(torch.from_numpy(mask).byte().mul(255).expand(3, -1, -1).clone(), objects)


def assert_covers_the_bright_pixels(scene):
    bright = scene.image[0].numpy() > 127
    for mask in scene.objects.masks(scene.size):
        assert (mask != bright).sum() <= 0.07 * bright.sum() + 10


@pytest.mark.parametrize("kind", ["polygon", "runs"])
def test_a_mask_that_is_moved_with_its_image_covers_the_same_pixels(kind):
    usual = {"flip": "both", "transpose": True, "zoom": (0.6, 1.5)}
    ways = [
        Augmentation((150, 260), 500, **usual, crop_sides=(100, 180), crop_resize=(200,)),
        Augmentation((), 0, **usual, frame=(160, 224)),
        Augmentation((), 0, **usual, tiling=Tiling(128, 32)),
    ]
    scenes = [ways[seed % 3].apply(white_object(kind), random.Random(seed)) for seed in range(45)]
    assert sum(len(scene.objects) for scene in scenes) > 35
    for scene in scenes:
        assert_covers_the_bright_pixels(scene)


def test_outlines_follow_the_users_augmentation_unless_it_bends():
    turning = v2.Compose([v2.RandomHorizontalFlip(), v2.RandomRotation(40), v2.RandomCrop(170)])
    for seed in range(8):
        assert_covers_the_bright_pixels(Scene(*with_objects(turning, *white_object("runs"), seed)))
    with pytest.raises(UserError, match="bends"):
        with_objects(v2.RandomPerspective(0.6, p=1), *white_object("runs"), 0)


def test_a_crops_target_is_its_object_and_a_bare_box_teaches_no_mask():
    pixels, objects = white_object("polygon")
    mirroring = Augmentation((), 0, "both", transpose=True)
    for own in (objects, objects.with_outlines([None])):
        original = Original(
            pixels.permute(1, 2, 0), own, Affine.resizing(UNIT, pixels.shape[:0:-1])
        )
        crops = training_crops(original, own[:0], 24, mirroring, [MaskTraining()])
        shares, is_outlined = crops.head_targets["masks"]
        assert (is_outlined.sum() > 5) if own is objects else not is_outlined.any()
        errors = (crops.pixels[:, 0] / 255 - shares).abs().mean(dim=(1, 2))
        assert (errors * is_outlined).max() < 0.015


def test_the_masks_own_crops_have_their_own_size_and_show_objects():
    pixels, objects = white_object("polygon")
    original = Original(pixels.permute(1, 2, 0), objects, Affine.resizing(UNIT, (300, 200)))
    mirroring = Augmentation((), 0, "both", transpose=True)
    crops = training_crops(
        original, objects[:0], 2, mirroring, [MaskTraining()], masks=CropShape(96, 20)
    )
    (own, _), (shares, is_outlined) = crops.head_crops["masks"], crops.head_targets["masks"]
    assert (crops.pixels.shape, own.shape) == ((2, 3, 64, 64), (20, 3, 96, 96))
    assert is_outlined.sum() >= 17
    assert ((own[:, 0] / 255 - shares).abs().mean(dim=(1, 2)) * is_outlined).max() < 0.015


def by_pycocotools(truth, found):
    with contextlib.redirect_stdout(io.StringIO()):
        true = COCO(str(truth))
        scorer = COCOeval(true, true.loadRes(str(found)), "segm")
        scorer.evaluate()
        scorer.accumulate()
        scorer.summarize()
    return [None if x < 0 else pytest.approx(100 * x) for x in scorer.stats]


def mask_figures(results):
    return [x for key, x in read_json(results).items() if key.startswith("mask_")][:12]


@pytest.mark.parametrize("with_boxes", [True, False])
def test_evaluate_scores_masks_as_pycocotools_does(cli, shapes, with_boxes):
    truth, rng, found = read_json(shapes / "labels.json"), np.random.default_rng(0), []
    truth["annotations"][2]["iscrowd"] = 1
    for note in truth["annotations"] * 2:
        mask = drawn.masks(note["image_id"] - 1)[drawn.NAMES[note["category_id"] - 1]]
        rle = drawn.encoded(np.roll(mask, rng.integers(0, 3, 2), (0, 1)))
        record = {key: note[key] for key in ("image_id", "category_id")}
        record |= {"bbox": coco_masks.toBbox(rle).tolist()} if with_boxes else {}
        found.append(record | {"segmentation": rle, "score": rng.random()})
    assert "Masks:" in evaluate(cli, truth, found)
    assert 20 < read_json("out/results.json")["mask_AP"] < 90
    assert mask_figures("out/results.json") == by_pycocotools("truth.json", "found.json")


def test_a_run_scores_its_masks_as_pycocotools_does_and_reports_them(
    cli, words, run, shapes, monkeypatch
):
    assert "labels are on the left and the model" in (run / "report.html").read_text()
    assert checkpoint(run)["model"]["second_look.masks.class_embed.weight"].any()

    def by_colour(crops, _):
        return [(crops.max(axis=1) > 80).astype(float)]

    use_perfect_detector(monkeypatch, mask=by_colour)
    keys = ["MODEL.WEIGHTS", run / "model_final.pth", "TEST.SECOND_LOOK.PASSES", 0]
    cli(*words, "--eval-only", *keys, "TEST.DETECTIONS_PER_IMAGE", 100, "OUTPUT_DIR", "out")
    assert read_json("out/results.json")["mask_AP"] > 90
    theirs = by_pycocotools(shapes / "labels.json", "out/detections.json")
    assert mask_figures("out/results.json") == theirs


def test_it_resumes_exactly(cli, words, run, monkeypatch):
    interrupt_at(monkeypatch, 2)
    cli(*words, "OUTPUT_DIR", "parts", status=143)
    cli(*words, "--resume", "OUTPUT_DIR", "parts")
    assert_same_run("parts", run)


def test_a_network_of_their_own_starts_as_the_trained_look_and_goes_on_from_itself(cli, words, run):
    def train(folder, start, rate):
        keys = ["MODEL.MASK_SIZE", 96, "SOLVER.MAX_ITER", 1, "SOLVER.SECOND_LOOK.LR", rate]
        cli(*words, *keys, "MODEL.WEIGHTS", f"{start}/model_final.pth", "OUTPUT_DIR", folder)
        assert checkpoint(folder)["preprocessing"]["mask_size"] == 96
        return checkpoint(folder)["model"][own]

    look = next(x for x in checkpoint(run)["model"] if x.startswith("second_look.backbone."))
    own = look.replace("second_look.", "second_look.head_networks.masks.")
    first = train("first", run, 0.003)
    assert 0 < (first - checkpoint(run)["model"][look]).abs().max() < 0.01
    assert not first.equal(checkpoint("first")["model"][look])
    assert train("second", "first", 0.0).allclose(first)


def test_the_plan_turns_masks_on_for_outlines_and_asking_without_is_an_error(
    cli, words, tasks, shapes, scenes, trained
):
    assert "100% of the objects have an outline" in cli("check-data", shapes)
    assert "have an outline" not in cli("check-data", shapes, "MODEL.MASK_ON", False)
    assert "have an outline" not in cli("check-data", scenes)
    said = cli("train", *tasks["detection"], "MODEL.MASK_ON", True, status=2)
    assert "MODEL.MASK_ON needs outlines" in said
    assert "needs the second look" in cli(*words, "MODEL.SECOND_LOOK.ENABLED", False, status=2)
    without = ["--eval-only", "MODEL.WEIGHTS", trained("detection") / "model_final.pth"]
    assert "has not learned masks" in cli(*words, *without, status=2)


def test_records_and_prelabels_have_the_masks(cli, run, shapes):
    model, image = run / "model_final.pth", shapes / "0.png"
    masks = Predictor(model).objects(image, threshold=0).masks()
    cli("predict", model, image, "--threshold", 0, "--labels", "coco", "--output", "out")
    records = read_json("out/predictions.json")
    assert (np.array([coco_masks.decode(x["segmentation"]) for x in records]) == masks).all()
    assert [record["area"] for record in records] == masks.sum(axis=(1, 2)).tolist()
    with contextlib.redirect_stdout(io.StringIO()):
        written = COCO("out/labels/annotations/instances_train.json")
    for note, mask in zip(written.anns.values(), masks, strict=True):
        assert (written.annToMask(note) != mask).sum() <= 0.05 * mask.sum()


def test_boxes_from_masks_are_the_ones_around_the_masks(run, shapes):
    Path("own.yaml").write_text("TEST:\n  BOXES_FROM_MASKS: true")
    image = next(shapes.rglob("*.png"))
    found = Predictor(run, "own.yaml").objects(image, 0)
    for box, mask in zip(found.boxes, found.masks(), strict=True):
        rows, columns = np.nonzero(mask)
        if len(rows):
            around = columns.min(), rows.min(), columns.max() + 1, rows.max() + 1
            assert box == pytest.approx(around, abs=1.5)
    assert not np.allclose(found.boxes, Predictor(run).objects(image, 0).boxes)
