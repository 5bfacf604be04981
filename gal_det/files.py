"""Writing files so that a crash or a full disk leaves the old one whole."""

import errno
import json
import os
import re
from collections.abc import Container, Iterator
from contextlib import contextmanager
from itertools import chain, count
from pathlib import Path
from typing import IO

from gal_det import ownership
from gal_det.errors import UserError


@contextmanager
def replacing(path: Path, *, shared: bool = False, own: bool = True) -> Iterator[IO[bytes]]:
    """Give a file that takes `path`'s place once it is complete and on disk. If it is `shared`,
    other processes may be writing it too. An `own` file is our output, which replaces nobody
    else's; any other is the user's from now on."""
    name = os.fsdecode(os.fsencode(path.name)[:200])  # the whole might leave no room
    partial = path.with_name(f".{name}{f'.{os.getpid()}' if shared else ''}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if own and not shared:
                ownership.make_room(path)
                ownership.note(path, ownership.signature(partial))
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except (OSError, RuntimeError) as error:
        # torch.save turns a failed write into a RuntimeError of its own.
        cause = error if isinstance(error, OSError) else error.__context__
        if not isinstance(cause, OSError):
            raise
        is_full = cause.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        advice = "free some space or " if is_full else ""
        raise UserError(
            f"Cannot write {path}: {cause.strerror or cause}. Earlier files are intact; {advice}"
            "choose another folder."
        ) from error


def write_text(path: Path, text: str, *, own: bool = True) -> None:
    with replacing(path, own=own) as file:
        file.write(text.encode(errors="backslashreplace"))


def write_json(path: Path, value: object, indent: int | None = 2, *, own: bool = True) -> None:
    write_text(path, json.dumps(value, indent=indent, ensure_ascii=False) + "\n", own=own)


def as_cell(value: object) -> object:
    """Return a value as a CSV cell that no spreadsheet takes for a formula."""
    is_risky = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return (
        f"'{value}"
        if is_risky and not re.fullmatch(r"[-+][\d.,' ]+([eE][-+]?\d+)?", str(value))
        else value
    )


def free_stem(stem: str, taken: Container[str], first: int = 2) -> str:
    """Return the stem, if need be with a number from `first` on. `taken` holds stems in folded
    case."""
    stems = chain([stem], (f"{stem}_{number}" for number in count(first)))
    return next(each for each in stems if each.casefold() not in taken)
