"""How much of a trained model's input goes through it at once."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from PIL import Image

from gal_det.pipeline.crops import PillowCrops
from gal_det.structures.geometry import Size

MOST_IMAGES = 8
GPU_CROP_COUNTS = (64, 256)  # to which a GPU's batches of crops are padded


class BatchLimits(NamedTuple):
    """They bound the memory. A CPU is also slower on large batches, and a GPU on small ones."""

    pixels: int  # of the images
    crops: int
    mixes_images: bool  # a batch may hold crops of several images

    def images(self, size: Size) -> int:
        """Return how many images of this size make a batch."""
        return min(max(self.pixels // math.prod(size), 1), MOST_IMAGES)


ON_CPU = BatchLimits(pixels=1_000_000, crops=32, mixes_images=False)
ON_GPU = BatchLimits(pixels=5_000_000, crops=GPU_CROP_COUNTS[-1], mixes_images=True)


def limits_on(device_type: str) -> BatchLimits:
    return ON_GPU if device_type == "cuda" else ON_CPU


def for_all_boxes(
    work: Callable[..., Sequence[np.ndarray]],
    images: Sequence[Image.Image],
    columns: Sequence[Sequence[np.ndarray]],
    limits: BatchLimits,
) -> list[Sequence[np.ndarray]]:
    """Call `work` on batches of boxes, and return its arrays for each image.

    An image has `columns` with a row for each box. `work` takes a batch's `CropSource`, and its
    rows of each column. Where no image has a box, each gets no arrays.
    """
    counts = [len(own[0]) for own in columns]
    ends = np.cumsum(counts).tolist()
    if not ends[-1]:
        return [[] for _ in images]
    owners = [image for image, count in zip(images, counts, strict=True) for _ in range(count)]
    joined = [np.concatenate(column) for column in zip(*columns, strict=True)]
    spans = [(0, ends[-1])] if limits.mixes_images else pairwise([0, *ends])
    starts = [start for low, high in spans for start in range(low, high, limits.crops)]
    batches = [slice(*span) for span in pairwise([*starts, ends[-1]])]
    results = [work(PillowCrops(owners[rows]), *(x[rows] for x in joined)) for rows in batches]
    outputs = [np.split(np.concatenate(each), ends[:-1]) for each in zip(*results, strict=True)]
    return list(zip(*outputs, strict=True))
