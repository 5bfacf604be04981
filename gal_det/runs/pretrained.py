"""`MODEL.PRETRAINED`: what a published detector decides in a config, and its weights."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

from fvcore.common.config import CfgNode

from gal_det.adapters.detection.pretrained import library
from gal_det.adapters.detection.pretrained.detector import PREFIX
from gal_det.adapters.detection.pretrained.spec import Spec
from gal_det.config import get_cfg
from gal_det.errors import UserError
from gal_det.runs.configs import DEFAULTS, SIZE_KEYS, as_plain, flatten, set_values

_INPUT_KEYS = (*SIZE_KEYS, "INPUT.FRAME", "INPUT.TILE.SIZE")


def _keys(spec: Spec) -> dict[str, Any]:
    mean, std = spec.pixel_scale
    keys = {"MODEL.PRETRAINED": spec.source, "MODEL.PRETRAINED_SPEC": spec.as_text()}
    shorter, longest = spec.sides or (DEFAULTS[f"INPUT.{end}_SIZE_TEST"] for end in ("MIN", "MAX"))
    sizes = dict(zip(SIZE_KEYS, ((shorter,), shorter, longest, longest), strict=True))
    sizes |= {"INPUT.FRAME": spec.frame or (), "INPUT.TILE.SIZE": 0}
    scale = {"MODEL.PIXEL_MEAN": mean, "MODEL.PIXEL_STD": std}
    return {**keys, **sizes, **scale, "MODEL.WEIGHTS": "", "MODEL.BACKBONE.FREEZE_ANY": False}


def _location(source: str) -> str:
    """A folder's is absolute, so that a run can be repeated from anywhere."""
    path = os.path.abspath(os.path.expanduser(source))
    return path if os.path.exists(path) else source


def _is_of(text: str, source: str) -> bool:
    names = source, os.path.abspath(os.path.expanduser(source))
    return bool(text) and Spec.of_text(text).source in names


def _check_size(spec: Spec, given: Collection[str] = ()) -> None:
    if not (spec.frame or spec.sides or set(given) & set(_INPUT_KEYS)):
        raise UserError(
            f"The processor of {spec.source} pads images or does not resize them, which gal-det"
            " cannot follow. To fine-tune it, set INPUT.FRAME WIDTH,HEIGHT."
        )


def describe(cfg: CfgNode, given: Collection[str] = (), known: str = "") -> None:
    """Put the model's spec, size and pixel scale into a config that names a model, but for the
    keys that the user has `given`. The source is not read if its spec is `known`."""
    source, before = cfg.MODEL.PRETRAINED, flatten(cfg)
    if not source:
        return
    if cfg.TASK != "detection":
        raise UserError(f"MODEL.PRETRAINED is a detector, but this run is {cfg.TASK}.")
    if _is_of(cfg.MODEL.PRETRAINED_SPEC, source):
        cfg.MODEL.PRETRAINED = Spec.of_text(cfg.MODEL.PRETRAINED_SPEC).source
        return
    spec = Spec.of_text(known) if _is_of(known, source) else library.read(_location(source)).spec
    _check_size(spec, given)
    set_values(cfg, _keys(spec))
    own = (key for key in given if key in DEFAULTS and not key.startswith("MODEL.PRETRAINED"))
    set_values(cfg, {key: before[key] for key in own})


def read_weights(source: str | Path) -> dict[str, Any]:
    """With the model's classes and spec."""
    spec, names, weights = library.read(_location(str(source)))
    model = {PREFIX + name: tensor for name, tensor in weights.items()}
    return {"model": model, "class_names": names, "spec": spec}


def as_checkpoint(source: str | Path, given: Collection[str] = ()) -> dict[str, Any]:
    """The model as published, in the form of one of our checkpoints."""
    content, cfg = read_weights(source), get_cfg()
    _check_size(content["spec"], given)
    set_values(cfg, _keys(content.pop("spec")))
    return content | {
        "config": as_plain(cfg),
        "class_ids": list(range(len(content["class_names"]))),
    }
