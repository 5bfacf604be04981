"""Which files in a folder gal-det wrote. It removes or replaces those alone, and never reads them
as data. The record is a hidden file in that folder, with a line for each file as it was written.

A run's files are replaced only by a run, which holds its folder meanwhile. What the other commands
write is marked as a guest's, and only they replace it.
"""

import json
import logging
import shutil
import zlib
from collections.abc import Iterable
from contextlib import suppress
from itertools import count
from pathlib import Path

from gal_det import migrations

log = logging.getLogger(__name__)

RECORD = ".gal-det-files"
GROWING = ""  # the signature of a file that is being added to, and so is known by its name alone
_GUEST = "guest "  # before a signature
_MOST_KNOWN = 200
_CHUNK = 1 << 20

_known: dict[Path, tuple[tuple[int, int], dict[str, set[str]]]] = {}  # the last records read
_held: set[Path] = set()  # the folders of this process's runs


def signature(path: Path) -> str:
    checksum = 0
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK):
            checksum = zlib.crc32(chunk, checksum)
        return f"{file.tell()}={checksum:x}"


def hold(folder: Path) -> None:
    _held.add(folder.resolve())


def release(folder: Path) -> None:
    _held.discard(folder.resolve())


def _writer_of(path: Path) -> str:
    folder = path.parent.resolve()
    return _GUEST if _held.isdisjoint([folder, *folder.parents]) else ""


def _add(marks: set[str], mark: str) -> None:
    """Add a mark to a file's. A signature ends the time in which the file was growing."""
    marks.discard(GROWING)
    marks.add(mark)


def _state(record: Path) -> tuple[int, int]:
    found = record.stat()
    return found.st_size, found.st_mtime_ns


def written_in(folder: Path) -> dict[str, set[str]]:
    """Return by name the signatures that each file has had."""
    record = folder.absolute() / RECORD
    names = dict[str, set[str]]()
    with suppress(OSError):
        if record in _known and _known[record][0] == _state(record):
            return _known[record][1]
        for line in record.read_bytes().splitlines():
            with suppress(ValueError, TypeError):  # a line that a crash cut short
                name, mark = json.loads(line)
                _add(names.setdefault(name, set()), mark)
        if len(_known) > _MOST_KNOWN:
            _known.clear()
        _known[record] = _state(record), names
    return names


def note(path: Path, mark: str) -> None:
    record = path.parent.absolute() / RECORD
    names = written_in(path.parent)
    marks = names.setdefault(path.name, set())
    if mark != GROWING:
        mark = _writer_of(path) + mark
    if mark not in marks or (GROWING in marks and mark != GROWING):
        with record.open("a") as file:
            file.write("\n" + json.dumps([path.name, mark]))
        _add(marks, mark)
        _known[record] = _state(record), names


def adopt(paths: Iterable[Path]) -> None:
    """Record as ours the files that a library wrote for us, or a release that kept no record."""
    for path in filter(Path.is_file, paths):
        note(path, signature(path))


def seal(paths: Iterable[Path]) -> None:
    """Record growing files as they are now, so that a later change to them is noticed."""
    adopt(path for path in paths if GROWING in written_in(path.parent).get(path.name, ()))


def give_up_growing(paths: Iterable[Path]) -> None:
    """Disown the files that a killed command left growing, since an edit to them would not show."""
    for path in paths:
        if GROWING in written_in(path.parent).get(path.name, ()):
            note(path, "unknown")


def holds_run(folder: Path) -> bool:
    return "config.yaml" in written_in(folder) and (folder / "config.yaml").exists()


def is_ours(path: Path) -> bool:
    """Tell whether a file is as we wrote it, and is ours to replace now."""
    marks = written_in(path.parent).get(path.name, ())
    if not marks or not path.is_file() or path.is_symlink():
        return False
    writer = _writer_of(path)
    if GROWING in marks or writer + signature(path) in marks:
        return True
    return not (writer and holds_run(path.parent)) and migrations.has_mark_of_ends(path, marks)


def _exists(path: Path) -> bool:
    return path.exists() or path.is_symlink()


def name_aside(path: Path) -> Path:
    names = (f"{path.stem[:200]}.old{number or ''}{path.suffix}" for number in count())
    return next(other for other in map(path.with_name, names) if not _exists(other))


def make_room(path: Path) -> None:
    """Move what is there aside, unless it is ours to replace."""
    if _exists(path) and not is_ours(path):
        aside = path.rename(name_aside(path))
        is_runs = _writer_of(path) and holds_run(path.parent)
        why = "may be the run's" if is_runs else "is not as gal-det wrote it"
        log.warning("%s %s, so it is kept as %s", path, why, aside.name)


def copy_aside(path: Path) -> Path:
    return Path(shutil.copy(path, name_aside(path)))


def discard(path: Path) -> None:
    make_room(path)
    path.unlink(missing_ok=True)


def claim_growing(path: Path) -> Path:
    """Claim a log, which is then ours to add to."""
    make_room(path)
    note(path, GROWING)
    return path
