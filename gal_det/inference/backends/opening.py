"""Which backend a model's name leads to."""

import logging
import os
import zlib
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from gal_det.data.images.boxes import BoxSet
from gal_det.errors import UserError
from gal_det.inference.backends import Backend
from gal_det.inference.backends.onnx_runtime import OnnxBackend

if TYPE_CHECKING:
    from gal_det.adapters.own_model import BuildModel
    from gal_det.inference.backends.open_vocabulary import Vocabulary

log = logging.getLogger(__name__)

_FINAL = "model_final.pth"
QUICK_MODEL = "model_quick.onnx"
MADE_FROM = "made_from"  # in a quick model's metadata: the checksum of its checkpoint


def checksum(checkpoint: Path) -> int:
    return zlib.crc32(checkpoint.read_bytes())


def model_in(source: str | Path) -> str | Path:
    """Return the final model, if the source is a run's folder, and else the source itself."""
    folder = Path(source).expanduser()
    if not (folder / "config.yaml").is_file() or (folder / "config.json").exists():
        return source
    if not (folder / _FINAL).is_file():
        raise UserError(
            f"The run in {source} has no {_FINAL}. Finish it with --resume, or name a checkpoint."
        )
    return folder / _FINAL


def _quick_model(folder: Path) -> OnnxBackend | None:
    """Return a run's quick model, if it is whole and was made from the present final model."""
    with suppress(UserError):
        backend = OnnxBackend.of_file(folder / QUICK_MODEL)
        if backend.metadata.get(MADE_FROM) == str(checksum(folder / _FINAL)):
            return backend
    return None


def open_with_words(
    source: str | Path,
    config_file: str | Path | None,
    device: str,
    classes: "Vocabulary | None",
    examples: BoxSet | None,
) -> Backend:
    from gal_det.inference.backends.open_vocabulary import OpenVocabularyBackend

    words = [classes] if isinstance(classes, str) else classes
    return OpenVocabularyBackend(os.fspath(source), config_file, device, words, examples)


def open_backend(
    source: str | Path,
    config_file: str | Path | None,
    device: str,
    build: "BuildModel | None" = None,
) -> Backend:
    model = model_in(source)
    is_for_cpu = str(device) in ("auto", "cpu")
    may_be_quick = model != source and is_for_cpu and not (config_file or build)
    if may_be_quick and (quick := _quick_model(Path(model).parent)):
        return quick
    if Path(model).suffix.lower() != ".onnx":
        from gal_det.inference.backends.pytorch import TorchBackend

        return TorchBackend(os.fspath(model), config_file, device, build)
    if config_file:
        log.warning("%s is not read: an ONNX file's input was fixed by its export.", config_file)
    if not is_for_cpu:
        log.warning("An ONNX file runs on the CPU. For the device %s, give the checkpoint.", device)
    return OnnxBackend.of_file(Path(model).expanduser())
