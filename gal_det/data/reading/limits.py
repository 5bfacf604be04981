"""Sizes beyond which input is refused before it is read."""

import zipfile
from contextlib import suppress
from pathlib import Path

from gal_det.errors import UserError
from gal_det.memory import memory_limit

PIXELS = 250_000_000
OUTLINE_POINTS = 1_000_000
OUTLINE_REACH = 8  # sides of its image, by which an outline may lie outside that
NESTING = 100
YAML_NODES = 1_000_000  # with aliases expanded
SMALL_FILE_BYTES = 64 << 20  # configs, one image's labels, split lists
LARGE_FILE_BYTES = 16 << 30  # annotation files, tables, arrays; archives once unpacked
ARCHIVE_FILES = 2_000_000


def check_size(path: Path, limit: int) -> None:
    try:
        size = path.stat().st_size
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if not path.is_file():
        raise UserError(f"{path} is not a file. Check the path.")
    if path.suffix.lower() in (".npz", ".xlsx") and zipfile.is_zipfile(path):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
    if size > limit:
        raise UserError(
            f"{path} holds {size >> 20:,} MiB; the limit for such a file is {limit >> 20:,} MiB."
            " Split it, or check that it is the right file."
        )


def out_of_memory(path: Path) -> UserError:
    return UserError(
        f"{path} holds {path.stat().st_size >> 20:,} MiB, and reading it takes more than this"
        f" process's limit of {memory_limit() / 2**20:,.0f} MiB of memory. Split it, or use a part."
    )


def check_memory(path: Path, growth: int) -> None:
    """Refuse a file that, at least `growth` times as large once parsed, cannot fit in memory."""
    check_size(path, LARGE_FILE_BYTES)
    if path.stat().st_size * growth > memory_limit():
        raise out_of_memory(path)
