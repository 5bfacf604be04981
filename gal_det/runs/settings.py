"""The config that a command line, or a call, asks for."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from fvcore.common.config import CfgNode

from gal_det.config import get_cfg
from gal_det.data.discover import NAMES, resolve, task_of
from gal_det.data.splits import split_entry
from gal_det.errors import UserError
from gal_det.runs.configs import (
    flatten,
    from_plain,
    load_config,
    merge_file,
    override,
    pairs,
    set_values,
    users_keys,
)
from gal_det.runs.models import read_checkpoint
from gal_det.runs.pretrained import describe
from gal_det.runs.tasks import read_options

log = logging.getLogger(__name__)

# What the plan starts from, and what a key that shapes the model is read against.
_FOR_OWN_DATA = {
    "detection": "detection/fast_tiny.yaml",
    "classification": "classification/small_cnn.yaml",
    "regression": "regression/table.yaml",
}


def task_of_data(data: str, given: dict[str, str]) -> str:
    cfg = get_cfg()
    set_values(cfg, {key: value for key, value in given.items() if key.startswith("DATASETS.")})
    return task_of(resolve(split_entry(data)[0]), read_options(cfg))


def _implied(
    data: str | None, given: dict[str, str], earlier_run: bool, evaluating: bool
) -> CfgNode:
    """Without a config file: the checkpoint's, the earlier run's, one for the data, or the demo."""
    if evaluating and (weights := given.get("MODEL.WEIGHTS")):
        content = read_checkpoint(weights)
        if "config" in content:
            return from_plain(content["config"], weights)
    saved = Path(given.get("OUTPUT_DIR", ""), "config.yaml").expanduser()
    if earlier_run and "OUTPUT_DIR" in given and saved.is_file():
        cfg = load_config(saved)
        cfg.MODEL.WEIGHTS = "" if evaluating else cfg.MODEL.WEIGHTS
        return cfg
    name = _FOR_OWN_DATA[task_of_data(data, given)] if data else "detection/demo.yaml"
    cfg = load_config(name)
    cfg.PLAN.ENABLED = bool(data)
    if not cfg.PLAN.ENABLED:
        log.info("Config: %s", name)
    return cfg


def _follow_pretrained(cfg: CfgNode, given: list[str], earlier_run: bool) -> None:
    """Neither a run that goes on, nor one that starts from such a run, needs the model's source."""
    stored: Mapping[str, Any] = {}
    saved = Path(cfg.OUTPUT_DIR, "config.yaml").expanduser()
    if earlier_run and saved.is_file():
        stored = load_config(saved).MODEL
    elif Path(cfg.MODEL.WEIGHTS).expanduser().is_file():
        with suppress(UserError):  # whatever uses the file tells of it
            stored = read_checkpoint(cfg.MODEL.WEIGHTS).get("config", {}).get("MODEL", {})
    if cfg.MODEL.WEIGHTS not in ("", "imagenet"):
        cfg.MODEL.PRETRAINED = cfg.MODEL.PRETRAINED or stored.get("PRETRAINED", "")
        given = [*given, "MODEL.WEIGHTS"]
    describe(cfg, given, stored.get("PRETRAINED_SPEC", ""))


def settings(
    config_file: str | None,
    data: str | None,
    overrides: Sequence[str] | Mapping[str, Any],
    *,
    resume: bool = False,
    eval_only: bool = False,
    defaults: CfgNode | None = None,
) -> CfgNode:
    given = dict(overrides) if isinstance(overrides, Mapping) else pairs(overrides)
    cfg = defaults or get_cfg()
    as_published = eval_only and "MODEL.PRETRAINED" in given and not resume
    earlier_run = (resume or eval_only) and not as_published
    if config_file:
        merge_file(cfg, config_file)
    else:
        set_values(cfg, flatten(_implied(data, given, earlier_run, eval_only)))
    if data:
        cfg.DATASETS.TRAIN, cfg.DATASETS.VAL, cfg.DATASETS.TEST = (data,), (), ()
        cfg.DATASETS.IMAGE_ROOT = ""
    override(cfg, given, config_file)
    _follow_pretrained(cfg, [*users_keys(config_file), *given], earlier_run)
    if as_published:
        cfg.MODEL.WEIGHTS = cfg.MODEL.WEIGHTS or cfg.MODEL.PRETRAINED
    # Saved with absolute paths, a run can be resumed or evaluated from any folder.
    for key in ("TRAIN", "VAL", "TEST"):
        cfg.DATASETS[key] = tuple(map(_absolute, cfg.DATASETS[key]))
    cfg.DATASETS.IMAGE_ROOT = cfg.DATASETS.IMAGE_ROOT and _absolute(cfg.DATASETS.IMAGE_ROOT)
    return cfg


def _absolute(entry: str) -> str:
    is_path = entry not in NAMES and Path(entry.partition("#")[0]).expanduser().exists()
    return str(Path(entry).expanduser().absolute()) if is_path else entry
