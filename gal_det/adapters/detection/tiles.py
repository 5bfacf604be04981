"""Cutting a large image into overlapping tiles, so that small objects keep their pixels."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torchvision.transforms.v2.functional import resize

from gal_det.adapters.detection.found import Detect, Found
from gal_det.adapters.detection.stitching import stitch
from gal_det.data.images.files import Size

_AT_ONCE = 8  # tiles in one pass, which bounds the memory

Window = tuple[int, int, int, int]  # corners in an image's pixels


def crop_of(image: Tensor, window: Window) -> Tensor:
    return image[:, window[1] : window[3], window[0] : window[2]]


@dataclass(frozen=True)
class Tiling:
    """Square tiles of `size` pixels that share at least `overlap`, cut from the image as if it had
    been resized by `scale`, or by as much more as makes its shorter side `shorter` long."""

    size: int
    overlap: int
    scale: float = 1.0
    shorter: int = 0

    def __post_init__(self) -> None:
        if not 0 < self.overlap <= self.size / 2:
            raise ValueError(
                f"the overlap must be from 1 to half of {self.size}, not {self.overlap}"
            )

    def scale_of(self, image: Size) -> float:
        return max(self.scale, self.shorter / min(image))

    def side(self, image: Size) -> int:
        """Of a tile, in the image's own pixels."""
        return max(round(self.size / self.scale_of(image)), 1)

    def windows(self, image: Size) -> np.ndarray:
        """(rows, columns, 4) corners, evenly spread. Only where the image is smaller than a tile
        do they reach beyond it."""
        side = self.side(image)
        step = max(side * (1 - self.overlap / self.size), 1)
        spare = (max(extent - side, 0) for extent in image)
        xs, ys = (np.linspace(0, room, math.ceil(room / step) + 1).round() for room in spare)
        starts = np.stack(np.meshgrid(xs, ys), axis=-1).astype(int)
        return np.concatenate([starts, starts + side], axis=-1)

    def find(
        self,
        image: Size,
        crop: Callable[[Window], Tensor],
        detect: Detect,
        fill: tuple[float, ...],
    ) -> Found:
        """A whole image's detections. `crop` gives a part of it as (3, h, w) uint8, and `detect`
        takes a batch of tiles."""
        windows = self.windows(image)
        listed = windows.reshape(-1, 4).tolist()
        found: list[Found] = []
        for start in range(0, len(listed), _AT_ONCE):
            tiles = [self._tile(image, crop, w, fill) for w in listed[start : start + _AT_ONCE]]
            found += detect(torch.stack(tiles))
        return stitch(found, windows, image)

    def _tile(
        self,
        image: Size,
        crop: Callable[[Window], Tensor],
        window: list[int],
        fill: tuple[float, ...],
    ) -> Tensor:
        left, top, right, bottom = window
        part = crop((left, top, min(right, image[0]), min(bottom, image[1])))
        height, width = (max(round(n * self.size / (right - left)), 1) for n in part.shape[1:])
        tile = part.new_tensor(fill)[:, None, None].repeat(1, self.size, self.size)
        tile[:, :height, :width] = resize(part, [height, width])
        return tile
