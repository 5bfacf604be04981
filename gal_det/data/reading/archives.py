"""Zip and tar files, unpacked once into the cache."""

import gzip
import hashlib
import json
import lzma
import os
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
from gal_det.files import replacing

SUFFIXES = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz")
_RECORD = ".gal-det-archive"
_UTF8_NAME = 0x800  # a zip member's flag


class _Member(NamedTuple):
    name: str
    size: int
    open: Callable[[], IO[bytes] | None] | None  # None for a link or a device


def _zip_names(members: list[zipfile.ZipInfo], path: Path) -> list[str]:
    """Return the members' names. Without the flag, a name is in the code page of the machine that
    packed it."""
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
        # tarfile takes a cut or a bad header for the end, and never reaches the checksum.
        archive.fileobj.seek(archive.offset)
        is_whole = archive.fileobj.read(tarfile.BLOCKSIZE) == bytes(tarfile.BLOCKSIZE)
        while archive.fileobj.read(1 << 20):
            pass
        if not is_whole:
            raise EOFError("it ends too soon")


def _members(path: Path) -> Iterator[_Member]:
    """List an archive's members. A tar file that ends in a zip looks like that zip from behind."""
    is_zip = path.suffix.lower() == ".zip" or zipfile.is_zipfile(path)
    return _zip_members(path) if is_zip and not tarfile.is_tarfile(path) else _tar_members(path)


def _check_limits(path: Path, files: int, size: int) -> None:
    if files > limits.ARCHIVE_FILES or size > limits.LARGE_FILE_BYTES:
        raise UserError(
            f"{path} unpacks to more than the limit of {limits.LARGE_FILE_BYTES >> 20:,} MiB or"
            f" {limits.ARCHIVE_FILES:,} files. Unpack it yourself and give the folder."
        )


def _unpack(path: Path, folder: Path) -> None:
    total = 0
    for count, member in enumerate(_members(path), 1):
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
    sizes = {str(f.relative_to(folder)): f.stat().st_size for f in folder.rglob("*") if f.is_file()}
    record = {"stamp": _stamp(path), "digest": _digest(path), "sizes": sizes}
    (folder / _RECORD).write_text(json.dumps(record))


def _stamp(path: Path) -> list[int]:
    return [path.stat().st_size, path.stat().st_mtime_ns]


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_current(path: Path, folder: Path) -> bool:
    """Tell whether the folder has all that the archive has now."""
    try:
        record = json.loads((folder / _RECORD).read_bytes())
        if record["stamp"] != _stamp(path):
            if record["digest"] != _digest(path):
                return False
            with replacing(folder / _RECORD, shared=True) as file:
                file.write(json.dumps(record | {"stamp": _stamp(path)}).encode())
        return all(
            os.path.getsize(os.path.join(folder, f)) == n for f, n in record["sizes"].items()
        )
    except (OSError, ValueError, KeyError):
        return False


def unpacked(path: Path) -> Path:
    """Return the folder with the archive's files. A changed archive replaces its earlier copy."""
    key = hashlib.sha256(os.fsencode(path.resolve()))
    damage = (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, KeyError)
    try:
        # The archive's own name is left out, since `train.zip` would name a split.
        name = f"archive-{int(key.hexdigest()[:12], 16)}"
        return cached(name, partial(_unpack, path), partial(_is_current, path))
    except UserError:
        raise
    except (*damage, OSError, RuntimeError, ValueError) as error:  # RuntimeError: a password
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0].rstrip(":")
        is_damaged = isinstance(error, (*damage, gzip.BadGzipFile))
        advice = "It is cut short or damaged: get it again" if is_damaged else "Unpack it yourself"
        raise UserError(f"Cannot unpack {path}: {cause}. {advice}.") from error
