"""Replaying the training passes from CUDA graphs."""

import copy
from pathlib import Path

import pytest
import torch
from gpu_runs import EACH_STEP, LOOK, MASKS, PLAIN_DETR, STEADY, losses, recorder, train
from interrupting import interrupt_at
from support import assert_same_run, checkpoint
from torch import nn

from gal_det.engine import graphs
from gal_det.engine.graphs import Graphed

pytestmark = [pytest.mark.gpu, pytest.mark.no_curves]

ON = ["SOLVER.CUDA_GRAPHS", True]
GIVEN_UP = "goes on without SOLVER.CUDA_GRAPHS"
DROPOUT = "MODEL.DETR.DROPOUT 0.1"
EDGES = "MODEL.DETR.EDGES True MODEL.DETR.DISTINCT_IOU 0.6"
BANK = "DATALOADER.VIEWS 1 MODEL.BACKBONE.FREEZE_AT 5 INPUT.FRAME 64,64"


@pytest.fixture(autouse=True)
def replays(monkeypatch):
    """Gives a list with the number of times that each graph has been replayed."""
    counts, record = [], recorder()

    def counting(work, pool):
        replay, number = record(work, pool), len(counts)
        counts.append(0)

        def counted():
            counts[number] += 1
            replay()

        return counted

    monkeypatch.setattr(graphs, "record", counting)
    return counts


def network():
    layers = nn.Conv2d(3, 8, 3), nn.BatchNorm2d(8), nn.Dropout(0.3), nn.Conv2d(8, 2, 1)
    return nn.Sequential(*layers).cuda()


def learned(call, model, sides):
    """Accumulate over images of these sides, and return all that the passes leave behind."""
    torch.manual_seed(1)
    outputs = []
    for side in sides:
        outputs.append(call(torch.randn(2, 3, side, side, device="cuda")))
        outputs[-1].square().mean().backward()
    gradients = [parameter.grad for parameter in model.parameters()]
    return outputs, gradients, model.state_dict(), torch.rand(3, device="cuda")


def assert_learns_as_plain(model, sides):
    """Return why the graphs were given up."""
    plain, failures = copy.deepcopy(model), []
    found = learned(Graphed(model, failures.append), model, sides)
    torch.testing.assert_close(found, learned(plain, plain, sides), rtol=1e-3, atol=1e-4)
    return failures


def test_outputs_gradients_statistics_and_random_numbers_are_the_plain_ones(replays):
    assert assert_learns_as_plain(network(), [20, 12, 20, 21, 20]) == []
    assert replays == [4, 4, 2, 2, 2, 2]  # each pair once more, in its check


def test_a_far_larger_input_begins_a_new_pool(replays):
    assert assert_learns_as_plain(network(), [12, 30, 12, 30]) == []
    assert replays == [2, 2, 3, 3, 2, 2]


@pytest.mark.parametrize("idle", [0, 1], ids=["forward", "backward"])
def test_a_replay_that_does_nothing_is_found_out(monkeypatch, idle):
    record, recorded = graphs.record, []

    def spoiled(work, pool):
        recorded.append(record(work, pool))
        number = len(recorded) - 1
        return recorded[number] if number < 2 + idle else lambda: None

    monkeypatch.setattr(graphs, "record", spoiled)
    failures = assert_learns_as_plain(network(), [20, 20, 12, 20])
    assert failures == ["a replay disagrees with the plain pass"]


def test_a_model_that_waits_for_the_device_is_never_captured(replays):
    model = network()
    model[0].register_forward_hook(lambda _, __, output: output * output.new_tensor([2.0]))
    (failure,) = assert_learns_as_plain(model, [12, 12])
    assert "synchroniz" in failure
    assert replays == []
    assert torch.cuda.get_sync_debug_mode() == 0


def test_too_many_shapes_end_it(monkeypatch):
    monkeypatch.setattr(graphs, "MOST_SHAPES", 2)
    assert assert_learns_as_plain(network(), [9, 8, 9, 7, 9]) == ["the batches have over 2 shapes"]


