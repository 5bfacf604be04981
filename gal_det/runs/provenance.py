"""What a run's scores rest on besides its config: the labels, the user's own augmentation and the
starting weights. Nothing is resumed or reused unless these agree."""

import logging
from collections.abc import Mapping
from pathlib import Path

from fvcore.common.config import CfgNode

from gal_det import ownership
from gal_det.data.splits.sources import Splits
from gal_det.errors import UserError

log = logging.getLogger(__name__)

Provenance = Mapping[str, str]  # one that an earlier release stored is empty


def _name_of(function: object) -> str:
    return getattr(function, "__qualname__", type(function).__qualname__) if function else ""


def start_digest(cfg: CfgNode) -> str:
    """Return what tells local starting weights apart. Those of the hub have `MODEL.REVISION`."""
    source = cfg.MODEL.WEIGHTS or cfg.MODEL.PRETRAINED
    path = Path(source).expanduser()
    files = sorted(path.glob("*.safetensors")) if source and path.is_dir() else [path]
    return " ".join(ownership.signature(file) for file in files if file.is_file())


def provenance_of(splits: Splits, augment: object = None) -> dict[str, str]:
    return {**splits.label_digests, "augment": _name_of(augment)}


def differs(name: str, now: Provenance, then: Provenance) -> bool:
    return name in then and now.get(name, "") != then[name]


def check_training(now: Provenance, then: Provenance) -> None:
    """Refuse to go on training with other labels, or with `augment` added or left out."""
    if differs("train", now, then) or differs("keypoints", now, then):
        raise UserError(
            "Cannot resume: the labels of DATASETS.TRAIN have changed since this run began. Start a"
            " new run from its weights with MODEL.WEIGHTS."
        )
    if not differs("augment", now, then):
        return
    if not (now["augment"] and then["augment"]):
        began = f"with augment={then['augment']}" if then["augment"] else "without augment"
        raise UserError(
            f"Cannot resume: this run began {began}. Resume it in the same way with gal_det.train,"
            " or start a new run from its weights with MODEL.WEIGHTS."
        )
    log.warning("This run began with augment=%s, and now has %s", then["augment"], now["augment"])
