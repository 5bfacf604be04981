"""Sizes beyond which input is refused before it is read."""

import zipfile
from pathlib import Path

from gal_det.errors import UserError

PIXELS = 250_000_000
NESTING = 100
YAML_NODES = 1_000_000  # with aliases expanded
SMALL_FILE_BYTES = 64 << 20  # configs, one image's labels, split lists
LARGE_FILE_BYTES = 16 << 30  # annotation files, tables, arrays; archives once unpacked


def check_size(path: Path, limit: int) -> None:
    try:
        size = path.stat().st_size
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if not path.is_file():
        raise UserError(f"{path} is not a file. Check the path.")
    if path.suffix.lower() in (".npz", ".xlsx") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
    if size > limit:
        raise UserError(
            f"{path} holds {size >> 20:,} MiB; the limit for such a file is {limit >> 20:,} MiB."
            " Split it, or check that it is the right file."
        )
