"""The weights' layer of a config: what they need in order to compute what they were trained to."""

import logging
import os

from fvcore.common.config import CfgNode

from gal_det.checkpoint.fitting import has_look
from gal_det.checkpoint.imagenet import pixel_scale
from gal_det.checkpoint.pretrained.spec import Spec
from gal_det.checkpoint.sources import FORM_KEYS, NO_FILE, StartingWeights, read_pretrained, spec_of
from gal_det.config.layers import (
    DEFAULTS,
    PIXEL_KEYS,
    SIZE_KEYS,
    Layer,
    flatten,
    layered,
    users_keys,
)
from gal_det.config.values import Value
from gal_det.errors import UserError

log = logging.getLogger(__name__)


def with_pretrained(cfg: CfgNode, earlier: CfgNode | None) -> CfgNode:
    """Add the spec, input size and pixel scale of `MODEL.PRETRAINED`, if there is such a model. Its
    source is not needed where the `earlier` config, of a run or of weights, describes it."""
    known = spec_of(earlier)
    has_file = cfg.MODEL.WEIGHTS not in NO_FILE
    source = cfg.MODEL.PRETRAINED or (known.source if known and has_file else "")
    if not source:
        return cfg
    if cfg.TASK != "detection":
        raise UserError(f"MODEL.PRETRAINED is a detector, but this run is {cfg.TASK}.")

    def if_of_source(spec: Spec | None) -> Spec | None:
        names = source, os.path.abspath(os.path.expanduser(source))
        return spec if spec and spec.source in names else None

    if not (spec := if_of_source(spec_of(cfg))):
        spec = if_of_source(known) or spec_of(read_pretrained(source).config)
        assert spec
        if not users_keys(cfg) & {*SIZE_KEYS, "INPUT.FRAME", "INPUT.TILE.SIZE"}:
            spec.check_size()
        weights = cfg.MODEL.WEIGHTS if has_file else ""  # in place of a shipped config's imagenet
        cfg = layered(cfg, Layer.WEIGHTS, {**spec.config_keys, "MODEL.WEIGHTS": weights})
    model = {"MODEL.PRETRAINED": spec.source, "MODEL.PRETRAINED_SPEC": spec.as_text()}
    return layered(cfg, Layer.REQUIRED, model)


def open_keys(cfg: CfgNode) -> list[str]:
    """Return the keys that the weights may decide, since the config has not."""
    now = flatten(cfg)
    is_set = cfg.MODEL.PIXELS_GIVEN or any(tuple(now[k]) != DEFAULTS[k] for k in PIXEL_KEYS)
    keys = [*(() if is_set else PIXEL_KEYS), *(key for key in FORM_KEYS if not now[key])]
    return keys if cfg.MODEL.WEIGHTS else []


def tell_of_dilation(cfg: CfgNode, weights: StartingWeights | None) -> None:
    """Say whether the weights are taken for DC5, if they do not say so themselves. DC5 has the same
    tensors as the plain model, and scores far less when run as that."""
    if weights and weights.kind == "detr" and "MODEL.BACKBONE.DILATION" not in weights.keys:
        kind, other = ("DC5", False) if cfg.MODEL.BACKBONE.DILATION else ("not DC5", True)
        log.info(
            "%s does not say whether it is a DC5 model, and is taken to be %s. Otherwise set"
            " MODEL.BACKBONE.DILATION %s.",
            *(weights.source, kind, other),
        )


def with_weights(cfg: CfgNode, weights: StartingWeights | None, network: str | None) -> CfgNode:
    """Add the keys that a new run's weights need. Weights that state no pixel scale have that of
    the `network`'s usual ones."""
    cfg = with_pretrained(cfg, weights and weights.config)
    now = flatten(cfg)
    wanted = open_keys(cfg)
    is_detr = weights and weights.kind == "detr"
    scale = pixel_scale(network) if wanted and network and not is_detr else None
    known = {
        **dict(zip(PIXEL_KEYS, scale or (), strict=False)),
        **(weights.keys if weights else {}),
    }
    for key in wanted:
        if known.get(key, now[key]) != now[key]:
            log.info("%s is %s, as %s needs", key, known[key], cfg.MODEL.WEIGHTS)
            layer = Layer.REQUIRED if key in FORM_KEYS else Layer.WEIGHTS
            cfg = layered(cfg, layer, {key: known[key]})
    tell_of_dilation(cfg, weights)
    return cfg


def _with_look_as_asked(cfg: CfgNode, weights: StartingWeights) -> CfgNode:
    """Leave a trained second look unused if the user has switched it off."""
    key = "MODEL.SECOND_LOOK.ENABLED"
    is_wanted = cfg.MODEL.SECOND_LOOK.ENABLED
    if has_look(weights.tensors):
        is_refused = key in users_keys(cfg) and not is_wanted
        return layered(cfg, Layer.REQUIRED, {"TEST.SECOND_LOOK.PASSES": 0} if is_refused else {})
    if key in users_keys(cfg) and is_wanted:
        raise UserError(
            f"{weights.source} has no second look. To train one, start a run from it as"
            " MODEL.WEIGHTS."
        )
    return layered(cfg, Layer.REQUIRED, {key: False})


def _with_masks_as_asked(cfg: CfgNode, weights: StartingWeights) -> CfgNode:
    """Leave a trained mask head unused if the user has switched masks off."""
    if "MODEL.MASK_ON" not in users_keys(cfg) or cfg.MODEL.DETECTRON2:
        return cfg
    if cfg.MODEL.MASK_ON and not (weights.config and weights.config.MODEL.MASK_ON):
        raise UserError(
            f"{weights.source} has not learned masks. To teach it, start a run from it as"
            " MODEL.WEIGHTS, on data with outlines."
        )
    return cfg if cfg.MODEL.MASK_ON else layered(cfg, Layer.REQUIRED, {"TEST.MASKS": False})


def as_trained(cfg: CfgNode, weights: StartingWeights) -> CfgNode:
    """Return the config for using the weights as they are. Their model's keys count, whatever the
    config says."""
    source, saved = weights.source, weights.config
    if "class_names" not in weights.facts:
        raise UserError(
            f"{source} does not name its classes: it is neither a gal-det checkpoint nor a COCO"
            " DETR. It can still start a training run, as MODEL.WEIGHTS."
        )
    if saved and saved.TASK != cfg.TASK:
        raise UserError(f"{source} is a {saved.TASK} model, but the config's TASK is {cfg.TASK}.")
    tell_of_dilation(cfg, weights)
    cfg = _with_masks_as_asked(_with_look_as_asked(cfg, weights), weights)
    return layered(cfg, Layer.REQUIRED, model_keys(saved) if saved else weights.keys)


def model_keys(saved: CfgNode) -> dict[str, Value]:
    of_the_run = ("DEVICE", "WEIGHTS", "REVISION", "MIX_CLASSES", "ADD_CLASSES")
    return {f"MODEL.{k}": v for k, v in flatten(saved.MODEL).items() if k not in of_the_run}
