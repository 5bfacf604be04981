"""Text files in any encoding, and JSON, YAML and XML in them. None of these runs code."""

import codecs
import gc
import io
import json
import logging
import mmap
import re
import unicodedata
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import yaml
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from gal_det.data.reading import code_pages, limits
from gal_det.errors import UserError

log = logging.getLogger(__name__)

_SLOW_CHARACTERS = 100_000_000  # of JSON; so many take seconds to parse

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECLARED = re.compile(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)")
_LINE_END = re.compile(r"\r+\n|\r")
# An object in someone's JSON or YAML file. Nothing is known of its values.
Document = dict[str, Any]

_SafeLoader: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)  # libyaml is ten times as fast
_TextLoader: Any = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


def marked_encoding(head: bytes) -> str | None:
    """Return the encoding shown by a byte-order mark, or that of UTF-16 without one."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if b"\0" not in head:
        return None
    import chardet

    encoding = chardet.detect(head)["encoding"] or ""
    return encoding if encoding.startswith("utf-16") else None


def _decode(data: bytes, marked: str | None, path: Path) -> str:
    if marked or data.isascii():
        return data.decode(marked or "ascii")
    stated = code_pages.stated_encoding()
    with suppress(UnicodeDecodeError):
        text = data.decode()
        # A character or two of a code page can be valid UTF-8 by chance.
        if not stated or len(data) - len(text) > 2:
            return text
    declared = _DECLARED.match(data)
    if declared and not stated and not declared[1].lower().startswith(b"utf"):
        return data.decode(declared[1].decode())
    return data.decode(stated or code_pages.guess(data, path))


def holds_text(path: Path, pattern: re.Pattern[bytes]) -> bool:
    """Search a whole file for ASCII text, without holding it in memory."""
    with suppress(OSError, ValueError), path.open("rb") as file:
        if marked_encoding(file.read(4)):
            return bool(pattern.search(read_text(path, limits.LARGE_FILE_BYTES).encode()))
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            return bool(pattern.search(content))
    return False


def read_head(path: Path, size: int) -> str:
    """Return the start of a file, good enough to tell its format; empty if it is not text."""
    try:
        with path.open("rb") if path.is_file() else io.BytesIO() as file:
            data = file.read(size)
    except OSError:
        return ""
    encoding = marked_encoding(data)
    if b"\0" in data[:1024] and not encoding:
        return ""
    text = data.decode(encoding or "utf-8", errors="replace").lstrip("\ufeff")
    return _LINE_END.sub("\n", text) if "\r" in text else text


def read_text(path: Path, limit: int = limits.SMALL_FILE_BYTES) -> str:
    """Return a file's text, with every kind of line end as a line feed."""
    limits.check_size(path, limit)
    try:
        with path.open("rb") as file:
            head = file.read(1024)
            encoding = marked_encoding(head)
            if b"\0" in head and not encoding:
                raise UserError(f"{path} holds zero bytes, so it is not text. Check the path.")
            file.seek(0)
            data = file.read()
        text = _decode(data, encoding, path)
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}.") from error
    except (UnicodeError, LookupError) as error:
        raise UserError(
            f"Cannot decode {path}: {error}. Save it as UTF-8, or set DATASETS.ENCODING."
        ) from error
    if "\r" in text:
        text = _LINE_END.sub("\n", text)
    return text.lstrip("\ufeff").rstrip("\x1a")


def _too_deep(path: Path) -> UserError:
    return UserError(f"{path} is nested more than {limits.NESTING} deep. Is it the right file?")


def read_json(path: Path) -> Any:
    limits.check_memory(path, 3)
    text = read_text(path, limits.LARGE_FILE_BYTES)
    if len(text) > _SLOW_CHARACTERS:
        log.info("Reading the %s MB of %s", f"{len(text) / 1e6:,.0f}", path.name)
    collecting = gc.isenabled()
    gc.disable()  # parsing makes no cycles, and collecting doubles its time
    try:
        return json.loads(text)
    except MemoryError:
        raise limits.out_of_memory(path) from None
    except RecursionError:
        raise _too_deep(path) from None
    except ValueError as error:
        raise UserError(f"{path} is not valid JSON: {error}. Mend or export it again.") from error
    finally:
        if collecting:
            gc.enable()


class _Loader(_SafeLoader):
    """Reads `1e-4` as a number and refuses a repeated key, unlike YAML 1.1's loader."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"the key {key.value} appears twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), "-+0123456789."
)
_Loader.add_constructor(
    "tag:yaml.org,2002:python/tuple", _Loader.yaml_constructors["tag:yaml.org,2002:seq"]
)


def _check_yaml_size(text: str, path: Path) -> None:
    nodes = 0
    sizes: dict[str | None, int] = {}
    unclosed: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in unclosed):
                raise _too_deep(path)
            nodes += sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.CollectionStartEvent):
            unclosed.append((event.anchor, nodes))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = unclosed.pop()
            sizes[anchor] = nodes - before
        nodes += 1
        if len(unclosed) > limits.NESTING:
            raise _too_deep(path)
        if nodes > limits.YAML_NODES:
            raise UserError(
                f"{path} expands to more than the limit of {limits.YAML_NODES:,} values."
            )


def read_yaml(path: Path, *, as_text: bool = False) -> Any:
    """Read a YAML file. With `as_text` every scalar stays a string, so that a class called `no` is
    not False."""
    text = read_text(path)
    try:
        _check_yaml_size(text, path)
        return yaml.load(text, _TextLoader if as_text else _Loader)
    except UserError:
        raise
    except (yaml.YAMLError, ValueError, TypeError) as error:
        if "nesting depth" in str(error):  # libyaml has a limit of its own
            raise _too_deep(path) from error
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}" if mark else ""
        cause = getattr(error, "problem", None) or error
        raise UserError(f"{path}{place} is not valid plain YAML: {cause}.") from error


def read_xml(path: Path, limit: int = limits.SMALL_FILE_BYTES) -> Element:
    text = re.sub(r"^\s*<\?xml[^>]*>", "", read_text(path, limit))
    depth = 0
    try:
        for event, element in iterparse(io.StringIO(text), ("start", "end")):
            depth += 1 if event == "start" else -1
            if depth > limits.NESTING:
                raise _too_deep(path)
            element.tag = element.tag.rpartition("}")[2].lower()
    except DefusedXmlException as error:
        raise UserError(
            f"{path} declares XML entities, which are not expanded. Remove them."
        ) from error
    except ParseError as error:
        raise UserError(f"{path} is not valid XML: {error}. Mend or export it again.") from error
    return element


def clean_name(name: object) -> str:
    """Return a class name without stray spaces, and with its accents encoded one way."""
    text = str(name).replace("\0", "").encode(errors="replace").decode()
    return " ".join(unicodedata.normalize("NFC", text).split())


def parse_number(value: object) -> float:
    """Return a coordinate given as a number or as text, with either decimal mark; else NaN."""
    try:
        return float(value.replace(",", ".") if isinstance(value, str) else value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return float("nan")
