import pickle
from functools import reduce
from itertools import permutations
from pathlib import Path

import pytest
from support import FIXTURES

from gal_det.config.layers import (
    DEFAULTS,
    KEYS,
    Layer,
    flatten,
    get_cfg,
    layered,
    origin_of,
    users_keys,
)
from gal_det.config.stored import as_yaml
from gal_det.config.written import load_config, with_written
from gal_det.errors import UserError

DEMO = "detection/demo.yaml"


def test_every_default_is_valid():
    assert {key: KEYS[key].convert(key, value) for key, value in DEFAULTS.items()} == DEFAULTS


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_bases_encodings_and_exponents(encoding):
    text = f"_BASE_: {DEMO}\r\nOUTPUT_DIR: größe\r\nSOLVER:\r\n  BASE_LR: 1e-4\r\n  STEPS: (10, 20)"
    Path("a.yaml").write_bytes(text.encode(encoding))
    cfg = load_config("a.yaml")
    assert (cfg.OUTPUT_DIR, cfg.SOLVER.BASE_LR, cfg.SOLVER.STEPS) == ("größe", 1e-4, (10, 20))
    assert cfg.MODEL.DETR.PROPOSALS is True


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("GAL.ALPHA", "0", 0.0),
        ("GAL.ENABLED", "false", False),
        ("GAL.HIDDEN", "(8,)", (8,)),
        ("GAL.HIDDEN", "[8, 4]", (8, 4)),
        ("GAL.HIDDEN", "8,4", (8, 4)),
        ("SOLVER.MAX_ITER", "1e3", 1000),
        ("SOLVER.OPTIMIZER", "AdamW", "adamw"),
        ("OUTPUT_DIR", "2026", "2026"),
        ("MODEL.WEIGHTS", '""', ""),
        ("DATASETS.TRAIN", "my data, v2/a.json", ("my data, v2/a.json",)),
        ("DATASETS.TRAIN", "('a.json', 'b.json')", ("a.json", "b.json")),
        ("DATASETS.TARGET", "(a, b)", ("a", "b")),
        ("DATASETS.MISSING", "-999", ("-999",)),
    ],
)
def test_overrides_get_their_keys_type_and_survive_saving(key, text, value):
    cfg = load_config(DEMO, [key, text])
    assert repr(flatten(cfg)[key]) == repr(value)
    Path("saved.yaml").write_text(as_yaml(cfg))
    assert load_config("saved.yaml") == cfg


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("SOLVER.BASE_RL 1", "Did you mean SOLVER.BASE_LR"),
        ("max_iter 1", "Did you mean SOLVER.MAX_ITER"),
        ("SOLVER.MAX_ITER", "has no value"),
        ("SOLVER.MAX_ITER 1.5", "whole number"),
        ("SOLVER.BASE_LR nan", "must be a number"),
        ("SOLVER.IMS_PER_BATCH 0", "must be positive"),
        ("GAL.ALPHA 3", "from 0 to 1"),
        ("GAL.HEAD mpl", "one of mlp"),
        ("GAL.ENABLED maybe", "True or False"),
        ("INPUT.ZOOM 1", "takes 2 values"),
        ("GAL 1", "group of keys"),
    ],
)
def test_wrong_overrides(words, said):
    with pytest.raises(UserError, match=said):
        load_config(DEMO, words.split())


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("GAL:\n  ALHPA: 1", r"a.yaml: GAL.ALHPA .* Did you mean GAL.ALPHA"),
        ("_BASE_: a.yaml", "its own _BASE_"),
        ("_BASE_: detection/demos.yaml", "Did you mean detection/demo.yaml"),
        ("GAL:\n\tALPHA: 1", "line 2"),
        ("SEED: 1\nSEED: 2", "SEED appears twice"),
        ("- 1", "not a config"),
        pytest.param("[" * 5000, "nested", id="deep"),
        pytest.param(LAUGHS, "expands", id="aliases"),
    ],
)
def test_wrong_files(text, said):
    Path("a.yaml").write_text(text)
    with pytest.raises(UserError, match=said):
        load_config("a.yaml")


def test_each_layer_gives_way_to_the_higher_ones_whatever_their_order():
    for order in permutations([Layer.FILE, Layer.WEIGHTS, Layer.PLAN, Layer.USER], 3):
        cfg = reduce(lambda cfg, layer: layered(cfg, layer, {"SEED": +layer}), order, get_cfg())
        cfg = pickle.loads(pickle.dumps(cfg))  # as it reaches another rank
        assert cfg.SEED == origin_of(cfg, "SEED") == max(order)
        assert origin_of(cfg, "TASK") is Layer.DEFAULT
        with pytest.raises(AttributeError, match="immutable"):
            cfg.SOLVER.BASE_LR = 1.0


def test_a_shipped_base_is_a_file_and_the_users_file_is_the_users():
    Path("a.yaml").write_text(f"_BASE_: {DEMO}\nINPUT: {{FRAME: [64, 64]}}")
    cfg = with_written(get_cfg(), "a.yaml", {"SEED": 3})
    assert users_keys(cfg) == {"SEED", "INPUT.FRAME", "INPUT.TILE.SIZE"}
    assert origin_of(cfg, "SOLVER.BASE_LR") is Layer.FILE


def test_a_config_stored_by_the_first_release_implies_nothing():
    cfg = load_config(FIXTURES / "v1/detection/config.yaml")
    assert (cfg.MODEL.BACKBONE.FREEZE_ANY, cfg.MODEL.PIXELS_GIVEN) == (False, True)
