"""Configs as runs store them, in `config.yaml` and in checkpoints."""

from collections.abc import Mapping

import yaml
from fvcore.common.config import CfgNode

from gal_det import migrations
from gal_det.config.layers import DEFAULTS, Layer, flatten, get_cfg, layered

Tree = Mapping[str, object]  # a config as dicts and lists


def as_plain(tree: Tree) -> dict[str, object]:
    return {
        key: as_plain(v) if isinstance(v, Mapping) else list(v) if isinstance(v, tuple) else v
        for key, v in tree.items()
    }


def as_yaml(cfg: Tree) -> str:
    return yaml.safe_dump(
        as_plain(cfg), sort_keys=False, default_flow_style=None, allow_unicode=True
    )


def migrated(tree: Tree) -> dict[str, object]:
    """Return a config of any release, with today's keys."""
    return {**DEFAULTS, **migrations.todays_keys(flatten(tree))}


def stored_config(tree: Tree, source: str) -> CfgNode:
    return layered(get_cfg(), Layer.FILE, migrated(tree), source)
