"""Zip and tar files, unpacked once into the cache."""

import hashlib
import lzma
import re
import shutil
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

from gal_det.data.reading import code_pages, limits
from gal_det.data.reading.cache import cached
from gal_det.errors import UserError

SUFFIXES = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz")
_UTF8_NAME = 0x800  # a zip member's flag


class _Member(NamedTuple):
    name: str
    size: int
    open: Callable[[], IO[bytes] | None] | None  # None for a link or a device


def _zip_names(members: list[zipfile.ZipInfo], path: Path) -> list[str]:
    """Without the flag, a name is in the code page of the machine that packed it."""
    raw = {
        m: m.filename.encode("cp437", "replace") for m in members if not m.flag_bits & _UTF8_NAME
    }
    joined = b"\n".join(raw.values())
    try:
        encoding = "utf-8"
        joined.decode()
    except UnicodeDecodeError:
        encoding = code_pages.stated_encoding() or code_pages.guess(joined, path)
        encoding = "cp850" if encoding == "cp1252" else encoding  # Windows packs with DOS's
    return [raw[m].decode(encoding, "replace") if m in raw else m.filename for m in members]


def _zip_members(path: Path) -> Iterator[_Member]:
    with zipfile.ZipFile(path) as archive:
        members = [
            member for member in archive.infolist() if not member.filename.endswith(("/", "\\"))
        ]
        _check_limits(path, len(members), sum(member.file_size for member in members))
        for member, name in zip(members, _zip_names(members, path), strict=True):
            is_link = stat.S_ISLNK(member.external_attr >> 16)
            yield _Member(
                name, member.file_size, None if is_link else partial(archive.open, member)
            )


def _tar_members(path: Path) -> Iterator[_Member]:
    with tarfile.open(path) as archive:
        for member in archive:
            if member.islnk():  # a second name of an earlier file
                size = archive.getmember(member.linkname).size
                yield _Member(member.name, size, partial(archive.extractfile, member))
            elif not member.isdir():
                opener = partial(archive.extractfile, member) if member.isfile() else None
                yield _Member(member.name, member.size, opener)


def _check_limits(path: Path, files: int, size: int) -> None:
    if files > limits.ARCHIVE_FILES or size > limits.LARGE_FILE_BYTES:
        raise UserError(
            f"{path} unpacks to more than the limit of {limits.LARGE_FILE_BYTES >> 20:,} MiB or"
            f" {limits.ARCHIVE_FILES:,} files. Unpack it yourself and give the folder."
        )


def _unpack(path: Path, folder: Path) -> None:
    total = 0
    members = _zip_members(path) if zipfile.is_zipfile(path) else _tar_members(path)
    for count, member in enumerate(members, 1):
        name = member.name.replace("\\", "/")
        if name.startswith("/") or re.match(r"[A-Za-z]:", name) or ".." in name.split("/"):
            raise UserError(f"{path} holds a path that leads outside it: {member.name}.")
        source = member.open and member.open()
        if source is None:
            raise UserError(f"{path} holds a link, {member.name}. Pack the files themselves.")
        total += member.size
        _check_limits(path, count, total)
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with source, (folder / name).open("wb") as file:
            shutil.copyfileobj(source, file)


def unpacked(path: Path) -> Path:
    """The folder with the archive's files. One that has changed is unpacked anew."""
    about = path.stat()
    key = hashlib.sha256(repr((path.resolve(), about.st_size, about.st_mtime_ns)).encode())
    damage = (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, KeyError)
    try:
        # The archive's own name is left out, since `train.zip` would name a split.
        return cached(f"archive-{int(key.hexdigest()[:12], 16)}", partial(_unpack, path))
    except UserError:
        raise
    except (*damage, OSError, RuntimeError, ValueError) as error:  # RuntimeError: a password
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0].rstrip(":")
        raise UserError(f"Cannot unpack {path}: {cause}. Unpack it and give the folder.") from error
