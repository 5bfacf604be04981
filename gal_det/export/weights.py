"""`export --format weights`: a checkpoint without the state that resuming needs."""

import logging
from pathlib import Path

import torch

from gal_det.checkpoint import checkpoints
from gal_det.errors import UserError
from gal_det.files import replacing

log = logging.getLogger(__name__)


def export_weights(source: str, path: Path) -> None:
    content = checkpoints.load(Path(source).expanduser())
    if content.pop("training", None) is None:
        raise UserError(f"{source} holds nothing but weights already.")
    if path.exists():
        raise UserError(f"{path} exists. Choose another --output.")
    with replacing(path, own=False) as file:
        torch.save(content, file)
    log.info("Wrote %s, of %.1f MB", path, path.stat().st_size / 1e6)
