#!/usr/bin/env python3
"""Writes docs/keys.md from the declarations in gal_det/config/keys.py."""

import ast
import sys
from collections.abc import Iterator
from itertools import groupby, takewhile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

from gal_det.config.layers import KEYS  # noqa: E402

PAGE = ROOT / "docs/keys.md"
_INTRODUCTION = """# Config keys

Give a key on the command line as `KEY VALUE`, or in a [config file](configuration.md). Several
values are written `1,2,3`. A number is at least 0 unless its row says otherwise. A shipped config
or the [plan](plan.md) replaces many of these defaults.

`tools/write_keys.py` writes this page from `gal_det/config/keys.py`.
"""


def _comments(body: list[ast.stmt], lines: list[str], group: str = "") -> Iterator[tuple[str, str]]:
    """Give each key's name, and the comment above its declaration."""
    for node in body:
        if isinstance(node, ast.ClassDef):
            yield from _comments(node.body, lines, f"{group}{node.name}.")
        elif isinstance(node, ast.Assign):
            upwards = (line.strip() for line in reversed(lines[: node.lineno - 1]))
            comment = [line[2:] for line in takewhile(lambda line: line.startswith("#"), upwards)]
            yield group + ast.unparse(node.targets[0]), " ".join(reversed(comment))


def _row(name: str, comment: str) -> str:
    key = KEYS[name]
    if not comment:
        raise ValueError(f"{name} has no comment above it")
    default = ",".join(map(str, key.default)) if isinstance(key.default, tuple) else key.default
    shown = "" if default == "" else f"`{default}`"
    return f"| `{name}` | {shown} | {key.rule.wanted if key.rule else ''} | {comment} |"


def _group(name: str) -> str:
    return name.partition(".")[0] if "." in name else "The run"


def page() -> str:
    source = (ROOT / "gal_det/config/keys.py").read_text(encoding="utf-8")
    keys = _comments(ast.parse(source).body, source.splitlines())
    lines = [_INTRODUCTION]
    for group, own in groupby(keys, key=lambda pair: _group(pair[0])):
        lines += [f"## {group}\n", "| Key | Default | Must be | Meaning |", "|---|---|---|---|"]
        lines += [*(_row(*pair) for pair in own), ""]
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
