"""One look at a data set's folder, which every format then consults."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TypeVar

from gal_det.data.discovery.mask_pairs import find_masks, without_previews
from gal_det.data.images.files import is_image
from gal_det.data.problems import ReadOptions
from gal_det.data.reading.paths import ImageIndex, split_named, walk
from gal_det.data.reading.text import read_head

T = TypeVar("T")

HEAD_BYTES = 1 << 16
_JSON_KEY = re.compile(r'"(\w{1,24})"\s*:')
_UPLOAD_PREFIX = re.compile(r"(?<![^/])[0-9a-f]{8}(-[0-9a-f]{4}){0,3}(-[0-9a-f]{12})?-(?=[^/]+$)")
_XML_ROOT = re.compile(r"<(?:[\w.-]+:)?([A-Za-z_][\w.-]*)")


def stem_of(path: str | Path) -> str:
    """Return a file's name without folders, suffix and case, whichever system wrote the path."""
    name = os.fspath(path).replace("\\", "/").rpartition("/")[2]
    return os.path.splitext(name)[0].casefold()


def as_before_upload(name: str) -> str:
    """Return a name without the prefix that Label Studio gives an uploaded file."""
    return _UPLOAD_PREFIX.sub("", name)


def sample_of(items: Sequence[T], most: int) -> Sequence[T]:
    return items[:: len(items) // most + 1]


@dataclass
class Scan:
    """If one file was `given`, it is the only one besides the images, which are its folder's."""

    root: Path
    options: ReadOptions
    given: Path | None = None
    _keys: dict[Path, frozenset[str]] = field(default_factory=dict)
    _key_sets: dict[frozenset[str], frozenset[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, path: Path, options: ReadOptions) -> "Scan":
        return cls(path, options) if path.is_dir() else cls(path.parent, options, path)

    @cached_property
    def _found(self) -> tuple[list[str], dict[str, list[Path]]]:
        images: list[str] = []
        others: dict[str, list[Path]] = {}
        for file in walk(self.root):
            if is_image(file):
                images.append(file)
            else:
                others.setdefault(os.path.splitext(file)[1].lower(), []).append(Path(file))
        return without_previews(images), others

    @cached_property
    def masks(self) -> dict[str, str | None]:
        """Return the pictures that are masks, each with its image if it has one."""
        return {} if self.options.masks == "none" else find_masks(self._found[0], self.root)

    @cached_property
    def images(self) -> list[str]:
        return [file for file in self._found[0] if file not in self.masks]

    def having(self, *suffixes: str) -> list[Path]:
        if self.given:
            return [self.given] if self.given.suffix.lower() in suffixes else []
        return [file for suffix in suffixes for file in self._found[1].get(suffix, [])]

    @cached_property
    def stems(self) -> frozenset[str]:
        """Return the images' stems."""
        return frozenset(map(stem_of, self.images))

    def has_image(self, name: str) -> bool:
        return stem_of(name) in self.stems or stem_of(as_before_upload(name)) in self.stems

    @property
    def others(self) -> list[Path]:
        """Return the files that are no images."""
        return self.having(*self._found[1])

    def named_like_images(self, files: Iterable[Path]) -> list[Path]:
        """Return the files such as `a.json` or `a.jpg.json`, for `a.jpg`."""
        return [f for f in files if stem_of(f) in self.stems or stem_of(f.stem) in self.stems]

    @cached_property
    def index(self) -> ImageIndex:
        root = self.options.image_root
        return ImageIndex(Path(root)) if root else ImageIndex(self.root, self.images)

    def split_of(self, folder: Path) -> str | None:
        return split_named(folder.relative_to(self.root))

    def json_keys(self, path: Path) -> frozenset[str]:
        """Return the keys near a JSON file's start, and `[` or `{` as it opens."""
        if path not in self._keys:
            head = read_head(path, HEAD_BYTES)
            keys = frozenset([*_JSON_KEY.findall(head), head.lstrip()[:1]])
            self._keys[path] = self._key_sets.setdefault(keys, keys)  # most files have the same
        return self._keys[path]

    @cached_property
    def xml_roots(self) -> dict[Path, str]:
        """Return each XML file's outermost tag."""
        heads = (re.sub(r"(?s)<!--.*?-->", "", read_head(f, 4096)) for f in self.having(".xml"))
        tags = (found[1].lower() if (found := _XML_ROOT.search(head)) else "" for head in heads)
        return dict(zip(self.having(".xml"), tags, strict=True))

    def with_their_like(self, files: list[Path], suffix: str) -> list[Path]:
        """Return a format's files, and any beside them that are named like an image. If those are
        something else, or damaged, the reader must say so."""
        folders = {os.path.dirname(file) for file in files}
        own = set(files)
        beside = [f for f in self.having(suffix) if f not in own and os.path.dirname(f) in folders]
        return sorted([*files, *self.named_like_images(beside)]) if beside else files
