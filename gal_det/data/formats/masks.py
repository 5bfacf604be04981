"""Masks as pictures: one for each object, or one for each image that holds ids or classes."""

import logging
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gal_det.data.discovery.layout import Claim, Readers
from gal_det.data.discovery.mask_pairs import MASK_FOLDER, class_in_name
from gal_det.data.discovery.scan import Scan, sample_of, stem_of
from gal_det.data.formats.class_folders import is_class_folder
from gal_det.data.formats.figures import painted
from gal_det.data.formats.mask_doubts import refuse_blur, refuse_white
from gal_det.data.formats.mask_legends import Legend, legend_files, read_legend
from gal_det.data.formats.sheets import UNNAMED_CLASS, Shape, Sheet, box_readers
from gal_det.data.images.mask_files import read_mask, values_in
from gal_det.data.images.outlines import Runs
from gal_det.data.problems import Problems
from gal_det.errors import UserError, some
from gal_det.structures.geometry import Size
from gal_det.structures.outlines import INSIDE, Cutout

log = logging.getLogger(__name__)

MEANINGS = ("auto", "ids", "classes", "none")  # of DATASETS.MASKS
_OF_IDS = re.compile("object|instance", re.IGNORECASE)
_OF_CLASSES = re.compile("class|semantic", re.IGNORECASE)
_MOST_CLASSES = 32  # without a legend
_CHECKED = 8  # masks, for blur and a white background
_TO_A_CLASS = 1000  # as in Cityscapes, a value may be its class times this, plus an id
_CLEAR = 0.8  # the share of the masks that must agree on what their values mean
_LEAST_MASKED = 0.5  # of the images; where fewer have a mask, the set is of another format
_VOID = INSIDE  # among small values, as in Pascal VOC, it marks the pixels that nobody judged


class _Region(NamedTuple):
    """All of a mask's pixels that have one value."""

    value: int
    runs: Runs

    def parts(self) -> Iterator[Cutout]:
        """Give its connected parts. Pixels that touch at a corner are connected."""
        from scipy import ndimage

        left, top = self.runs.placing.shift.astype(int).tolist()
        numbered, _ = ndimage.label(self.runs.levels(), np.ones((3, 3)))
        return (part for _, part in _cutouts(numbered, left, top))

    @property
    def whole(self) -> Cutout:
        left, top = self.runs.placing.shift.astype(int).tolist()
        return Cutout(left, top, self.runs.levels() > 0)


class _Mask(NamedTuple):
    path: str
    size: Size
    regions: list[_Region]


def _cutouts(numbered: np.ndarray, left: int = 0, top: int = 0) -> Iterator[tuple[int, Cutout]]:
    """Give each number from 1 on, with its pixels."""
    from scipy import ndimage

    for number, window in enumerate(ndimage.find_objects(numbered), 1):
        if window:
            rows, columns = window
            yield number, Cutout(left + columns.start, top + rows.start, numbered[window] == number)


def _pixels(path: str, legend: Legend, background: str) -> np.ndarray:
    pixels = read_mask(path, as_colours=legend.has_colours)
    if background != "white":
        return pixels
    return np.where(pixels == INSIDE, 0, np.where(pixels == 0, INSIDE, pixels))


def _check_sample(paths: Sequence[str], legend: Legend, background: str) -> None:
    sample = {path: _pixels(path, legend, background) for path in sample_of(paths, _CHECKED)}
    if background == "auto" and not legend.names:
        refuse_white(sample)
    refuse_blur(sample)


def _read(path: str, legend: Legend, background: str) -> _Mask:
    pixels = _pixels(path, legend, background)
    size = pixels.shape[1], pixels.shape[0]
    used = Cutout(0, 0, (pixels != 0) | legend.is_object(0)).trimmed()  # often a small part
    if not used.pixels.any():
        return _Mask(path, size, [])
    values = values_in(pixels[used.window])
    numbered = np.searchsorted(values, pixels[used.window]) + 1
    regions = []
    for number, cutout in _cutouts(numbered, used.left, used.top):
        value = int(values[number - 1])
        if legend.is_object(value):
            regions.append(_Region(value, Runs.of_cutout(cutout)))
    return _Mask(path, size, regions)


def _without_void(masks: dict[str, _Mask], legend: Legend) -> dict[str, _Mask]:
    values = {region.value for mask in masks.values() for region in mask.regions}
    others = values - {_VOID}
    is_void = _VOID in values - legend.names.keys() and others and max(others) < _VOID // 4
    if not is_void:
        return masks
    log.info("The value %d in the masks is taken for unlabelled pixels", _VOID)
    return {
        path: mask._replace(regions=[each for each in mask.regions if each.value != _VOID])
        for path, mask in masks.items()
    }


