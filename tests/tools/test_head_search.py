"""tools/search_heads.py: its runs are the trainer's, and its search finds only what is there."""

import zlib
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from head_search import tuning, variants
from head_search.probe import Probe, Setting
from support import read_json

from gal_det.config.written import load_config

pytestmark = pytest.mark.no_curves

KEYS = """MODEL.CLASSIFIER.NAME small_cnn MODEL.CLASSIFIER.WIDTHS 4,8 INPUT.SIZE 8 GAL.HIDDEN 8
    SOLVER.BASE_LR 2 SOLVER.WEIGHT_DECAY 0.01 GAL.ALPHA 0.3 SOLVER.IMS_PER_BATCH 12"""


def write_set(path, train, test):
    images, labels = (
        np.random.default_rng(0).integers(0, 256, (50, 8, 8, 3), np.uint8),
        np.arange(50) % 3,
    )
    np.savez(
        path, x_train=images[train], y_train=labels[train], x_test=images[test], y_test=labels[test]
    )


def test_a_run_is_the_trainers(cli):
    keys = [*KEYS.split(), "MODEL.WEIGHTS", ""]
    write_set("all.npz", range(40), range(40, 50))
    cfg = load_config(
        "studies/frozen_cifar10.yaml", [*keys, "DATASETS.TRAIN", "all.npz", "DATASETS.VERSION", "1"]
    )
    probe = Probe.of(cfg, Path("features.pt"))
    order = torch.randperm(40, generator=torch.Generator().manual_seed(0)).numpy()
    write_set("own.npz", order[8:], order[:8])

    losses = []
    for setting, head in (
        (Setting(), "mlp"),
        (Setting("paper", 0.3), "mlp"),
        (Setting("against newton", 0.3), "label"),
    ):
        words = ["--config-file", "studies/frozen_cifar10.yaml", "--data", "own.npz", *keys]
        words += ["GAL.ENABLED", bool(setting.alpha), "GAL.HEAD", head]
        words += ["DATASETS.VERSION", 1]  # which keeps the file's order
        cli("train", *words, "OUTPUT_DIR", setting.variant)
        losses.append(read_json(f"{setting.variant}/results.json")["loss"])
        assert probe.train(setting, 0).loss == pytest.approx(losses[-1], rel=1e-5)
    assert all(losses[0] != pytest.approx(other, rel=1e-4) for other in losses[1:])


@pytest.mark.parametrize("task", ["detection", "regression"])
def test_the_label_head_is_for_classification(cli, tasks, task):
    said = cli("train", *tasks[task], "GAL.HEAD", "label", "OUTPUT_DIR", "run", status=2)
    assert f"GAL.HEAD label is for classification, and this is {task}" in said


def test_the_rules_point_where_their_names_say():
    z, labels = torch.randn(1, 6, generator=torch.Generator().manual_seed(0)), torch.tensor([2])

    def direction(name):
        head = variants.Head(name, 6, [4], 0)
        head.labels = labels
        return head(z)[0].detach()

    def loss(row):
        return F.cross_entropy(row[None], labels)

    def entropy(row):
        return torch.distributions.Categorical(logits=row, validate_args=False).entropy()

    gradient = torch.autograd.functional.jacobian(loss, z[0])
    hessian = torch.autograd.functional.hessian(loss, z[0])
    wanted = {
        "least remainder": -hessian @ gradient,  # the remainder is ½ gᵀHg, times the step squared
        "newton": torch.linalg.pinv(hessian, rtol=1e-5) @ gradient,
        "more entropy": -torch.autograd.functional.jacobian(entropy, z[0]),
        "mirrored": -direction("paper"),
    }
    for name, vector in wanted.items():
        assert torch.cosine_similarity(direction(name), vector, 0) > 0.9999, name


def simulated(runs):
    """A higher rate is worth 1. "newton" gains only that, and "whitened" more at one alpha."""
    for setting, seed in runs:
        luck = np.random.default_rng(zlib.crc32(repr((setting, seed)).encode())).normal(0, 0.1)
        gain = 0.3 * (setting[:2] == ("whitened", 0.1))
        yield seed + (setting.rate >= 2) + gain + luck


def test_only_a_variant_that_beats_the_tuned_rate_passes_and_no_run_is_repeated():
    names, asked = ["newton", "whitened"], []

    def search(train):
        journal = tuning.Journal(Path("runs.jsonl"), train)
        best = tuning.tune(journal.scores, tuning.grids(names))
        tuned = len(asked)
        return tuning.confirm(journal.scores, best, names, 30), tuned

    rows, tuned = search(lambda runs: asked.extend(runs) or simulated(runs))
    assert [name for name, row in rows.items() if row.passes] == ["whitened"]
    assert rows["whitened"].setting == Setting("whitened", 0.1, 2.0)
    assert rows["newton"].against["baseline"]["difference"] == pytest.approx(1, abs=0.1)
    assert {len(grid) for grid in tuning.grids(names).values()} == {15}
    assert max(seed for _, seed in asked[:tuned]) < min(seed for _, seed in asked[tuned:])
    assert search(lambda runs: pytest.fail("run again") if runs else [])[0] == rows
