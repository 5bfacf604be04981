"""gal-det's keys in a Detectron2 config."""

import json
import os
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import detectron2.config
import yaml
from detectron2.config import CfgNode
from detectron2.modeling import META_ARCH_REGISTRY
from detectron2.utils.events import get_event_storage, has_event_storage
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.utils.hooks import RemovableHandle

from detr import DETR
from gal_det.config import get_cfg
from gal_det.config.layers import KEYS, Layer, flatten, layered, origin_of
from gal_det.config.stored import migrated
from gal_det.config.written import shipped_folder
from gal_det.engine.hardware import choose_device
from gal_det.errors import UserError
from gal_det.migrations import is_stored

_ARCHITECTURE = "MODEL.META_ARCHITECTURE"
_watches: list[RemovableHandle] = []


def is_stock(architecture: object) -> bool:
    """Tell whether it names a detector that is not our DETR."""
    is_known = isinstance(architecture, str) and architecture in META_ARCH_REGISTRY
    built = META_ARCH_REGISTRY.get(architecture) if is_known else DETR
    return not (isinstance(built, type) and issubclass(built, DETR))


def _set(cfg: CfgNode, values: Mapping[str, object]) -> None:
    for key, value in values.items():
        *groups, name = key.split(".")
        node = cfg
        for group in groups:
            node = node.setdefault(group, CfgNode())
        node[name] = value


def _for_detr() -> dict[str, object]:
    return flatten(get_cfg()) | {
        _ARCHITECTURE: "GalDetr",
        "MODEL.DEVICE": choose_device("auto").type,
        "MODEL.DETR.NUM_CLASSES": 0,  # 0: as many as the data set or the weights have
        "INPUT.FORMAT": "RGB",
        "DATALOADER.FILTER_EMPTY_ANNOTATIONS": False,  # background images teach "no object"
        "SOLVER.CLIP_GRADIENTS.CLIP_TYPE": "norm",  # the nearest that a stock trainer has
        # With MODEL.BACKBONE.NAME build_resnet_backbone, these make it DETR's ResNet.
        "MODEL.RESNETS.STRIDE_IN_1X1": False,
        "MODEL.RESNETS.OUT_FEATURES": ["res5"],
    }


class _Files(CfgNode):
    """Detectron2's reader, for which a `_BASE_` may also be a shipped config."""

    @classmethod
    def load_yaml_with_base(cls, filename: str, allow_unsafe: bool = False) -> Any:
        shipped = shipped_folder() / Path(*Path(filename).parts[-2:])
        is_shipped = not os.path.exists(filename) and shipped.is_file()
        return super().load_yaml_with_base(str(shipped) if is_shipped else filename, allow_unsafe)


def read_file(path: str | Path, allow_unsafe: bool = True) -> dict[str, object]:
    """Read a file with its bases. As in Detectron2, it may run Python."""
    return flatten(_Files.load_yaml_with_base(str(path), allow_unsafe))


def use_stock_defaults(cfg: CfgNode) -> None:
    """Undo what `add_gal_config` did to Detectron2's own keys, but for those set since."""
    now = flatten(cfg)
    ours = _for_detr()
    before = vars(cfg)["before_gal"]
    keys = before.keys() & ours.keys() - {"MODEL.DEVICE"}
    _set(cfg, {key: before[key] for key in keys if now[key] == ours[key]})


def _warn_if_unused(cfg: CfgNode) -> None:
    """Warn if the first step that Detectron2 takes has no GAL, since no trainer asks us."""

    def look(*_: object) -> None:
        if has_event_storage() and not looked:
            looked.append(True)
            is_used = any("gal/" in name for name in get_event_storage().histories())
            if cfg.GAL.ENABLED and is_stock(cfg.MODEL.META_ARCHITECTURE) and not is_used:
                warnings.warn(
                    f"GAL.ENABLED is True, but this {cfg.MODEL.META_ARCHITECTURE} trains without"
                    " GAL. Use `class Trainer(gal_det.d2.WithGal, DefaultTrainer)`, or set"
                    " GAL.ENABLED False.",
                    stacklevel=1,
                )

    looked: list[bool] = []
    while _watches:  # of an earlier config
        _watches.pop().remove()
    _watches.append(register_optimizer_step_post_hook(look))


