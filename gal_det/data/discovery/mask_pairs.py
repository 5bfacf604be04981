"""Finding which of a folder's pictures are masks, and the image that each belongs to."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from gal_det.data.images.mask_files import looks_like_mask

_WORDS = (
    r"masks?|gt|ground[ _-]?truths?|labels?|annotations?|ann|segs?|segm|segmentations?|instances?"
    r"|labelids|instanceids|targets?"
)
# In a folder's name, as in `train_masks`, `PedMasks` or `SegmentationObject`.
MASK_FOLDER = re.compile(rf"(?i:(?<![a-z])(?:{_WORDS})(?![a-z]))|(?:Mask|Segmentation|Label)")
_AFTER = re.compile(rf"(.+?)[ _.-]+(?:{_WORDS})(?:[ _.-]*\d+)?")
_BEFORE = re.compile(rf"(?:{_WORDS})[ _.-]+(.+)")
_NUMBERED = re.compile(r"(.+)[ _.-]+\d+")
_IMAGE_WORD = re.compile(r"^(?:image|img)[ _.-]+|[ _.-]+(?:image|img|sat|rgb|raw)$")
_PREVIEWS = re.compile(r"(?<=\w)Visualization$")
_BARE = re.compile(rf"(?i)({_WORDS})\.png")
_LOSSLESS = (".png", ".tif", ".tiff", ".bmp", ".gif", ".pgm", ".pbm", ".ppm")
_SAMPLE = 5  # pictures of a kind that are opened


class _Picture(NamedTuple):
    path: str
    folders: tuple[str, ...]  # below the root
    stem: str

    @property
    def affixed(self) -> str | None:
        """Return the stem without a word such as `_mask`, if it has one."""
        found = _AFTER.fullmatch(self.stem) or _BEFORE.fullmatch(self.stem)
        return found[1] if found else None

    @property
    def is_named_as_mask(self) -> bool:
        return bool(self.affixed) or any(map(MASK_FOLDER.search, self.folders))

    def owner_stems(self) -> Iterator[str]:
        """Give the stems that its image may have if it is a mask, the likeliest first."""
        folders = [folder.casefold() for folder in self.folders[:-3:-1]]
        if self.is_named_as_mask:
            yield from folders  # one folder for each image, with a mask for each object
        yield self.affixed or self.stem
        yield os.path.splitext(self.affixed or self.stem)[0]
        if self.is_named_as_mask and (found := _NUMBERED.fullmatch(self.affixed or self.stem)):
            yield found[1]


def class_in_name(mask: str, image: str) -> str | None:
    """Return the words of a mask's name, without its image's name, a word for masks or a number."""
    stem, own = (Path(path).stem for path in (mask, image))
    words = re.split(r"[ _.-]+", re.sub(re.escape(own), "", stem, count=1, flags=re.IGNORECASE))
    kept = (
        word.rstrip("0123456789")
        for word in words
        if not re.fullmatch(rf"(?i)({_WORDS})?\d*", word)
    )
    return "_".join(kept) or None


def _picture(path: str, root: Path) -> _Picture:
    *folders, name = os.path.normpath(path.removeprefix(os.path.join(root, ""))).split(os.sep)
    return _Picture(path, tuple(folders), os.path.splitext(name)[0].casefold())


def _by_stem(pictures: Sequence[_Picture]) -> dict[str, list[_Picture]]:
    found = defaultdict(list)
    for picture in pictures:
        for stem in {picture.stem, _IMAGE_WORD.sub("", picture.stem)}:
            found[stem].append(picture)
    return found


def _kinds(pictures: Sequence[_Picture]) -> list[list[_Picture]]:
    """Group the pictures that could be masks by how they are named."""
    by_stem = _by_stem(pictures)
    kinds = defaultdict(list)
    for each in pictures:
        suffix = os.path.splitext(each.path)[1].lower()
        if suffix in _LOSSLESS or each.is_named_as_mask:
            folders = tuple(name for name in each.folders if name.casefold() not in by_stem)
            kinds[folders, bool(each.affixed), suffix].append(each)

    def has_namesake(mask: _Picture) -> bool:
        return any(x is not mask for stem in mask.owner_stems() for x in by_stem.get(stem, ()))

    return [own for own in kinds.values() if any(map(has_namesake, _sample(own)))]


def _sample(pictures: Sequence[_Picture]) -> Sequence[_Picture]:
    return pictures[:: len(pictures) // _SAMPLE + 1]


def _are_masks(pictures: Sequence[_Picture]) -> bool:
    """Tell whether they look like masks. One of a sample may be damaged."""
    sample = _sample(pictures)
    allowed = int(len(sample) > 2)
    unlike = (each for each in sample if not looks_like_mask(each.path))
    return next(islice(unlike, allowed, None), None) is None


def _owner(mask: _Picture, images: dict[str, list[_Picture]]) -> str | None:
    """Return the image of that name whose folders are most like the mask's."""

    def closeness(image: _Picture) -> tuple[int, int]:
        shared = len(set(image.folders) & set(mask.folders))
        return shared, len(os.path.commonpath([image.path, mask.path]))

    namesakes = next(filter(None, map(images.get, mask.owner_stems())), None)
    return max(namesakes, key=closeness).path if namesakes else None


def without_previews(files: Sequence[str]) -> list[str]:
    """Leave out the folders in which LabelMe's converters draw another folder's labels."""
    folders = set(map(os.path.dirname, files))
    named = ((folder, _PREVIEWS.sub("", folder)) for folder in folders)
    previews = {folder for folder, of in named if of != folder and os.path.isdir(of)}
    return (
        [file for file in files if os.path.dirname(file) not in previews] if previews else [*files]
    )


def unpaired_masks(files: Sequence[str]) -> list[str]:
    """Return the masks that are called just that, such as `label.png`, if most folders have one."""
    named = [file for file in files if _BARE.fullmatch(os.path.basename(file))]
    are_many = len(named) > max(len(set(map(os.path.dirname, files))) / 2, 1)
    return named if are_many and all(map(looks_like_mask, named[:_SAMPLE])) else []


def find_masks(files: Sequence[str], root: Path) -> dict[str, str | None]:
    """Return each mask's image, or None if it has none. If any pictures are named as masks, only
    those count. Otherwise masks are told by their looks from images that look different."""
    if not any(file.lower().endswith(_LOSSLESS) for file in files):
        hints = {os.path.dirname(file) for file in files} | {*files[:: len(files) // 100 + 1]}
        if not any(MASK_FOLDER.search(hint.removeprefix(os.fspath(root))) for hint in hints):
            return {}
    pictures = [_picture(file, root) for file in files]
    kinds = _kinds(pictures)
    named = [own for own in kinds if own[0].is_named_as_mask and _are_masks(own)]
    # Where all lie in a folder with such a name, the more telling name is the file's own.
    chosen = [own for own in named if own[0].affixed] or named
    chosen = chosen or [own for own in kinds if _are_masks(own)]
    masks = {each.path: each for own in chosen for each in own}
    images = _by_stem([each for each in pictures if each.path not in masks])
    owners = {path: _owner(mask, images) for path, mask in masks.items()}
    found = [owner for owner in owners.values() if owner]
    if len(found) <= len(owners) / 2:
        return {}
    look_the_same = not named and _are_masks([_picture(owner, root) for owner in found])
    return {} if look_the_same else owners
