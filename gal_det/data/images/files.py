"""Decoding images of any colour mode and orientation to RGB."""

import os
import struct
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import ExifTags, Image

from gal_det.data.images.decoding import as_eight_bits, deep_values, open_image, without_tail
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.reading import limits
from gal_det.errors import UserError
from gal_det.pipeline.preprocessing import Levels
from gal_det.structures.geometry import Size

SUFFIXES = (
    ".jpg",
    ".jpeg",
    ".jfif",
    ".png",
    ".bmp",
    ".gif",
    ".tif",
    ".tiff",
    ".webp",
    ".ppm",
    ".pgm",
    *(".pbm", ".pnm", ".jpe", ".mpo", ".jp2", ".avif", ".heic", ".heif"),
)
_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_DECODER_ERRORS = (OSError, SyntaxError, ValueError, EOFError, RuntimeError, struct.error)
_SUBFILE_TYPE = 254  # TIFF's tag
_BAD_EXIF = "Images whose EXIF block is malformed are read without it"
_CUT_TAIL = "JPEG files whose last bytes are missing are read all the same"
_FRAMES = "Of files with several pages or frames, only the first is read"
_FOURTH = (
    "A fourth channel is taken for transparency and laid over white; if it is not, save as RGB"
)
Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS or limits.PIXELS, limits.PIXELS)


class TooManyPixelsError(UserError):
    pass


class Header(NamedTuple):
    stored: Size
    orientation: int  # EXIF's

    @property
    def size(self) -> Size:
        """Return the size as a viewer shows it."""
        return (self.stored[1], self.stored[0]) if self.orientation >= 5 else self.stored

    def labelled_as_stored(self, labelled: Size) -> bool:
        """Tell whether annotations for an image of this size ignore its EXIF rotation."""
        return not same_shape(labelled, self.size) and same_shape(labelled, self.stored)


def same_shape(a: Size, b: Size) -> bool:
    """Tell whether one size is the other scaled, up to rounding."""
    return abs(a[0] * b[1] - a[1] * b[0]) <= max(*a, *b)


def is_image(name: str) -> bool:
    return name.lower().endswith(SUFFIXES) and not os.path.basename(name).startswith(".")


class Page(str):
    """The path of a TIFF file, standing for one of its pages."""

    number = 0


def pages(path: str) -> list[str]:
    """Return the path itself, or a `Page` for each page of a TIFF file that has several."""
    if not path.lower().endswith((".tif", ".tiff")):
        return [path]
    found: list[str] = []
    with opened(path) as (image, _):
        for number in range(getattr(image, "n_frames", 1)):
            image.seek(number)
            if not getattr(image, "tag_v2", {}).get(_SUBFILE_TYPE, 0) & 1:  # not a preview
                found.append(page := Page(path))
                page.number = number
    return found if len(found) > 1 else [path]


def _orientation(image: Image.Image) -> int | None:
    """Return the orientation, or None if the EXIF block is malformed."""
    # Pillow turns TIFFs itself, and would decode a whole PNG to look for a late EXIF block.
    if image.format == "TIFF" or "exif" not in image.info:
        return 1
    try:
        exif = Image.Exif()
        exif.load(image.info["exif"])
        orientation = exif.get(ExifTags.Base.Orientation, 1)
        return orientation if orientation in _UPRIGHT else 1
    except (*_DECODER_ERRORS, TypeError):
        return None


@contextmanager
def opened(path: str) -> Iterator[tuple[Image.Image, Header]]:
    too_large = f"{path} has more than the limit of {limits.PIXELS:,} pixels. Shrink or tile it."
    try:
        with open_image(path) as image:
            if isinstance(path, Page):
                image.seek(path.number)
            if image.width * image.height > limits.PIXELS:
                raise TooManyPixelsError(too_large)
            yield image, Header(image.size, _orientation(image) or 1)
    except UserError:
        raise
    except Image.DecompressionBombError as error:
        raise TooManyPixelsError(too_large) from error
    except _DECODER_ERRORS as error:
        cause = getattr(error, "strerror", None) or error
        raise UserError(f"Cannot read the image {path}: {cause}.") from error


def to_rgb(image: Image.Image, levels: Levels | None = None) -> Image.Image:
    """Convert to RGB. More than 8 bits are scaled to 8, from `levels` if given; transparency is
    laid over white."""
    if (values := deep_values(image, colour=levels is not None)) is not None:
        image = Image.fromarray(as_eight_bits(values, levels))
    image.load()
    if image.has_transparency_data:
        image = image.convert("RGBA")
        if image.getchannel("A").getbbox():  # else the fourth channel is unused, as in screen grabs
            image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image)
    return image if image.mode == "RGB" else image.convert("RGB")


def read_header(path: str) -> Header:
    with opened(path) as (_, header):
        return header


