"""What a run's starting weights need of its config: their pixel scale, and their ResNet's form."""

import logging
from collections.abc import Mapping
from typing import Any

from fvcore.common.config import CfgNode

from gal_det.adapters.imagenet import pixel_scale
from gal_det.runs.configs import DEFAULTS, flatten, from_plain

log = logging.getLogger(__name__)

NAME_KEYS = {"detection": "MODEL.BACKBONE.NAME", "classification": "MODEL.CLASSIFIER.NAME"}
_PIXEL_KEYS = ("MODEL.PIXEL_MEAN", "MODEL.PIXEL_STD")
_FORM_KEYS = ("MODEL.BACKBONE.DILATION", "MODEL.BACKBONE.STRIDE_IN_1X1")


def open_keys(cfg: CfgNode) -> list[str]:
    """Those that the weights may decide, since the config has not."""
    if not cfg.MODEL.WEIGHTS or cfg.TASK not in NAME_KEYS:
        return []
    now = flatten(cfg)
    is_set = cfg.MODEL.PIXELS_GIVEN or any(tuple(now[k]) != DEFAULTS[k] for k in _PIXEL_KEYS)
    return [*(() if is_set else _PIXEL_KEYS), *(key for key in _FORM_KEYS if not now[key])]


def stated_keys(content: Mapping[str, Any]) -> dict[str, Any]:
    """What a checkpoint says of itself."""
    if "config" not in content:
        return dict(content.get("keys", {}))
    saved = flatten(from_plain(content["config"], "MODEL.WEIGHTS"))
    return {key: saved[key] for key in (*_PIXEL_KEYS, *_FORM_KEYS)}


def tell_of_dilation(cfg: CfgNode, content: Mapping[str, Any], source: str) -> None:
    """DC5 has the same tensors as the plain model, and scores far less when run as that."""
    if content.get("is_detr") and "MODEL.BACKBONE.DILATION" not in content["keys"]:
        kind, other = ("DC5", False) if cfg.MODEL.BACKBONE.DILATION else ("not DC5", True)
        log.info(
            "%s does not say whether it is a DC5 model, and is taken to be %s. Otherwise set"
            " MODEL.BACKBONE.DILATION %s.",
            *(source, kind, other),
        )


def keys_for_weights(cfg: CfgNode, content: Mapping[str, Any]) -> dict[str, Any]:
    """For a new run. `content` is the file's, and empty for `imagenet`."""
    now, wanted = flatten(cfg), open_keys(cfg)
    if not wanted:
        return {}
    scale = None if content.get("is_detr") else pixel_scale(now[NAME_KEYS[cfg.TASK]])
    known = dict(zip(_PIXEL_KEYS, scale or (), strict=False)) | stated_keys(content)
    keys = {key: known[key] for key in wanted if known.get(key, now[key]) != now[key]}
    for key, value in keys.items():
        log.info("%s is %s, as %s needs", key, value, cfg.MODEL.WEIGHTS)
    return keys
