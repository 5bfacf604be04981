"""Walking a data set's folders, and finding the image that an annotation names."""

import logging
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote

from gal_det.data.images.files import is_image, pages, refuse_unreadable
from gal_det.errors import UserError, some
from gal_det.ownership import RECORD, written_in

log = logging.getLogger(__name__)

_SPLIT_WORDS = {
    "train": "train|training",
    "val": "val|valid|validation|dev|eval",
    "test": "test|testing",
}
_FILLER_WORDS = {"set", "data", "dataset", "split", "images", "image", "imgs", "img", "seg", "obj"}


def is_hidden(name: str) -> bool:
    return name.startswith((".", "~$")) or name in ("__MACOSX", "__pycache__")


def walk(folder: Path) -> Iterator[str]:
    """Give every visible file below a folder but our own output, in a fixed order. Links are
    followed, but not in loops."""
    for parent, folders, files in os.walk(folder, followlinks=True):
        real = Path(parent).resolve()
        above = os.path.islink(parent) and any(p.resolve() == real for p in Path(parent).parents)
        ours = written_in(Path(parent)) if RECORD in files else ()
        folders[:] = [] if above else sorted(f for f in folders if not (is_hidden(f) or f in ours))
        names = () if above else (f for f in sorted(files) if not (is_hidden(f) or f in ours))
        yield from (os.path.join(parent, name) for name in names)


def subfolders(folder: Path) -> list[Path]:
    try:
        with os.scandir(folder) as entries:
            found = [Path(e) for e in entries if e.is_dir() and not is_hidden(e.name)]
        ours = written_in(folder)
        return sorted(each for each in found if each.name not in ours)
    except OSError:
        return []


@lru_cache(maxsize=4096)
def split_named(relative: str | Path) -> str | None:
    """Return train, val or test, if the last part of the path to name a split names that one."""
    for part in reversed(Path(relative).parts):
        for split, words in _SPLIT_WORDS.items():
            if re.search(rf"(?<![a-z])({words})(?![a-z])", part.lower()):
                return split
    return None


def is_split_folder(name: str) -> bool:
    """Tell whether a name is like `val`, `train2017` or `test_images`; not `test_tube` or `bullet
    train`."""
    words = set(re.findall(r"[^\W\d_]+", name.lower())) - _FILLER_WORDS
    return len(words) == 1 and split_named(words.pop()) is not None


def expand_inputs(
    inputs: Sequence[str | Path], on_failure: Callable[[UserError], None] | None = None
) -> list[str]:
    """Return files as they are, and the images in folders; each page of a TIFF file counts."""
    files: list[str] = []
    for item in inputs:
        if not os.path.exists(item):
            is_pattern = any(sign in os.fspath(item) for sign in "*?")
            hint = (
                "Patterns are for the shell to expand: leave out the quotes. " if is_pattern else ""
            )
            raise UserError(f"{item} does not exist. {hint}Give image files or folders of them.")
        found = list(filter(is_image, walk(Path(item)))) if os.path.isdir(item) else [str(item)]
        if not found:
            raise UserError(f"There are no images in {item}.")
        files += found
    bad = refuse_unreadable(files, on_failure)  # now, rather than after an hour's predictions
    return [page for file in files if file not in bad for page in pages(file)]


def _parts(path: str) -> list[str]:
    """Return a path's parts from the last one backwards, ignoring case and how accents are
    encoded."""
    return unicodedata.normalize("NFC", path).casefold().replace("\\", "/").split("/")[::-1]


