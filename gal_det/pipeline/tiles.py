"""Cutting a large image into overlapping tiles, so that small objects keep their pixels."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from PIL import Image

from gal_det.pipeline.resizing import Resize, Resizing, size_of
from gal_det.pipeline.stitching import stitched
from gal_det.structures.geometry import Size, shared_areas
from gal_det.structures.objects import Objects

_AT_ONCE = 8  # tiles in one pass, which bounds the memory
FEWEST_SCREENED = 16  # tiles of an image; with fewer, a coarse pass costs what it saves

Detect = Callable[[np.ndarray], list[Objects]]  # takes (B, H, W, 3) pixels


@dataclass(frozen=True)
class Tiling:
    """Square tiles of `size` pixels that share at least `overlap`, cut from the image as if it had
    been resized by `scale`, or by as much more as makes its shorter side `shorter` long.

    With a `screening` score, a coarse pass comes first, and a tile is skipped unless that finds
    something in it that scores as much.
    """

    size: int
    overlap: int
    scale: float = 1.0
    shorter: int = 0
    screening: float = 0.0

    def __post_init__(self) -> None:
        if not 0 < self.overlap <= self.size / 2:
            raise ValueError(
                f"the overlap must be from 1 to half of {self.size}, not {self.overlap}"
            )

    def scale_of(self, image: Size) -> float:
        return max(self.scale, self.shorter / min(image))

    def side(self, image: Size) -> int:
        """Return a tile's side, in the image's own pixels."""
        return max(round(self.size / self.scale_of(image)), 1)

    def windows(self, image: Size) -> np.ndarray:
        """Return the tiles' (rows, columns, 4) corners, evenly spread. Only where the image is
        smaller than a tile do they reach beyond it."""
        side = self.side(image)
        step = max(side * (1 - self.overlap / self.size), 1)
        spare = (max(extent - side, 0) for extent in image)
        xs, ys = (np.linspace(0, room, math.ceil(room / step) + 1).round() for room in spare)
        starts = np.stack(np.meshgrid(xs, ys), axis=-1).astype(int)
        return np.concatenate([starts, starts + side], axis=-1)

    def count(self, image: Size) -> int:
        return self.windows(image)[..., 0].size

    def are_occupied(self, image: Size, boxes: np.ndarray) -> np.ndarray:
        """Tell for each tile, row by row, whether it shows a part of one of these boxes."""
        return (shared_areas(self.windows(image).reshape(-1, 4), boxes) > 0).any(axis=1)

    def _coarse(self) -> "Tiling":
        """Return the tiling at half the scale. It need not draw well, so it overlaps little."""
        return Tiling(self.size, math.ceil(self.overlap / 3), self.scale / 2, self.shorter // 2)

    def objects_in(
        self, image: Image.Image, detect: Detect, fill: tuple[float, ...], resize: Resize
    ) -> Objects:
        """Return a whole image's detections. A tile has the colour `fill` outside the image."""
        grid = self.windows(image.size)
        windows = grid.reshape(-1, 4).tolist()

        def tile(window: list[int]) -> np.ndarray:
            left, top, right, bottom = window
            inside = left, top, min(right, image.width), min(bottom, image.height)
            part = np.array(image.crop(inside))
            width, height = (max(round(n * self.size / (right - left)), 1) for n in size_of(part))
            pixels = np.full((self.size, self.size, 3), fill).astype(part.dtype)
            pixels[:height, :width] = resize(part, (width, height), Resizing())
            return pixels

        found: dict[int, Objects] = {}
        searched = list(range(len(windows)))
        if self.screening and len(windows) >= FEWEST_SCREENED:
            coarse = self._coarse().objects_in(image, detect, fill, resize).above(self.screening)
            found = dict.fromkeys(searched, coarse[:0])
            searched = np.flatnonzero(self.are_occupied(image.size, coarse.boxes)).tolist()
        for start in range(0, len(searched), _AT_ONCE):
            batch = searched[start : start + _AT_ONCE]
            pixels = np.stack([tile(windows[index]) for index in batch])
            found.update(zip(batch, detect(pixels), strict=True))
        return stitched([*found.values()], (self.size, self.size), grid, image.size)
