"""The one way in which gal-det writes a file. It never destroys one that is not its own, and a
crash or a full disk leaves the old one whole."""

import csv
import errno
import filecmp
import io
import json
import os
import re
import shutil
import sys
from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, count
from pathlib import Path
from typing import IO

from gal_det import ownership
from gal_det.errors import UserError

_LONGEST_NAME = 150  # bytes; that leaves room for what is added


def _make_room(path: Path, new: Path, own: bool) -> None:
    if own:
        ownership.make_room(path)
        ownership.note(path, ownership.signature(new))
    elif not (path.is_file() and filecmp.cmp(path, new, shallow=False)):
        ownership.make_room(path)


@contextmanager
def replacing(path: Path, *, shared: bool = False, own: bool = True) -> Iterator[IO[bytes]]:
    """Give a file that takes `path`'s place once it is complete and on disk. If it is `shared`,
    it is in our cache, and other processes may be writing it too. An `own` file is our output,
    which we may replace later; any other is the user's from now on. Whatever else is at `path` is
    moved aside."""
    name = os.fsdecode(os.fsencode(path.name)[:200])  # the whole might leave no room
    partial = path.with_name(f".{name}{f'.{os.getpid()}' if shared else ''}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if not shared:
                _make_room(path, partial, own)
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


@contextmanager
def growing(path: Path) -> Iterator[IO[bytes]]:
    """Give a new file that others can read while it is written."""
    path.parent.mkdir(parents=True, exist_ok=True)
    ownership.discard(path)
    try:
        with ownership.claim_growing(path).open("wb") as file:
            yield file
    finally:
        ownership.seal([path])


def cut_back(path: Path, size: int, end: bytes) -> None:
    """Restore a growing file of ours to a size at which it was whole, and closed with `end`."""
    if not size:
        ownership.discard(path)
        return
    with path.open("r+b") as file:
        file.truncate(size)
        file.seek(size - len(end))
        file.write(end)
    ownership.adopt([path])


def write_text(path: Path, text: str, *, own: bool = True) -> None:
    with replacing(path, own=own) as file:
        file.write(text.encode(errors="backslashreplace"))


def copy_file(source: str | Path, path: Path) -> None:
    """Write a copy, which is the user's from now on."""
    with open(source, "rb") as original, replacing(path, own=False) as file:
        shutil.copyfileobj(original, file)


def link_folder(path: Path, target: str) -> None:
    """Give a folder a second name, where the system has links. It is never read as data."""
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.symlink_to(target, target_is_directory=True)
        ownership.note(path, target)


def require_empty(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise UserError(f"{folder} is not an empty folder. Choose a new --output.")


@contextmanager
def holding(folder: Path) -> Iterator[None]:
    """Have a folder to oneself. If it is new and stays empty, it is removed again."""
    made = [each for each in (folder, *folder.parents) if not each.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(
            f"Cannot write in {folder}: {error.strerror}. Choose another --output."
        ) from error
    with _locked(folder):
        try:
            yield
        finally:
            with suppress(OSError):
                for each in made:
                    each.rmdir()


@contextmanager
def filling(folder: Path) -> Iterator[None]:
    """Have an empty folder to oneself."""
    require_empty(folder)
    with holding(folder):
        require_empty(folder)
        yield


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UserError(
                f"Another command is filling {folder}. Choose a new --output."
            ) from None
        except OSError:
            pass  # a network file system without locks
        yield
    finally:
        os.close(descriptor)


def write_json(path: Path, value: object, indent: int | None = 2, *, own: bool = True) -> None:
    write_text(path, json.dumps(value, indent=indent, ensure_ascii=False) + "\n", own=own)


def as_cell(value: object) -> object:
    """Return a value as a CSV cell that no spreadsheet takes for a formula."""
    is_risky = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return (
        f"'{value}"
        if is_risky and not re.fullmatch(r"-+|\+|[-+][\d.,' ]+([eE][-+]?\d+)?", str(value))
        else value
    )


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(map(as_cell, row) for row in rows)
    return text.getvalue()


def as_file_name(text: str) -> str:
    """Return a user's text as the name of one visible file or folder, on any system."""
    plain = re.sub(r'[\x00-\x1f\x7f/\\:*?"<>|]|^[. ]|[. ]$', "_", text)
    return plain.encode(errors="replace")[:_LONGEST_NAME].decode(errors="ignore") or "_"


def free_stem(stem: str, taken: Container[str], first: int = 2) -> str:
    """Return the stem, if need be with a number from `first` on. `taken` holds stems in folded
    case."""
    stems = chain([stem], (f"{stem}_{number}" for number in count(first)))
    return next(each for each in stems if each.casefold() not in taken)


def new_evaluation_folder(run: Path) -> Path:
    """Return a free place inside a run's folder, for scores that are not the run's own."""
    places = (run / "evaluations" / str(number) for number in count(1))
    return next(each for each in places if not each.exists())