class ImageIndex:
    """Finds images by name or stem, whatever folder another machine had them in."""

    def __init__(self, folder: Path, images: Iterable[str] | None = None) -> None:
        """Index a folder. `images` are all of the folder's, if they are known."""
        self.folder = folder
        self._splits: dict[str, str | None] = {}
        self._by_stem: defaultdict[str, list[str]] = defaultdict(list)
        for file in filter(is_image, walk(folder)) if images is None else images:
            self._by_stem[os.path.splitext(_parts(file)[0])[0]].append(file)

    def _split_of(self, folder: str) -> str | None:
        if folder not in self._splits:
            self._splits[folder] = split_named(Path(folder).relative_to(self.folder))
        return self._splits[folder]

    def find_alone(self, name: str, near: Path) -> str | None:
        """Find an image without a namesake."""
        wanted = _parts(name)
        stem = os.path.splitext(wanted[0])[0] if is_image(wanted[0]) else wanted[0]
        return self.find(name, near) if len(self._by_stem.get(stem, ())) == 1 else None

    def find(self, name: str, near: Path) -> str | None:
        """Find an image. Among namesakes, take the best match of `name`'s folders, then of
        `near`'s."""
        wanted = _parts(name)
        stem = os.path.splitext(wanted[0])[0] if is_image(wanted[0]) else wanted[0]
        found = self._by_stem.get(stem) or self._by_stem.get(unquote(stem))
        # Splits often number their images alike, so one's image never stands in for another's.
        if found and (split := split_named(os.path.join("", *near.parts[-2:]))):
            found = [
                file for file in found if self._split_of(os.path.dirname(file)) in (None, split)
            ]
        if not found or len(found) == 1:
            return found[0] if found else None

        def closeness(file: str) -> tuple[int, bool, int, bool]:
            parts = _parts(file)
            same_tail = sum(takewhile(bool, map(str.__eq__, parts[1:], wanted[1:])))
            same_folders = len(set(parts[1:]) & set(_parts(str(near))))
            return same_tail, parts[0] == wanted[0], same_folders, "jpegimages" in parts

        best, second = sorted(found, key=closeness, reverse=True)[:2]
        if closeness(best) == closeness(second):
            raise UserError(
                f"The image {name} could be {best} or {second}. Set DATASETS.IMAGE_ROOT."
            )
        return best


def _image_folder(names: Sequence[str], annotations: Path) -> Path:
    """Return the folder, beside or just above an annotation file, that its file names start
    from."""
    sample = [name for name in names[:: len(names) // 50 + 1] if not os.path.isabs(name)]
    split = split_named(Path(*annotations.parts[-2:]))
    for base in annotations.parents[:2]:
        folders = [base, *subfolders(base), *subfolders(base / "images")]
        scores = {
            folder: (
                sum(os.path.isfile(folder / name) for name in sample),
                split is not None and split_named(folder.relative_to(base)) == split,
                folder.name in annotations.stem,
                folder == base or folder.name.lower() in ("images", "jpegimages", "data"),
            )
            for folder in folders
            if not split or split_named(folder.relative_to(base)) in (None, split)
        }
        best = [folder for folder, score in scores.items() if score == max(scores.values())]
        if scores[best[0]][0]:
            if len(best) > 1:
                raise UserError(
                    f"The images of {annotations} could be those in {some(best)}. Set"
                    " DATASETS.IMAGE_ROOT."
                )
            return best[0]
    inside = annotations.parent.name.lower() in ("annotations", "annotation", "coco", "labels")
    return annotations.parents[inside]


def locate_images(names: Sequence[str], annotations: Path, image_root: str) -> list[str | None]:
    """Return the file for each name in an annotation file, or None."""
    names = [name.replace("\\", "/") for name in names]
    folder = Path(image_root) if image_root else _image_folder(names, annotations.absolute())
    if not folder.is_dir():
        raise UserError(f"DATASETS.IMAGE_ROOT: {folder} is not a folder.")
    prefix = os.path.join(folder, "")
    index = None
    files: list[str | None] = []
    for name in names:
        file: str | None = name if name.startswith("/") else prefix + name
        if not os.path.isfile(file or ""):
            index = index or ImageIndex(folder)
            file = index.find(name, annotations)
        files.append(file)
    # A namesake is no stand-in for a missing image: `a/1.jpg` must not be read for `b/1.jpg`.
    if index is not None:
        claimed: defaultdict[str | None, set[str]] = defaultdict(set)
        for name, file in zip(names, files, strict=True):
            claimed[file].add(name)
        files = [
            file if len(claimed[file]) == 1 or file == prefix + name else None
            for name, file in zip(names, files, strict=True)
        ]
    if not image_root:
        log.info("The images of %s are in %s", annotations.name, folder)
    return files
