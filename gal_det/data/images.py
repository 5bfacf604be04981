"""Decoding images of any colour mode and orientation to RGB."""

import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import ExifTags, Image

from gal_det.data import limits
from gal_det.data.problems import Problems, ReadOptions
from gal_det.errors import UserError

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
Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS or limits.PIXELS, limits.PIXELS)

Size = tuple[int, int]  # width, height


class Header(NamedTuple):
    stored: Size
    orientation: int  # EXIF's

    @property
    def size(self) -> Size:
        """As a viewer shows it."""
        return (self.stored[1], self.stored[0]) if self.orientation >= 5 else self.stored

    def labelled_as_stored(self, labelled: Size) -> bool:
        """Whether annotations for an image of this size ignore its EXIF rotation."""
        return not same_shape(labelled, self.size) and same_shape(labelled, self.stored)


def same_shape(a: Size, b: Size) -> bool:
    """Whether one size is the other scaled, up to rounding."""
    return abs(a[0] * b[1] - a[1] * b[0]) <= max(*a, *b)


def is_image(name: str) -> bool:
    return name.lower().endswith(SUFFIXES) and not os.path.basename(name).startswith(".")


@contextmanager
def _opened(path: str) -> Iterator[tuple[Image.Image, Header]]:
    too_large = f"{path} has more than the limit of {limits.PIXELS:,} pixels. Shrink or tile it."
    try:
        with Image.open(path) as image:
            if image.width * image.height > limits.PIXELS:
                raise UserError(too_large)
            # Pillow turns TIFFs itself, and would decode a whole PNG to look for a late EXIF block.
            tagged = image.format != "TIFF" and "exif" in image.info
            orientation = image.getexif().get(ExifTags.Base.Orientation, 1) if tagged else 1
            yield image, Header(image.size, orientation if orientation in _UPRIGHT else 1)
    except UserError:
        raise
    except Image.DecompressionBombError as error:
        raise UserError(too_large) from error
    except (OSError, SyntaxError, ValueError, EOFError) as error:
        cause = getattr(error, "strerror", None) or error
        raise UserError(f"Cannot read the image {path}: {cause}.") from error


def to_rgb(image: Image.Image) -> Image.Image:
    """16 bits are scaled to 8, and transparency is laid over white."""
    if image.mode.startswith("I") or image.mode == "F":
        values = np.asarray(image, dtype=np.float32)
        top = 65535 if image.mode != "F" else 1 if values.max() <= 1 else 255
        image = Image.fromarray((values * (255 / top)).round().clip(0, 255).astype(np.uint8))
    if image.has_transparency_data:
        white = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(white, image.convert("RGBA"))
    image.load()
    return image if image.mode == "RGB" else image.convert("RGB")


def read_header(path: str) -> Header:
    with _opened(path) as (_, header):
        return header


def read_image(path: str, size: Size | None = None, labelled: Size | None = None) -> Image.Image:
    """The image in RGB, upright as a viewer shows it, and resized to `size`.

    `labelled` is the size its annotations assume. It may show that they ignore the EXIF rotation.
    """
    with _opened(path) as (image, header):
        turn = _UPRIGHT.get(header.orientation)
        if labelled and not same_shape(labelled, header.size):
            if not header.labelled_as_stored(labelled):
                raise UserError(
                    f"{path} is {header.size[0]}x{header.size[1]}, but its annotations are for"
                    f" {labelled[0]}x{labelled[1]}. Correct the annotation or the image."
                )
            turn = None
        if size:  # a large JPEG decodes faster at a half, a quarter or an eighth of its size
            image.draft(None, (2 * max(size), 2 * max(size)))
        image = to_rgb(image)
    if turn is not None:
        image = image.transpose(turn)
    return resized(image, size) if size else image


def resized(image: Image.Image, size: Size) -> Image.Image:
    return image if image.size == size else image.resize(size, Image.Resampling.BILINEAR)


def _inspect(path: str) -> Header | UserError:
    try:
        with _opened(path) as (image, header):
            image.draft(None, (1, 1))
            image.load()
            return header
    except UserError as error:
        return error


def _inspect_all(files: Iterable[str]) -> list[Header | UserError]:
    with warnings.catch_warnings(), ThreadPoolExecutor(os.cpu_count()) as pool:
        warnings.simplefilter("ignore")  # Pillow warns of what is reported here
        return list(pool.map(_inspect, files))


def refuse_unreadable(files: Iterable[str]) -> None:
    if errors := [found for found in _inspect_all(files) if isinstance(found, UserError)]:
        raise UserError(
            "\n".join([*map(str, errors[:20]), f"Mend or remove these ({len(errors)})."])
        )


def bad_image(where: object, options: ReadOptions, problems: Problems) -> None:
    if options.skip_bad_images:
        problems.warn("Missing or unreadable images are left out", where)
    else:
        problems.fail(
            "Missing or unreadable images; mend them, set DATASETS.IMAGE_ROOT if they are"
            " elsewhere, or leave them out with DATASETS.SKIP_BAD_IMAGES True",
            where,
        )


def inspect_images(
    files: Sequence[str], options: ReadOptions, problems: Problems, needed: Iterable[int] = ()
) -> dict[int, Header | None]:
    """Decode images, to find damaged ones (None). Of a set larger than `options.check_images`,
    only a sample and the `needed` ones, unless damaged ones are to be left out."""
    everything = options.skip_bad_images or len(files) <= options.check_images
    sample = range(0, len(files), 1 if everything else len(files) // 100 + 1)
    chosen = sorted({*sample, *needed})
    headers: dict[int, Header | None] = {}
    for index, found in zip(chosen, _inspect_all(files[i] for i in chosen), strict=True):
        if isinstance(found, UserError):
            bad_image(found, options, problems)
        headers[index] = None if isinstance(found, UserError) else found
    return headers


def pack_paths(paths: Iterable[str | Path]) -> np.ndarray:
    """Paths as one block of bytes. Forked loader workers share it; reading a list of strings would
    change their reference counts, and so copy them into every worker."""
    return np.array([os.fsencode(path) for path in paths], dtype=np.bytes_)
