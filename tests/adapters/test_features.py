"""`DATALOADER.CACHE_FEATURES` against the same run without it."""

from pathlib import Path

import pytest
import torch
from support import assert_same_run

from detr.freezing import Freezing, freeze
from detr.frozen_part import cut
from gal_det.adapters.classification.models import build_classifier
from gal_det.engine.folder import read_metrics

pytestmark = pytest.mark.no_curves

STILL = "INPUT.RANDOM_FLIP none INPUT.SHIFT 0 INPUT.ZOOM 1,1 INPUT.SPLICE 0 INPUT.COLOR_JITTER 0"
STILL += " SOLVER.OPTIMIZER sgd SOLVER.EMA_DECAY 0.9"
CACHED = ["DATALOADER.CACHE_FEATURES", True]


@pytest.mark.parametrize(
    ("task", "keys"),
    [
        ("classification", "MODEL.BACKBONE.FREEZE_AT 5 MODEL.CLASSIFIER.DROPOUT 0.3"),
        ("classification", "MODEL.BACKBONE.FREEZE_AT 1 MODEL.CLASSIFIER.WIDTHS 4,8,8"),
        ("detection", "MODEL.BACKBONE.FREEZE_AT 5 INPUT.FRAME 96,64"),
    ],
)
def test_the_run_is_the_same(cli, tasks, task, keys):
    words = ["train", *tasks[task], *f"{STILL} {keys}".split()]
    cli(*words, "OUTPUT_DIR", "plain")
    assert "frozen layers' output" in cli(*words, *CACHED, "OUTPUT_DIR", "cached")
    assert_same_run("plain", "cached", 1e-5)
    plain, cached = (read_metrics(Path(name))[-1]["test/loss"] for name in ("plain", "cached"))
    assert cached == pytest.approx(plain, 1e-4)


@pytest.mark.parametrize(
    ("name", "stages"), [("tf_efficientnet_lite0", 4), ("resnet18", 5), ("test_vit", 5)]
)
def test_a_cut_network_computes_the_same_and_leaves_no_frozen_work(name, stages):
    network = build_classifier(3, name, (), 0, 0, 64).eval()
    head = [m for m in network.modules() if isinstance(m, torch.nn.Linear)][-1]
    freeze(network, Freezing(stages), 64, [head])
    trained = {n: p for n, p in network.named_parameters() if p.requires_grad}
    frozen, rest = cut(network, frozenset(trained))
    images = torch.randn(2, 3, 64, 64)
    torch.testing.assert_close(rest(*frozen(images)), network(images))
    assert set(rest.parameters()) == set(trained.values())


def test_seeds_share_features_only_if_they_share_the_frozen_weights(cli, tasks):
    words = [*tasks["classification"], *STILL.split(), "MODEL.BACKBONE.FREEZE_AT", 5, *CACHED]
    cli("compare", *words, "--seeds", 2, "--jobs", 1, "--output", "out")
    folders = [f"out/runs/{arm}/seed_{seed}" for seed in (0, 1) for arm in ("baseline", "gal")]
    logs = [Path(folder, "log.txt").read_text() for folder in folders]
    assert ["frozen layers' output" in log for log in logs] == [True, False, True, False]


@pytest.mark.parametrize(
    ("task", "keys", "said"),
    [
        ("classification", "MODEL.BACKBONE.FREEZE_AT 5", "Set INPUT.SHIFT 0"),
        ("classification", STILL, "needs frozen layers"),
        ("classification", f"{STILL} MODEL.BACKBONE.FREEZE_AT 5 DATALOADER.CACHE_MB 0", "Raise it"),
        ("detection", f"{STILL} INPUT.FRAME 96,64", "whole backbone frozen"),
        ("regression", "", "networks on images"),
    ],
)
def test_what_it_needs_is_named(cli, tasks, task, keys, said):
    assert said in cli("train", *tasks[task], *keys.split(), *CACHED, status=2)