def read_deep_values(path: str) -> np.ndarray | None:
    """Return the pixels of an image with more than 8 bits, or else None."""
    with suppress(UserError), opened(path) as (image, _):
        return deep_values(image, colour=True)
    return None


def read_image(
    path: str,
    size: Size | None = None,
    labelled: Size | None = None,
    levels: Levels | None = None,
    as_stored: bool = False,
) -> Image.Image:
    """Read the image in RGB, upright as a viewer shows it, and resized to `size`.

    `labelled` is the size its annotations assume. It may show that they ignore the EXIF rotation.
    Where it cannot, as after a half turn, `as_stored` says so.
    """
    with opened(path) as (image, header):
        turn = _UPRIGHT.get(header.orientation)
        if labelled and not same_shape(labelled, header.size):
            if not header.labelled_as_stored(labelled):
                raise UserError(
                    f"{path} is {header.size[0]}x{header.size[1]}, but its annotations are for"
                    f" {labelled[0]}x{labelled[1]}. Correct the annotation or the image."
                )
            turn = None
        elif as_stored and labelled and same_shape(labelled, header.stored):
            turn = None
        if size:  # a large JPEG decodes faster at a half, a quarter or an eighth of its size
            image.draft(None, (2 * max(size), 2 * max(size)))
        try:
            image = to_rgb(image, levels)
        except OSError as error:
            image = to_rgb(without_tail(path, image, error))
    if turn is not None:
        image = image.transpose(turn)
    return resized(image, size) if size else image


def resized(image: Image.Image, size: Size) -> Image.Image:
    return image if image.size == size else image.resize(size, Image.Resampling.BILINEAR)


class Inspected(NamedTuple):
    header: Header
    flaws: list[str]  # that do not keep it from being read


def _has_fourth_band(image: Image.Image) -> bool:
    """Tell whether the alpha channel seems to hold other data. Real transparency is mostly all or
    nothing, or the same all over."""
    counts = image.getchannel("A").histogram() if image.mode == "RGBA" else [1]
    between = counts[8:248]
    return sum(between) > sum(counts) / 2 and sum(map(bool, between)) > 1


def _inspect(path: str) -> Inspected | UserError:
    try:
        with opened(path) as (image, header):
            flaws = [_BAD_EXIF] if _orientation(image) is None else []
            if image.format != "MPO" and getattr(image, "is_animated", False):
                flaws.append(_FRAMES)
            image.draft(None, (1, 1))
            try:
                image.load()
                if _has_fourth_band(image):
                    flaws.append(_FOURTH)
            except OSError as error:
                without_tail(path, image, error)
                flaws.append(_CUT_TAIL)
            return Inspected(header, flaws)
    except UserError as error:
        return error
    except MemoryError:
        return UserError(f"There is not enough memory to read the image {path}.")


def inspect_all(files: Sequence[str]) -> Iterator[Inspected | UserError]:
    with warnings.catch_warnings(), ThreadPoolExecutor(os.cpu_count()) as pool:
        warnings.simplefilter("ignore")  # Pillow warns of what is reported here
        for start in range(0, len(files), 1000):  # a pool keeps much for each waiting call
            yield from pool.map(_inspect, files[start : start + 1000])


def refuse_unreadable(
    files: Iterable[str], on_failure: Callable[[UserError], None] | None = None
) -> set[str]:
    """Raise for unreadable files, or else tell `on_failure` of each and return them. Lesser flaws
    are logged."""
    listed = list(files)
    errors = {}
    problems = Problems()
    for file, found in zip(listed, inspect_all(listed), strict=True):
        if isinstance(found, UserError):
            errors[file] = found
            continue
        for flaw in found.flaws:
            if flaw != _FRAMES or not file.lower().endswith((".tif", ".tiff")):
                problems.warn(flaw, file)
    for error in errors.values():
        if not on_failure:
            first = map(str, [*errors.values()][:20])
            raise UserError("\n".join([*first, f"Mend or remove these ({len(errors)})."]))
        on_failure(error)
    problems.settle()
    return set(errors)


def bad_image(where: object, options: ReadOptions, problems: Problems) -> None:
    if options.skip_bad_images:
        problems.warn("Missing or unreadable images are left out", where)
    else:
        problems.fail(
            "Missing or unreadable images; mend them, set DATASETS.IMAGE_ROOT if they are"
            " elsewhere, or leave them out with DATASETS.SKIP_BAD_IMAGES True",
            where,
        )


def pack_paths(paths: Iterable[str | Path]) -> np.ndarray:
    """Return paths as one block of bytes. Forked loader workers share it; reading a list of strings
    would change their reference counts, and so copy them into every worker."""
    return np.array([os.fsencode(path) for path in paths], dtype=np.bytes_)