def _holds_ids(masks: Sequence[_Mask]) -> bool:
    """Tell ids from classes. Ids count up from the first in every image, or are new in each; and an
    object is mostly in one piece. Classes are few, and an image may lack any of them."""
    each = [{region.value for region in mask.regions} for mask in masks if mask.regions]
    values = sorted(set().union(*each))
    if len(values) < 2:
        return False
    counts_up = np.mean([own == set(values[: len(own)]) for own in each]) >= _CLEAR
    regions = [region for mask in masks for region in mask.regions]
    sample = regions[:: len(regions) // 500 + 1]
    is_whole = np.mean([len(list(region.parts())) == 1 for region in sample]) >= _CLEAR
    are_many = len(values) > _MOST_CLASSES
    if is_whole and (are_many or (counts_up and len(set(map(len, each))) > 2)):
        return True
    if not (are_many or (counts_up and is_whole)):
        return False
    raise UserError(
        f"The masks, such as {masks[0].path}, have the values {some(values, 6)}. Those may number"
        " an image's objects, or be classes. Set DATASETS.MASKS to ids or classes."
    )


def _class_folder(path: str, image: str, root: Path) -> str | None:
    """Return the innermost folder of a file that may be named for a class."""
    folders = reversed(Path(path).relative_to(root).parts[:-1])
    named = (name for name in folders if name.casefold() != stem_of(image))
    return next((n for n in named if is_class_folder(n) and not MASK_FOLDER.search(n)), None)


def _folder_classes(owners: dict[str, str], root: Path) -> dict[str, str]:
    """Return each mask's class, if the masks' folders or else their names give several classes."""
    for class_of in (partial(_class_folder, root=root), class_in_name):
        classes = {mask: class_of(mask, image) for mask, image in owners.items()}
        counts = Counter(classes.values())
        most = len(set(owners.values()) if class_of is not class_in_name else owners) / 2
        if None not in counts and 1 < len(counts) <= most:
            return {mask: str(name) for mask, name in classes.items()}
    return {}


def _holds_classes_and_ids(values: set[int]) -> bool:
    """Tell whether the values are thousands for the class, and count each class's objects up."""
    ids = defaultdict(list)
    for value in values:
        ids[value // _TO_A_CLASS].append(value % _TO_A_CLASS)
    plain = ids.pop(0, [0])
    count_up = all(min(own) <= 1 and max(own) <= 2 * len(own) for own in ids.values())
    return bool(ids) and count_up and max(plain) <= INSIDE and max(values) < 1 << 16


def _value_name(value: int) -> str:
    return str(value) if value < 1 << 24 else f"#{value % (1 << 24):06x}"


_Naming = Callable[[_Mask, _Region], str]


def _shapes(mask: _Mask, are_ids: bool, name: _Naming) -> Iterator[Shape]:
    for region in mask.regions:
        place = f"{os.path.basename(mask.path)} value {_value_name(region.value)}"
        for cutout in [region.whole] if are_ids else region.parts():
            yield Shape.of(name(mask, region), painted(cutout), place)


def _by_ids_and_classes(ids: _Mask, classes: _Mask, name: _Naming) -> Iterator[Shape]:
    """Give each object of one mask the class that most of its pixels have in the other."""
    painting = np.zeros(classes.size[::-1], int)
    for number, region in enumerate(classes.regions, 1):
        whole = region.whole
        painting[whole.window][whole.pixels] = number

    def commonest(_: _Mask, region: _Region) -> str:
        whole = region.whole
        number = np.bincount(painting[whole.window][whole.pixels]).argmax()
        return name(classes, classes.regions[number - 1]) if number else ""

    return _shapes(ids, True, commonest)


def _as_pair(own: Sequence[_Mask]) -> tuple[_Mask, _Mask] | None:
    """Return an image's mask of ids and its mask of classes, if their names say that they are."""
    if len(own) != 2 or own[0].size != own[1].size:
        return None
    shared = len(os.path.commonpath([mask.path for mask in own]))
    for ids, classes in (own, own[::-1]):
        if _OF_IDS.search(ids.path[shared:]) and _OF_CLASSES.search(classes.path[shared:]):
            return ids, classes
    return None


class _Reading:
    """All the masks of a set, and what their values mean."""

    def __init__(self, scan: Scan, legend: Legend, problems: Problems) -> None:
        owners = {mask: image for mask, image in scan.masks.items() if image}
        background = scan.options.mask_background
        _check_sample([*owners], legend, background)
        masks = _without_void({path: _read(path, legend, background) for path in owners}, legend)
        self.by_image: dict[str, list[_Mask]] = defaultdict(list)
        for path, image in owners.items():
            self.by_image[image].append(masks[path])
        self._legend, self._problems = legend, problems
        self._folders = _folder_classes(owners, scan.root)
        self._values = {region.value for mask in masks.values() for region in mask.regions}
        self._is_paired = all(map(_as_pair, self.by_image.values()))
        is_open = scan.options.masks == "auto" and not self._is_paired
        self._is_packed = is_open and _holds_classes_and_ids(self._values)
        if self._is_packed:
            log.info("A mask's value is taken for its class times 1,000, plus its object's number")
        self._check_legend()
        self._are_ids = (
            self._is_packed or self._is_paired or self._meaning(scan.options.masks) == "ids"
        )

    def _check_legend(self) -> None:
        """Refuse a bare list of names that has one more than the masks have values. Its first may
        be a background, under a name that is not known."""
        names = self._legend.names
        is_bare = self._legend.is_bare and 0 not in names and len(names) > 1
        if is_bare and self._values == set(range(1, len(names))):
            raise UserError(
                f"The list of classes has {len(names)} names, and the masks only the values up to"
                f" {len(names) - 1}. If '{names[1]}' is the background, call it background. If not,"
                " add a first line that says background."
            )

    def _meaning(self, stated: str) -> str:
        if stated != "auto":
            return stated
        each = self.by_image.values()
        folders = [[self._folders.get(mask.path) for mask in own] for own in each]
        if any(len(set(own)) < len(own) for own in folders):
            log.info("Each mask is one object, since images have several")
            return "ids"
        masks = [mask for own in each for mask in own]
        if not self._legend.names and _holds_ids(masks):
            log.info("Each value of a mask is one object. For classes, set DATASETS.MASKS classes.")
            return "ids"
        log.info("Each connected part of a mask is one object. Otherwise set DATASETS.MASKS ids.")
        return "classes"

    def _name(self, mask: _Mask, region: _Region) -> str:
        legend = self._legend
        if self._is_packed:
            label = region.value // _TO_A_CLASS or region.value
            return legend.names.get(label, str(label))
        if self._is_paired or not self._are_ids:
            if region.value in legend.names:
                return legend.names[region.value]
            if len(self._values) > 1:
                if legend.names:
                    what = "Values of masks that the list of classes lacks are classes of their own"
                    self._problems.warn(what, f"{mask.path} has {_value_name(region.value)}")
                return _value_name(region.value)
        listed = [name for value, name in legend.names.items() if legend.is_object(value)]
        return self._folders.get(mask.path, listed[0] if len(listed) == 1 else UNNAMED_CLASS)

    def sheet(self, image: str) -> Sheet:
        own = self.by_image[image]
        sheet = Sheet(image, Path(image), own[0].size, file=image)
        if len({mask.size for mask in own}) > 1:
            self._problems.fail("Masks of one image that differ in size; mend them", image)
        elif pair := _as_pair(own):
            sheet.shapes += _by_ids_and_classes(*pair, self._name)
        elif len(own) > 1 and any(len(mask.regions) > 1 for mask in own):
            what = "Images with several masks of many values each; keep one kind of mask"
            self._problems.fail(what, some(mask.path for mask in own))
        else:
            for mask in own:
                sheet.shapes += _shapes(mask, self._are_ids, self._name)
        return sheet


def _legend(files: Sequence[Path]) -> Legend:
    legends = [read_legend(file) for file in files] or [Legend({})]
    for file, legend in zip(files, legends, strict=False):
        if legend != legends[0]:
            raise UserError(f"{files[0]} and {file} name the masks' classes differently. Keep one.")
    return legends[0]


def _masked_share(scan: Scan) -> float:
    """Return the share of the images that have a mask. A test split often has none."""
    folders = Counter(map(os.path.dirname, scan.images))
    expected = [n for folder, n in folders.items() if scan.split_of(Path(folder)) != "test"]
    return len(set(scan.masks.values())) / max(sum(expected), 1)


def claim(scan: Scan) -> Claim | None:
    if scan.given or not scan.masks:
        return None
    if scan.options.format == "auto" and _masked_share(scan) < _LEAST_MASKED:
        return None
    legends = legend_files(scan)

    def splits(problems: Problems) -> Readers:
        for mask, image in scan.masks.items():
            if image is None:
                problems.warn("Masks without an image are left out", mask)
        legend = _legend(legends)
        reading = _Reading(scan, legend, problems)
        sheets = [[reading.sheet(image)] for image in sorted(reading.by_image)]
        return box_readers(sheets, scan, problems, list(legend.names.values()))

    return Claim([*map(Path, scan.masks), *legends], splits)
