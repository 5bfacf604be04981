"""One image to predict on, and where it came from."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from PIL import Image, ImageOps

from gal_det.data.images.decoding import InMemory, as_eight_bits
from gal_det.data.images.files import Page, read_header, read_image, resized, to_rgb
from gal_det.data.reading.paths import expand_inputs
from gal_det.data.records import Origin
from gal_det.errors import UserError
from gal_det.pipeline.preprocessing import Levels
from gal_det.structures.geometry import Size


@dataclass
class Source:
    """An image that may not have been decoded yet."""

    item: str | Image.Image
    origin: Origin
    levels: Levels | None = None

    @cached_property
    def size(self) -> Size:
        return read_header(self.item).size if isinstance(self.item, str) else self.item.size

    def read(self, size: Size | None = None) -> Image.Image:
        if isinstance(self.item, str):
            return read_image(self.item, size, None, self.levels)
        return resized(self.item, size or self.size)


def origin(item: str | Image.Image) -> Origin:
    """Return what a record says of where its image came from."""
    if isinstance(item, InMemory):
        return {"file_name": item.file_name}
    if isinstance(item, Page):
        return {"file_name": str(item), "page": item.number}
    return {"file_name": item if isinstance(item, str) else None}


def _check_size(size: Size) -> None:
    if not min(size):
        raise UserError(f"The image is empty: it has {size[0]}x{size[1]} pixels. Check its crop.")


def image_inputs(
    inputs: Sequence[object],
    levels: Levels | None = None,
    on_failure: Callable[[UserError], None] | None = None,
) -> list[str | Image.Image]:
    """Return paths, with folders expanded, and RGB images from Pillow images or arrays."""
    found: list[str | Image.Image] = []
    for item in inputs:
        if isinstance(item, bytes | bytearray | InMemory):
            found.append(item if isinstance(item, InMemory) else InMemory.of(bytes(item)))
        elif isinstance(item, str | os.PathLike):
            found += expand_inputs([os.fspath(item)], on_failure)
        elif isinstance(item, Image.Image):
            _check_size(item.size)
            found.append(to_rgb(ImageOps.exif_transpose(item), levels))
        elif (
            isinstance(item, np.ndarray)
            and item.dtype in (np.uint8, np.uint16)
            and (item.ndim == 2 or item.shape[2:] in ((3,), (4,)))
        ):
            _check_size((item.shape[1], item.shape[0]))
            pixels = item if item.dtype == np.uint8 else as_eight_bits(item, levels)
            found.append(to_rgb(Image.fromarray(pixels)))
        else:
            raise UserError(
                f"Cannot predict on this {type(item).__name__}. Give a path, a file's bytes, a"
                " Pillow image or an (H, W, 3) uint8 RGB array."
            )
    return found
