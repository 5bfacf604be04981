"""Checkpoint files. They hold tensors and plain types only, and loading one runs no code."""

import pickle
import re
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gal_det.engine.foreign import read_any
from gal_det.errors import UserError
from gal_det.files import replacing

FORMAT_VERSION = 1


class DamagedError(UserError):
    """The file is cut short or corrupt."""


def _on_cpu(value: Any, copies: dict[tuple[Any, ...], Tensor]) -> Any:
    """So that the file loads where there is no GPU. What was one tensor stays one."""
    if isinstance(value, Tensor) and not value.is_cpu:
        key = value.data_ptr(), value.shape, value.stride()
        if key not in copies:
            copies[key] = value.cpu()
        return copies[key]
    if isinstance(value, dict):
        return {key: _on_cpu(item, copies) for key, item in value.items()}
    return value


def save(path: Path, content: dict[str, Any]) -> None:
    with replacing(path) as file:
        torch.save({"format_version": FORMAT_VERSION, **_on_cpu(content, {})}, file)


def load(path: Path) -> dict[str, Any]:
    """One of our checkpoints; or, of anyone else's file, just `{"model": weights}`, and
    `dilation` if its training arguments have that."""
    if not path.is_file():
        hint = " Download it first." if str(path).startswith("http") else " Check the path."
        raise UserError(f"The checkpoint {path} is not a file.{hint}")
    try:
        content = read_any(path)
    except Exception as error:  # a damaged file can fail anywhere in the unpickler
        named = re.search(r"GLOBAL (\S+)", str(error))
        if isinstance(error, pickle.UnpicklingError) and named:
            raise UserError(
                f"{path} holds a Python object ({named[1]}), and loading that could run code. Save"
                " just its tensors, with torch.save(model.state_dict(), ...)."
            ) from error
        raise DamagedError(f"{path} is damaged, or is no PyTorch checkpoint.") from error

    if isinstance(content, dict) and "format_version" in content:
        if content["format_version"] != FORMAT_VERSION:
            raise UserError(
                f"{path} has format version {content['format_version']}, and this gal-det reads up"
                f" to {FORMAT_VERSION}. Upgrade gal-det."
            )
        return content
    arguments = content.get("args") if isinstance(content, dict) else None
    dilation = getattr(arguments, "__dict__", arguments if isinstance(arguments, dict) else {}).get(
        "dilation"
    )
    for key in ("model", "state_dict"):
        if isinstance(content, dict) and isinstance(content.get(key), dict):
            content = content[key]
    found = content.items() if isinstance(content, dict) else ()
    weights = {str(k).removeprefix("module."): v for k, v in found if isinstance(v, Tensor)}
    if not weights:
        raise UserError(f"{path} holds no weights. Give a checkpoint or a saved state_dict.")
    return {"model": weights} | ({} if dilation is None else {"dilation": bool(dilation)})
