"""Boxes from words, outlines from boxes, and the mark that a model's labels carry."""

from pathlib import Path

import numpy as np
import pytest
import torch
import transformers as hf
from PIL import Image
from support import make_image, read_json, write_json
from torchvision.ops import batched_nms
from worded import save_detector, save_segmenter

from gal_det import Predictor
from gal_det.checkpoint.hub import SAM
from gal_det.checkpoint.pretrained.open_vocabulary import Candidates
from gal_det.cli.arguments import parse
from gal_det.data.images.model_labels import made_by_model
from gal_det.errors import UserError
from gal_det.inference.examples import read_examples
from gal_det.inference.outliner import Outliner
from gal_det.inference.query_tuning import fitted_shift, lesson_of
from gal_det.structures.geometry import ious
from gal_det.structures.objects import Objects
from gal_det.structures.outlines import Cutout

NAMES = ["cat", "trash can"]


@pytest.fixture(scope="module")
def owl(tmp_path_factory):
    return save_detector("OwlViT", tmp_path_factory.mktemp("owl"))


def write_set(folder, boxes=([8, 8, 20, 20], [36, 16, 20, 24]), count=3):
    images, annotations = [], []
    for key in range(count):
        make_image(Path(folder, f"{key}.png"), seed=key)
        images.append({"id": key, "file_name": f"{key}.png", "width": 64, "height": 48})
        for box in boxes:
            about = {"id": len(annotations) + 1, "image_id": key, "category_id": 1}
            annotations.append({**about, "bbox": box})
    categories = [{"id": 1, "name": "cat"}]
    document = {"images": images, "annotations": annotations, "categories": categories}
    write_json(Path(folder, "labels.json"), document)
    return folder


@pytest.mark.parametrize("kind", ["OwlViT", "Owlv2", "GroundingDino"])
def test_the_boxes_are_those_of_transformers(kind):
    folder = save_detector(kind, Path("model"))
    size = {"OwlViT": (64, 64), "Owlv2": (64, 48), "GroundingDino": (96, 64)}[kind]
    image = Image.open(make_image(Path("a.png"), size))
    ours = Predictor(folder, classes=["cat", "bin=trash can"]).objects(image, 0)

    tokenizer = hf.AutoTokenizer.from_pretrained(folder)
    processor = getattr(hf, f"{kind}ImageProcessor").from_pretrained(folder)
    model = hf.AutoModelForZeroShotObjectDetection.from_pretrained(folder)
    text = "cat. trash can." if kind == "GroundingDino" else ["a photo of a cat", "trash can"]
    inputs = {**tokenizer(text, padding=True, return_tensors="pt")}
    with torch.no_grad():
        outputs = model(**inputs, **processor(images=image, return_tensors="pt"))
    if kind == "GroundingDino":  # its tokens are [CLS] cat . trash can . [SEP]
        logits = outputs.logits
        outputs.logits = torch.stack([logits[..., 1], logits[..., 3:5].amax(-1)], -1)
    (theirs,) = processor.post_process_object_detection(outputs, 0, [size[::-1]])
    kept = batched_nms(theirs["boxes"], theirs["scores"], theirs["labels"], 0.5)
    boxes = theirs["boxes"][kept].numpy().clip(0, size * 2)
    is_inside = (boxes[:, 2:] > boxes[:, :2]).all(axis=1)
    assert ours.boxes == pytest.approx(boxes[is_inside], abs=0.05)
    assert ours.scores == pytest.approx(theirs["scores"][kept][is_inside].numpy(), abs=1e-3)
    assert ours.names == [("cat", "bin")[x] for x in theirs["labels"][kept][is_inside]]


@pytest.mark.parametrize(
    ("words", "inputs", "classes"),
    [
        ("M photos --classes a b", ["photos"], ["a", "b"]),
        ("M a --classes b a", ["a"], ["b", "a"]),
        ("M --classes a b --stride 2 photos", ["photos"], ["a", "b"]),
        ("M --classes a,b one two", ["one", "two"], ["a,b"]),
        ("--classes a M one two", ["one", "two"], ["a"]),
    ],
)
def test_classes_are_told_from_inputs(words, inputs, classes):
    args = parse(["predict", *words.split()])
    assert (args.checkpoint, args.inputs, args.classes) == ("M", inputs, classes)


def test_wrong_requests_name_their_cause(owl, trained):
    for message, source, options in (
        ("finds what you name", owl, {}),
        ("name of its own", owl, {"classes": ["cat", "cat=dog"]}),
        ("Shorten it", owl, {"classes": ["red " * 20]}),
        ("none of the classes", owl, {"classes": ["dog"], "examples": write_set("set")}),
        ("classes of its own", trained("detection"), {"classes": ["cat"]}),
        ("need SAM 2", owl, {"classes": ["cat"], "outlines": str(owl)}),
    ):
        with pytest.raises(UserError, match=message):
            Predictor(source, **options)


def test_tuning_learns_what_the_words_miss_and_spares_classes_without_examples():
    examples = read_examples(write_set("set")).with_classes(["cat", "dog"], [1, 2])
    torch.manual_seed(0)
    boxes = torch.tensor([[8.0, 8, 28, 28], [36, 16, 56, 40], *[[0, 40, 8, 48]] * 30])

    def candidates():
        features = torch.randn(len(boxes), 16) * 0.1
        features[:2, 0] += 1
        return Candidates(boxes, torch.full((len(boxes), 2), -4.0), features)

    is_shown = torch.tensor([True, False])
    shift = fitted_shift([lesson_of(examples, i, candidates(), is_shown) for i in range(3)])
    logits = shift.applied(candidates()).logits
    assert logits[:2, 0].min() > 0 > logits[2:, 0].max()
    assert (logits[:, 1] == -4).all()


