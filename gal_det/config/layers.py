"""A config is built in layers. It knows where each value came from, and is always frozen."""

from collections.abc import Iterable, Mapping
from enum import IntEnum
from functools import reduce
from operator import getitem
from typing import TypeVar

from fvcore.common.config import CfgNode

from gal_det.config import keys
from gal_det.config.values import Key
from gal_det.errors import UserError, suggest
from gal_det.migrations import RETIRED_KEYS

T = TypeVar("T")


class Layer(IntEnum):
    """A value is replaced only from its own layer or a higher one."""

    DEFAULT = 0
    FILE = 1  # a shipped config, or the stored one that a command goes on from
    WEIGHTS = 2
    PLAN = 3
    USER = 4  # the command line, and the user's own files
    REQUIRED = 5  # what cannot be otherwise: a checkpoint's own model, a drawn seed, a timed length


def flatten(tree: Mapping[str, T], prefix: str = "") -> dict[str, T]:
    flat: dict[str, T] = {}
    for name, value in tree.items():
        key = f"{prefix}{name}"
        flat.update(flatten(value, key + ".") if isinstance(value, Mapping) else {key: value})
    return flat


def _declared(group: object, prefix: str = "") -> dict[str, Key]:
    found = {}
    for name, value in vars(group).items():
        if isinstance(value, Key):
            found[prefix + name] = value
        elif isinstance(value, type) and value.__module__ == keys.__name__:
            found |= _declared(value, f"{prefix}{name}.")
    return found


KEYS = _declared(keys)
DEFAULTS = {name: key.default for name, key in KEYS.items()}
SIZE_KEYS = tuple(f"INPUT.{end}_SIZE_{use}" for end in ("MIN", "MAX") for use in ("TRAIN", "TEST"))
_DETECTRON2S = (
    "MODEL.META_ARCHITECTURE",
    "MODEL.RESNETS.",
    "MODEL.ROI_",
    "MODEL.RPN.",
    "MODEL.FPN.",
)
PIXEL_KEYS = ("MODEL.PIXEL_MEAN", "MODEL.PIXEL_STD")


def get_cfg() -> CfgNode:
    """Return a fresh copy of the defaults, which may be changed."""
    cfg = CfgNode()
    for key, default in DEFAULTS.items():
        *groups, name = key.split(".")
        reduce(lambda node, group: node.setdefault(group, CfgNode()), groups, cfg)[name] = default
    for key in RETIRED_KEYS:  # so that `merge_from_file` reads any run's config
        cfg.register_deprecated_key(key)
    return cfg


def thawed(cfg: CfgNode) -> CfgNode:
    """Return a copy that may be changed, and so knows no origins."""
    copy = cfg.clone()
    copy.defrost()
    vars(copy).pop("origins", None)
    return copy


def _origins(cfg: CfgNode) -> dict[str, Layer]:
    return vars(cfg).get("origins", {})


def origin_of(cfg: CfgNode, key: str) -> Layer:
    return _origins(cfg).get(key, Layer.DEFAULT)


def users_keys(cfg: CfgNode) -> set[str]:
    return {key for key in KEYS if origin_of(cfg, key) is Layer.USER}


def _unknown(key: str) -> UserError:
    if key.startswith(_DETECTRON2S):
        return UserError(f"{key} is one of Detectron2's keys. Add --engine detectron2.")
    same_end = [known for known in KEYS if known.endswith("." + key.upper().split(".")[-1])]
    hint = suggest(key, same_end) or suggest(key, KEYS)
    hint = hint or (f" Did you mean {same_end[0]}?" if same_end else " See docs/keys.md.")
    return UserError(f"{key} is not a config key.{hint}")


def _set(cfg: CfgNode, key: str, value: object) -> None:
    if key in KEYS:
        *groups, name = key.split(".")
        reduce(getitem, groups, cfg)[name] = KEYS[key].convert(key, value)
    elif key in flatten(cfg):  # one of Detectron2's own
        try:
            cfg.merge_from_list([key, value])
        except ValueError as error:
            raise UserError(f"{key}: {error}") from None
    elif not (inside := [known for known in KEYS if known.startswith(f"{key}.")]):
        raise _unknown(key)
    elif value is not None:
        raise UserError(f"{key} is a group of keys, such as {inside[0]}.")


def layered(cfg: CfgNode, layer: Layer, values: Mapping[str, object], source: str = "") -> CfgNode:
    """Return a frozen copy with these values, but for keys that a higher layer has set. Nothing
    else changes a config. `source` names where the values are written, for errors."""
    result = thawed(cfg)
    origins = dict(_origins(cfg))
    for key, value in values.items():
        if layer >= origin_of(cfg, key):
            try:
                _set(result, key, value)
            except UserError as error:
                raise UserError(f"{source}: {error}" if source else str(error)) from None
            origins[key] = layer
    vars(result)["origins"] = origins
    result.freeze()
    return result


def refuse_stock_detector(cfg: CfgNode) -> None:
    if cfg.MODEL.DETECTRON2:
        raise UserError(
            "This is one of Detectron2's own detectors. Train or evaluate it with --engine"
            " detectron2. To predict, give the run's detectron2.yaml to its DefaultPredictor."
        )


def as_users(cfg: CfgNode, names: Iterable[str]) -> CfgNode:
    """Return the same config, in which these keys count as given by the user."""
    now = flatten(cfg)
    return layered(cfg, Layer.USER, {key: now[key] for key in names if key in KEYS})
