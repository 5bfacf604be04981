"""What a GPU is given: few shapes, whole batches, and few waits."""

import warnings
from pathlib import Path

import pytest
import torch
from gpu_runs import LOOK, MASKS, PLAIN_DETR, train
from support import is_among, load, make_image, read_json, write_json

from detr import DETR, BoxLoss
from detr.crop_encoder import CropEncoder
from gal_det import Predictor
from gal_det.adapters.task import build_adapter
from gal_det.builders.build import build_learner
from gal_det.config.written import load_config
from gal_det.engine.world import World

pytestmark = [pytest.mark.gpu, pytest.mark.no_curves]


@pytest.fixture
def calls(monkeypatch):
    """Gives a function that lists the arguments of a class's calls on CUDA, in training or not."""
    seen = []
    # The look and its per-object heads all encode their crops with `maps`.
    for kind, method in ((DETR, "forward"), (CropEncoder, "maps")):
        original = getattr(kind, method)

        def noting(module, *arguments, kind=kind, original=original, **options):
            if arguments[0].is_cuda:
                seen.append((kind, module.training, arguments))
            return original(module, *arguments, **options)

        monkeypatch.setattr(kind, method, noting)
    return lambda kind, training: [x for *key, x in seen if key == [kind, training]]


@pytest.fixture
def mixed():
    """A set of ten wide images, and two tall ones among them."""
    images, notes = [], []
    for index in range(12):
        make_image(Path(f"mixed/{index}.png"), (60, 75) if index in (1, 6) else (90, 60), index)
        images.append({"id": index, "file_name": f"{index}.png"})
        for box in ([5, 5, 20, 30], [30, 20, 25, 25])[: 1 + index % 2]:
            notes.append({"id": len(notes), "image_id": index, "category_id": 1, "bbox": box})
    content = {"images": images, "annotations": notes, "categories": [{"id": 1, "name": "a"}]}
    labels = write_json(Path("mixed/labels.json"), content)
    return ["DATASETS.TRAIN", labels, "DATASETS.TEST", labels]


def test_training_pads_and_masks_and_scoring_does_not(cli, tasks, mixed, calls, exact):
    words = [*tasks["detection"], *mixed, *PLAIN_DETR.split(), "INPUT.MIN_SIZE_TRAIN", "65,70,75"]
    words += ["SOLVER.MAX_ITER", 2, "SOLVER.BASE_LR", 0, "INPUT.MAX_SIZE_TRAIN", 200]
    words += ["INPUT.MAX_SIZE_TEST", 200, "DATASETS.SET_ASIDE", False]
    train(cli, words, "padded")
    train(cli, [*words, "INPUT.SIZE_DIVISIBILITY", 0], "exact")
    seen = calls(DETR, training=True)
    for (images, padding), (own, own_padding) in zip(seen[:2], seen[2:], strict=True):
        height, width = own.shape[2:]
        assert images.shape != own.shape
        assert all(side % 16 == 0 for side in images.shape[2:])
        assert torch.equal(images[..., :height, :width], own)
        assert not images.masked_select(padding[:, None]).any()
        real = own[:, 0].numel() if own_padding is None else (~own_padding).sum()
        assert (~padding).sum() == real
    scored = {(*images.shape, padding) for images, padding in calls(DETR, training=False)}
    assert scored == {(8, 3, 64, 96, None), (2, 3, 64, 96, None), (2, 3, 80, 64, None)}
    train(cli, words, "cpu", "cpu")
    ours, theirs = (read_json(f"{each}/results.json") for each in ("padded", "cpu"))
    assert ours == pytest.approx(theirs, abs=0.01)


def test_images_of_one_size_are_not_padded(cli, tasks, calls):
    train(cli, [*tasks["detection"], "INPUT.MIN_SIZE_TRAIN", 70, "SOLVER.MAX_ITER", 1], "out")
    ((images, padding),) = calls(DETR, training=True)
    assert (images.shape[2:], padding) == ((70, 70), None)


def test_prediction_has_few_shapes_and_the_cpus_answers(cli, tasks, shapes, calls, exact):
    words = [*tasks["detection"], *MASKS.split(), "DATASETS.TRAIN", shapes, "DATASETS.TEST", shapes]
    words += ["INPUT.FRAME", "64,64", "SOLVER.MAX_ITER", 1, "TEST.SECOND_LOOK.MIN_SCORE", 0]
    train(cli, words, "out", "cpu")
    images = sorted(shapes.rglob("*.png"))[:5]
    Path("bad.png").write_bytes(images[0].read_bytes()[:80])
    answers = {}
    for device in ("cuda", "cpu"):
        failures = []
        found = Predictor("out", device=device).predictions(
            [*images[:2], "bad.png", *images[2:]], 0, on_failure=failures.append
        )
        answers[device] = [each.records for each in found]
        assert len(failures) == 1
    assert [len(x[0]) for x in calls(DETR, training=False)] == [8]
    assert [len(x[0]) for x in calls(CropEncoder, training=False)] == [64] * 3
    for ours, theirs in zip(answers["cuda"], answers["cpu"], strict=True):
        assert len(ours) == len(theirs) > 0
        assert all(is_among(record, ours) for record in theirs[:2])


@pytest.mark.parametrize(("keys", "waits"), [(PLAIN_DETR, 1), (f"{PLAIN_DETR} {LOOK}", 2)])
def test_a_step_waits_only_for_the_matching_and_the_looks_boxes(scenes, keys, waits):
    cfg = load_config("detection/demo.yaml", keys.split())
    data, device = load(scenes).train, torch.device("cuda", 0)
    adapter = build_adapter(cfg, {"class_names": data.class_names, "class_ids": data.class_ids})
    learner = build_learner(cfg, adapter, adapter.build_model(), World(device))
    batch = adapter.dataset(data, training=True).load([0, 1], [0, 1])
    learner.step(0, [batch.to(device)], batch.counts, 1.0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        torch.cuda.set_sync_debug_mode("warn")
        try:
            learner.step(1, [batch.to(device)], batch.counts, 1.0)
        finally:
            torch.cuda.set_sync_debug_mode("default")
    assert sum("called a synchronizing" in str(each.message) for each in caught) == waits


@pytest.mark.parametrize("pairs", [0, 50])
def test_the_box_loss_in_closed_form_is_autograds(pairs):
    predicted, true = torch.rand(2, pairs, 4, device="cuda") * 0.5 + 0.1
    found = []
    for closed_form in (True, False):
        leaf = predicted.clone().requires_grad_()
        loss = BoxLoss(4, 3, closed_form)(leaf, true, 7)
        found.append((loss, *torch.autograd.grad(2 * loss, leaf)))
    torch.testing.assert_close(*found)