def test_graphs_that_leave_no_room_give_their_memory_back(limit_memory):
    model, failures = nn.Linear(2048, 2048).cuda(), []  # 16 MB
    rows = torch.ones(4, 2048, device="cuda")
    model(rows).sum().backward()  # cuBLAS takes its workspaces
    wanted = model.weight.grad.cpu()
    model.zero_grad()
    limit_memory(70)
    graphed = Graphed(model, failures.append)
    graphed(rows).sum().backward()
    assert failures == ["the graphs do not fit"]
    torch.testing.assert_close(model.weight.grad.cpu(), wanted)
    assert torch.empty(32 << 20, dtype=torch.uint8, device="cuda").is_cuda


@pytest.mark.parametrize(
    ("task", "keys", "pairs"),
    [
        ("detection", f"{PLAIN_DETR} {DROPOUT} INPUT.MIN_SIZE_TRAIN 50,55", 1),
        ("detection", f"{MASKS} {EDGES} INPUT.FRAME 64,64", 2),
        ("detection", BANK, 1),
        ("classification", "", 1),
        ("regression", "", 1),
    ],
    ids=["plain", "look and masks", "bank", "classification", "regression"],
)
def test_a_run_that_accumulates_is_the_plain_one(cli, tasks, shapes, replays, task, keys, pairs):
    words = [*tasks[task], *EACH_STEP, *STEADY, *keys.split()]
    words += ["SOLVER.ACCUMULATE", 2, "SOLVER.MAX_ITER", 2]
    if "MASK_ON" in keys:
        words += ["DATASETS.TRAIN", shapes, "DATASETS.TEST", shapes, "TEST.MASKS", False]
        words += ["TEST.SECOND_LOOK.PASSES", 0]
    train(cli, words, "plain")
    assert GIVEN_UP not in train(cli, [*words, *ON], "graphs")
    assert replays == [1 + 2 * 2] * 2 * pairs
    assert losses("graphs") == pytest.approx(losses("plain"), rel=1e-3)
    assert_same_run("graphs", "plain", tolerance=1e-4)


def test_16_bits_and_resuming(cli, tasks, half, monkeypatch, replays):
    words = [*tasks["detection"], *EACH_STEP, *STEADY, *half, *f"{LOOK} {DROPOUT}".split()]
    words += ["SOLVER.MAX_ITER", 3, "TEST.SECOND_LOOK.PASSES", 0, "--resume"]
    train(cli, words, "plain")
    interrupt_at(monkeypatch, 1)
    printed = train(cli, [*words, *ON], "graphs", status=143)
    printed += train(cli, [*words, *ON], "graphs")
    assert GIVEN_UP not in printed
    assert sum(replays) - len(replays) == 3 * 4
    assert losses("graphs") == pytest.approx(losses("plain"), rel=2e-2)
    counted = [
        x for name, x in checkpoint("graphs")["training"]["model"].items() if "batches" in name
    ]
    assert {int(x) for x in counted} == {3}


@pytest.mark.parametrize("start", ["coco", "dinov2", "imagenet"])
def test_each_start_of_the_plan_can_be_captured(cli, scenes, random_hub, replays, start):
    words = ["--data", scenes, "PLAN.START", start, "INPUT.FRAME", "64,64", "SOLVER.MAX_ITER", 1]
    words += ["SOLVER.IMS_PER_BATCH", 2, "DATALOADER.NUM_WORKERS", 0, "MODEL.MIX_CLASSES", False]
    words += ["SOLVER.SECOND_LOOK.CROPS", 1, "TEST.SECOND_LOOK.PASSES", 0]
    words += ["MODEL.DETR.ENC_LAYERS", int(start != "dinov2"), "MODEL.DETR.DEC_LAYERS", 1]
    if start == "dinov2":  # the look's usual network is slow on a simulated device
        words += ["MODEL.SECOND_LOOK.NETWORK", "tiny"]
    assert GIVEN_UP not in train(cli, [*words, *ON], "out")
    assert replays == [2] * (2 if start == "coco" else 4)


def test_a_run_says_once_that_it_goes_on_without(cli, tasks, monkeypatch):
    def failing(work, pool):
        raise RuntimeError("planted")

    words = [*tasks["detection"], *EACH_STEP, *STEADY]
    train(cli, words, "plain")
    monkeypatch.setattr(graphs, "record", failing)
    train(cli, [*words, *ON], "graphs")
    assert Path("graphs/log.txt").read_text().count(f"{GIVEN_UP}: planted") == 1
    assert_same_run("graphs", "plain", tolerance=1e-4)