def test_examples_and_tiles_through_the_command(cli, owl):
    Path("tiles.yaml").write_text("INPUT: {TILE: {SIZE: 32, OVERLAP: 8}}")
    words = "predict", owl, write_set("set"), "--classes", *NAMES, "--threshold", 0
    cli(*words, "--output", "whole")
    said = cli(*words, "--config-file", "tiles.yaml", "--examples", "set", "--output", "tiled")
    assert "Tuned on 6 objects in 3 images" in said
    whole, tiled = (read_json(f"{x}/predictions.json") for x in ("whole", "tiled"))
    assert {record["category"] for record in whole + tiled} <= set(NAMES)
    assert len(tiled) > 2 * len(whole) > 0


@pytest.mark.parametrize("format", ["coco", "yolo", "voc", "labelme", "cvat", "label_studio"])
def test_a_models_labels_stay_marked_in_every_format(cli, owl, format):
    words = "predict", owl, write_set("set"), "--classes", *NAMES, "--threshold", 0.3
    cli(*words, "--labels", format, "--no-draw", "--output", "out")
    assert len(read_examples("out/labels").labels)
    assert made_by_model(read_examples("out/labels")) == ["labels"] * 3
    cli("convert", "out/labels", "--output", "again")
    assert made_by_model(read_examples("again")) == ["labels"] * 3
    assert made_by_model(read_examples("set")) == [None] * 3


def test_a_score_on_them_is_agreement_until_each_image_is_corrected(cli, owl, tasks):
    words = "predict", owl, write_set("set"), "--classes", *NAMES, "--threshold", 0.3
    cli(*words, "--labels", "coco", "--output", "out")
    data = "DATASETS.TRAIN", "out/labels", "DATASETS.TEST", "out/labels", "SOLVER.MAX_ITER", 1
    said = cli("train", *tasks["detection"], *data, "OUTPUT_DIR", "run")
    for text in (said, Path("run/report.html").read_text()):
        assert "Not accuracy: a model made the labels of 3 of these 3 images" in text
    assert read_json("run/results.json")["model_labelled_images"] == 3

    file = "out/labels/annotations/instances_train.json"
    labels = read_json(file)
    labels["annotations"][0]["bbox"][0] += 5
    write_json(file, labels)
    assert "of 2 of these 3" in cli("evaluate", file, "out/predictions.json", "--output", "a")
    Path("out/labels/MODEL_LABELLED").unlink()
    assert "accuracy" not in cli("evaluate", file, "out/predictions.json", "--output", "b")


class Painted:
    """It finds these corners in any box."""

    def __init__(self, left, top, right, bottom):
        self.cutout = Cutout(left, top, np.ones((bottom - top, right - left), bool))

    def cutouts(self, image, boxes):
        return [self.cutout] * len(boxes)


@pytest.mark.parametrize(
    ("outline", "count", "redraws"),
    [((8, 8, 28, 28), 6, True), ((12, 12, 24, 24), 6, False), ((8, 8, 28, 28), 2, False)],
)
def test_boxes_are_redrawn_only_where_examples_show_a_gain(outline, count, redraws):
    examples = read_examples(write_set("set", [[8, 8, 20, 20]], count))
    loose = Objects(np.array([[6.0, 6, 30, 30]]), np.array([0]), np.array([0.9]))
    outliner = Outliner(Painted(*outline)).checked_on(examples, [loose] * count)
    found = outliner.outlined(examples.image(0), loose)
    assert found.boxes[0].tolist() == list(outline if redraws else loose.boxes[0])
    assert found.outlines[0].box.tolist() == list(outline)


def test_outlines_for_predictions_and_for_a_set_of_boxes(cli, owl):
    sam = "--segmenter", save_segmenter(Path("sam"))
    words = "predict", owl, write_set("set"), "--classes", "cat", "--threshold", 0.3
    cli(*words, "--output", "plain")
    cli(*words, *sam, "--labels", "labelme", "--output", "outlined")
    plain, outlined = (read_json(f"{x}/predictions.json") for x in ("plain", "outlined"))
    assert np.allclose(*([x["bbox"] for x in records] for records in (plain, outlined)))
    assert any(record.get("area") for record in outlined)

    cli("convert", "set", *sam, "--output", "masks")
    before, after = read_examples("set"), read_examples("masks")
    assert (before.boxes == after.boxes).all()
    assert after.is_outlined.any()
    assert "outlines" in made_by_model(after)


def test_the_real_models_find_and_outline_a_raccoon(real_data, real_hub):
    owl = "google/owlvit-base-patch32"
    for name in (owl, SAM):
        real_hub(name)
    truth = read_examples(f"{real_data / 'raccoon'}#test")
    predictor = Predictor(owl, classes=[*NAMES, "raccoon"], outlines=True)
    best = predictor.objects(truth.file(0))[0]
    assert best.names == ["raccoon"]
    boxes = np.array([best.boxes[0], best.outlines[0].box])
    assert ious(boxes, truth[0].boxes).max(axis=1).min() > 0.6
