"""Checkpoint files. They hold tensors and plain types only, and loading one runs no code."""

import pickle
import re
from collections.abc import Iterable, Mapping
from io import BytesIO
from pathlib import Path
from typing import IO, Any, cast

import torch
from torch import Tensor

from gal_det import migrations
from gal_det.checkpoint.unpickling import read_any
from gal_det.config.stored import Tree
from gal_det.data.facts import Facts
from gal_det.data.splits.identity import Learned, Marks
from gal_det.errors import UserError
from gal_det.files import replacing

FORMAT_VERSION = 1
State = dict[str, Any]  # as PyTorch's `state_dict` gives it


class Checkpoint(Facts, total=False):
    """See docs/architecture.md."""

    format_version: int
    task: str
    engine: str
    step: int
    model: Mapping[str, Tensor]
    config: Tree
    plan: Mapping[str, Any]  # `Plan.stored`
    train_samples: int
    train_digest: str
    trained_on: list[tuple[list[str], Tensor]]  # `Learned`
    related: list[tuple[list[str], Tensor]]  # its `relatives`
    set_aside: Tensor  # the marks of the training samples on which its settings are chosen
    provenance: dict[str, str]
    training: State
    dilation: bool  # only of others' files


def learned_by(checkpoint: Checkpoint) -> Learned:
    def marks_in(stored: Iterable[tuple[list[str], Tensor]]) -> Marks:
        return {tuple(names): marks.numpy() for names, marks in stored}

    trained_on = marks_in(checkpoint.get("trained_on", ()))
    return Learned(trained_on, marks_in(checkpoint.get("related", ())))


def as_stored(learned: Learned) -> list[tuple[list[str], Tensor]]:
    return [(list(names), torch.from_numpy(marks)) for names, marks in learned.marks.items()]


class DamagedError(UserError):
    """The file is cut short or corrupt."""


def _on_cpu(value: object, copies: dict[object, Tensor]) -> object:
    """Move tensors to the CPU, so that the file loads where there is no GPU. What was one tensor
    stays one."""
    if isinstance(value, Tensor) and not value.is_cpu:
        key = value.data_ptr(), value.shape, value.stride()
        if key not in copies:
            copies[key] = value.cpu()
        return copies[key]
    if isinstance(value, dict):
        return {key: _on_cpu(item, copies) for key, item in value.items()}
    return value


def _share_unchanged(content: Checkpoint) -> None:
    """Make each trained tensor that equals the evaluated one, as a frozen one does, that very
    tensor. The file then holds it once."""
    evaluated = content.get("model", {})
    trained = content.get("training", {}).get("model", {})
    for name in trained.keys() & evaluated.keys():
        if trained[name].dtype == evaluated[name].dtype and trained[name].equal(evaluated[name]):
            trained[name] = evaluated[name]


def _write(content: Checkpoint, file: IO[bytes]) -> None:
    stored = cast(Checkpoint, _on_cpu({"format_version": FORMAT_VERSION, **content}, {}))
    _share_unchanged(stored)
    torch.save(stored, file)


def save(path: Path, content: Checkpoint) -> None:
    with replacing(path) as file:
        _write(content, file)


def size_of(content: Checkpoint) -> int:
    """Return the bytes of its file."""
    _write(content, file := BytesIO())
    return file.tell()


def load(path: Path) -> Checkpoint:
    """Read one of our checkpoints. Of anyone else's file, read just `{"model": weights}`, and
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
        return cast(Checkpoint, migrations.checkpoint(content))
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
    return (
        {"model": weights} if dilation is None else {"model": weights, "dilation": bool(dilation)}
    )