def _merge_file(cfg: CfgNode, cfg_filename: str, allow_unsafe: bool = True) -> None:
    values = read_file(cfg_filename, allow_unsafe)
    if is_stock(values.get(_ARCHITECTURE)) and not is_stock(cfg.MODEL.META_ARCHITECTURE):
        use_stock_defaults(cfg)
    if is_stock(values.get(_ARCHITECTURE)) or "VERSION" in values:
        type(cfg).merge_from_file(cfg, cfg_filename, allow_unsafe)  # it upgrades old versions
    else:
        _set(tree := CfgNode(), migrated(values) if is_stored(values) else values)
        cfg.merge_from_other_cfg(tree)
    _settle(cfg)


def _merge_list(cfg: CfgNode, cfg_list: list[object]) -> None:
    type(cfg).merge_from_list(cfg, cfg_list)
    _settle(cfg)


def _settle(cfg: CfgNode) -> None:
    if cfg.MODEL.DEVICE == "auto":
        cfg.MODEL["DEVICE"] = choose_device("auto").type
    if cfg.INPUT.FRAME or cfg.INPUT.TILE.SIZE:
        cfg.INPUT["MIN_SIZE_TEST"] = 0  # so that the model gets the image as it is, and resizes it
    elif not cfg.INPUT.MIN_SIZE_TEST and not is_stock(cfg.MODEL.META_ARCHITECTURE):
        cfg.INPUT["MIN_SIZE_TEST"] = KEYS["INPUT.MIN_SIZE_TEST"].default


def add_keys(cfg: CfgNode) -> CfgNode:
    vars(cfg).setdefault("before_gal", flatten(cfg))
    _set(cfg, _for_detr())
    return cfg


def add_gal_config(cfg: CfgNode) -> None:
    """Add gal-det's keys. Call it before merging files.

    The keys that both projects have get gal-det's defaults, so that a detection YAML means the same
    on both engines. A file that names another meta-architecture gets Detectron2's back.
    """
    add_keys(cfg)
    vars(cfg).update(merge_from_file=partial(_merge_file, cfg))
    vars(cfg).update(merge_from_list=partial(_merge_list, cfg))
    _warn_if_unused(cfg)


def default_config() -> CfgNode:
    return add_keys(detectron2.config.get_cfg())


def stock_config() -> CfgNode:
    use_stock_defaults(cfg := default_config())
    return cfg


def _plain(tree: object) -> Any:
    return json.loads(json.dumps(tree, default=str))


def _is_ours(key: str, value: object) -> bool:
    """Tell whether this is our key with a value of ours. A few keys that both projects have take
    other values in Detectron2."""
    try:
        return key in KEYS and KEYS[key].convert(key, value) is not None
    except UserError:
        return False


def own_keys(cfg: CfgNode) -> dict[str, object]:
    """Return the keys that a run stores."""
    now = flatten(cfg)
    is_packed = bool(cfg.MODEL.DETECTRON2)
    return {key: now[key] for key in KEYS if not is_packed or _is_ours(key, now[key])}


def packed(cfg: CfgNode) -> CfgNode:
    """Put a stock detector's own keys into `MODEL.DETECTRON2`, where runs store them."""
    usual = _plain(flatten(stock_config()))
    now = _plain(flatten(cfg))
    theirs = {key: value for key, value in now.items() if not _is_ours(key, value)}
    # These are ours too, but runs have always stored them with Detectron2's.
    theirs |= {key: True for key in ("MODEL.MASK_ON", "MODEL.KEYPOINT_ON") if now[key]}
    own = {k: v for k, v in theirs.items() if v != usual.get(k) or k in (_ARCHITECTURE, *KEYS)}
    return layered(cfg, Layer.REQUIRED, {"MODEL.DETECTRON2": json.dumps(own, sort_keys=True)})


def unpacked(cfg: CfgNode) -> CfgNode:
    """Undo `packed`, for any config. What the user gave beside it counts."""
    if not cfg.MODEL.DETECTRON2:
        return cfg
    now = flatten(cfg)
    whole = stock_config()
    given = {key: now[key] for key in now if key not in KEYS and origin_of(cfg, key) is Layer.USER}
    _set(whole, {**own_keys(cfg), **json.loads(cfg.MODEL.DETECTRON2), **given})
    return packed(whole)


def as_stock_yaml(cfg: CfgNode) -> str:
    """Write the config for a Detectron2 that has never heard of us."""
    now = _plain(flatten(cfg))
    _set(tree := CfgNode(), {key: now[key] for key in flatten(detectron2.config.get_cfg())})
    return yaml.safe_dump(_plain(tree), default_flow_style=None)
