"""The shapes of objects. An outline takes room for its own object, and never for a whole image."""

import zlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from PIL import Image

from gal_det.structures.geometry import Affine, Size, clipped, sides, whole

INSIDE = 255  # the level of a pixel that surely belongs to the object


class Cutout(NamedTuple):
    """An object's pixels, in a window of the image."""

    left: int
    top: int
    pixels: np.ndarray  # (height, width) of bool

    @property
    def window(self) -> tuple[slice, slice]:
        """Return its rows and columns in the image."""
        height, width = self.pixels.shape
        return slice(self.top, self.top + height), slice(self.left, self.left + width)

    def trimmed(self) -> "Cutout":
        """Return it without its empty rows and columns."""
        rows = np.flatnonzero(self.pixels.any(axis=1)).tolist()
        columns = np.flatnonzero(self.pixels.any(axis=0)).tolist()
        if not rows:
            return self._replace(pixels=self.pixels[:0, :0])
        pixels = self.pixels[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        return Cutout(self.left + columns[0], self.top + rows[0], pixels)


class Outline(ABC):
    """The region that one object covers. It may have holes and several parts."""

    @property
    @abstractmethod
    def box(self) -> np.ndarray:
        """Return the corners of a box that holds all of it."""

    @abstractmethod
    def moved(self, affine: Affine) -> Self: ...

    @abstractmethod
    def drawn(self, size: Size) -> np.ndarray:
        """Tell which pixels it covers in an image of this size, as (height, width)."""

    def cutout(self, size: Size) -> Cutout:
        """Return the same pixels as `drawn`, but only around the object."""
        box = clipped(self.box, whole(size))
        window = np.concatenate([np.floor(box[:2]), np.ceil(box[2:])]).astype(int)
        left, top = window[:2].tolist()
        width, height = sides(window).tolist()
        if not (width and height):
            return Cutout(left, top, np.zeros((0, 0), bool))
        shifted = self.moved(Affine.shifting((-left, -top)))
        return Cutout(left, top, shifted.drawn((width, height))).trimmed()


@dataclass(frozen=True, eq=False)
class Raster(Outline):
    """An outline that is a small picture, which is laid onto the image."""

    content: bytes  # the picture, compressed
    size: Size
    placing: Affine  # from its own pixels to the image's

    @abstractmethod
    def levels(self) -> np.ndarray:
        """Return the picture, from 0 to `INSIDE`."""

    @property
    def box(self) -> np.ndarray:
        return self.placing.of_boxes(whole(self.size)[None])[0]

    def moved(self, affine: Affine) -> Self:
        return replace(self, placing=self.placing.then(affine))

    def drawn(self, size: Size) -> np.ndarray:
        back = self.placing.inverse()
        numbers = np.column_stack([back.matrix, back.shift]).ravel().tolist()
        picture = Image.fromarray(self.levels())
        laid = picture.transform(size, Image.Transform.AFFINE, numbers, Image.Resampling.BILINEAR)
        return np.asarray(laid) > INSIDE // 2


class Patch(Raster):
    """A predicted mask. It keeps its shades, so its edge stays smooth at any size."""

    @classmethod
    def of(cls, shares: np.ndarray, window: np.ndarray) -> "Patch":
        """Lay (height, width) values from 0 to 1 onto a window of the image."""
        size = shares.shape[1], shares.shape[0]
        levels = (shares * INSIDE).round().astype(np.uint8)
        return cls(zlib.compress(levels.tobytes(), 1), size, Affine.between(whole(size), window))

    @classmethod
    def of_cutout(cls, cutout: Cutout) -> "Patch":
        left, top, pixels = cutout
        padded = np.pad(pixels, 1)  # so that an empty one has a size too
        height, width = padded.shape
        return cls.of(padded * 1.0, np.array([0, 0, width, height]) + np.tile((left, top), 2) - 1)

    def levels(self) -> np.ndarray:
        return np.frombuffer(zlib.decompress(self.content), np.uint8).reshape(self.size[::-1])
