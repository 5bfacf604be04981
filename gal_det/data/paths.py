"""Walking a data set's folders, and finding the image that an annotation names."""

import logging
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote

from gal_det.data.images import is_image, refuse_unreadable
from gal_det.errors import UserError, some

log = logging.getLogger(__name__)

_SPLIT_WORDS = {
    "train": "train|training",
    "val": "val|valid|validation|dev|eval",
    "test": "test|testing",
}


def is_hidden(name: str) -> bool:
    return name.startswith((".", "~$")) or name in ("__MACOSX", "__pycache__")


def walk(folder: Path) -> Iterator[str]:
    """Every visible file below a folder, in a fixed order. Links are followed, but not in loops."""
    for parent, folders, files in os.walk(folder, followlinks=True):
        real = Path(parent).resolve()
        above = os.path.islink(parent) and any(p.resolve() == real for p in Path(parent).parents)
        folders[:] = [] if above else sorted(name for name in folders if not is_hidden(name))
        if not above:
            yield from (os.path.join(parent, f) for f in sorted(files) if not is_hidden(f))


def subfolders(folder: Path) -> list[Path]:
    try:
        with os.scandir(folder) as entries:
            return sorted(Path(e) for e in entries if e.is_dir() and not is_hidden(e.name))
    except OSError:
        return []


def split_named(relative: str | Path) -> str | None:
    """train, val or test, if the last part of the path to name a split names that one."""
    for part in reversed(Path(relative).parts):
        for split, words in _SPLIT_WORDS.items():
            if re.search(rf"(?<![a-z])({words})(?![a-z])", part.lower()):
                return split
    return None


def expand_inputs(inputs: Sequence[str | Path]) -> list[str]:
    """Files as they are, and the images in folders."""
    files: list[str] = []
    for item in inputs:
        if not os.path.exists(item):
            raise UserError(f"{item} does not exist. Give image files or folders of them.")
        found = list(filter(is_image, walk(Path(item)))) if os.path.isdir(item) else [str(item)]
        if not found:
            raise UserError(f"There are no images in {item}.")
        files += found
    refuse_unreadable(files)  # now, rather than after an hour's predictions
    return files


def _parts(path: str) -> list[str]:
    """A path's parts from the last one backwards, ignoring case and how accents are encoded."""
    return unicodedata.normalize("NFC", path).casefold().replace("\\", "/").split("/")[::-1]


class ImageIndex:
    """Finds images by name or stem, whatever folder another machine had them in."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._by_stem: defaultdict[str, list[str]] = defaultdict(list)
        for file in filter(is_image, walk(folder)):
            self._by_stem[os.path.splitext(_parts(file)[0])[0]].append(file)

    def find(self, name: str, near: Path) -> str | None:
        """Among namesakes: the best match of `name`'s folders, then of `near`'s."""
        wanted = _parts(name)
        stem = os.path.splitext(wanted[0])[0] if is_image(wanted[0]) else wanted[0]
        found = self._by_stem.get(stem) or self._by_stem.get(unquote(stem))
        # Splits often number their images alike, so one's image never stands in for another's.
        if found and (split := split_named(Path(*near.parts[-2:]))):
            inside = {file: Path(file).parent.relative_to(self.folder) for file in found}
            found = [file for file in found if split_named(inside[file]) in (None, split)]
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
    """The folder, beside or just above an annotation file, that its file names start from."""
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
    """The file for each name in an annotation file, or None."""
    names = [name.replace("\\", "/") for name in names]
    folder = Path(image_root) if image_root else _image_folder(names, annotations.absolute())
    if not folder.is_dir():
        raise UserError(f"DATASETS.IMAGE_ROOT: {folder} is not a folder.")
    prefix, index = os.path.join(folder, ""), None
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
