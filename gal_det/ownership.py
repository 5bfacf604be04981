"""Which files in a folder gal-det wrote. It removes or replaces those alone, and never reads them
as data. The record is a hidden file in that folder, with a line for each file as it was written."""

import json
import logging
import zlib
from collections.abc import Iterable
from contextlib import suppress
from itertools import count
from pathlib import Path

log = logging.getLogger(__name__)

RECORD = ".gal-det-files"
GROWING = ""  # the signature of a file that is added to, and so is known by its name alone
_ENDS = 1 << 16

_known: dict[Path, tuple[tuple[int, int], dict[str, set[str]]]] = {}  # the last record read


def signature(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(_ENDS)
        size = file.seek(0, 2)
        file.seek(max(size - _ENDS, 0))
        return f"{size}:{zlib.crc32(head + file.read()):x}"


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
                names.setdefault(name, set()).add(mark)
        _known.clear()
        _known[record] = _state(record), names
    return names


def note(path: Path, mark: str) -> None:
    record = path.parent.absolute() / RECORD
    names = written_in(path.parent)
    if mark not in names.setdefault(path.name, set()):
        with record.open("a") as file:
            file.write("\n" + json.dumps([path.name, mark]))
        names[path.name].add(mark)
        _known[record] = _state(record), names


def adopt(paths: Iterable[Path]) -> None:
    """Record as ours the files that a library wrote for us, or a release that kept no record."""
    for path in filter(Path.is_file, paths):
        note(path, signature(path))


def is_ours(path: Path) -> bool:
    marks = written_in(path.parent).get(path.name, ())
    is_plain = path.is_file() and not path.is_symlink()
    return bool(marks) and is_plain and (GROWING in marks or signature(path) in marks)


def _exists(path: Path) -> bool:
    return path.exists() or path.is_symlink()


def name_aside(path: Path) -> Path:
    names = (f"{path.stem[:200]}.old{number or ''}{path.suffix}" for number in count())
    return next(other for other in map(path.with_name, names) if not _exists(other))


def make_room(path: Path) -> None:
    """Move what is there aside, unless it is ours to replace."""
    if _exists(path) and not is_ours(path):
        aside = path.rename(name_aside(path))
        log.warning("%s is not as gal-det wrote it, so it is kept as %s", path, aside.name)


def discard(path: Path) -> None:
    make_room(path)
    path.unlink(missing_ok=True)


def claim_growing(path: Path) -> Path:
    """Claim a log, which is then ours to add to."""
    make_room(path)
    note(path, GROWING)
    return path
