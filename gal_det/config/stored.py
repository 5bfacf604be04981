"""Configs as runs store them, in `config.yaml` and in checkpoints."""

from collections.abc import Mapping

import yaml
from fvcore.common.config import CfgNode

from gal_det.config.layers import DEFAULTS, Layer, flatten, get_cfg, layered

Tree = Mapping[str, object]  # a config as dicts and lists

# What a stored config that lacks one of these keys means by that.
_BEFORE = {
    "MODEL.PIXELS_GIVEN": True,
    "MODEL.MIX_CLASSES": False,
    "DATASETS.SPLIT_BY": "position",
    "DATASETS.CLASS_TARGET": False,
    "DATASETS.EXACT_CLASSES": False,
    "DATASETS.LABELLED": "all",
    "MODEL.BACKBONE.EXACT_STRIDE": False,
    "INPUT.SIZE_DIVISIBILITY": 0,
    "DATASETS.VERSION": 1,
    "DATASETS.SET_ASIDE": False,
    "DATASETS.MASK_BACKGROUND": "black",
}
# A new run may set these unasked. One that was stored without them goes on as it was.
SET_FOR_NEW_RUNS = (
    *("MODEL.BACKBONE.FREEZE_ANY", "DATASETS.DATES", "SOLVER.TF32"),
    *("MODEL.MIX_CLASSES", "MODEL.BACKBONE.EXACT_STRIDE", "DATASETS.CLASS_TARGET"),
    *("MODEL.DETR.CLASS_LOSS_PER_PASS", "MODEL.DETR.COCO_OUTPUTS", "DATASETS.EXACT_CLASSES"),
    *("DATASETS.LABELLED", "INPUT.SIZE_DIVISIBILITY", "DATASETS.VERSION", "DATASETS.SET_ASIDE"),
    "DATASETS.MASK_BACKGROUND",
)


def as_plain(tree: Tree) -> dict[str, object]:
    return {
        key: as_plain(v) if isinstance(v, Mapping) else list(v) if isinstance(v, tuple) else v
        for key, v in tree.items()
    }


def as_yaml(cfg: Tree) -> str:
    return yaml.safe_dump(
        as_plain(cfg), sort_keys=False, default_flow_style=None, allow_unicode=True
    )


def is_stored(values: Mapping[str, object]) -> bool:
    """Tell whether a run stored these keys. Every release has stored over a hundred keys, which is
    more than one task has."""
    return len(values.keys() & DEFAULTS.keys()) >= 100


def _plan_fields(stored: Mapping[str, object]) -> dict[str, object]:
    """Return what a config from before `PLAN.DONE` and `PLAN.DOUBTS` says in its reasons."""
    reasons = stored.get("PLAN.REASONS")
    lines = list(map(str, reasons)) if isinstance(reasons, list | tuple) else []
    missing = [line.removeprefix("missing: ") for line in lines if line.startswith("missing: ")]
    doubts = [f"{line}. With those weights the model may be better." for line in missing]
    return {"PLAN.DONE": bool(lines), "PLAN.DOUBTS": doubts}


def migrated(tree: Tree) -> dict[str, object]:
    """Return a config of any release, with today's keys. A new key's default is the behaviour from
    before it, unless `_BEFORE` lists it."""
    stored = flatten(tree)
    return {**DEFAULTS, **_BEFORE, **_plan_fields(stored), **stored}


def stored_config(tree: Tree, source: str) -> CfgNode:
    return layered(get_cfg(), Layer.FILE, migrated(tree), source)
