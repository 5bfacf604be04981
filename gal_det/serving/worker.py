"""The one thread in which the model answers, in the order of the requests."""

import asyncio
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from fastapi import HTTPException

from gal_det.data.images.decoding import InMemory
from gal_det.data.images.files import read_header
from gal_det.inference.predictor import Predictor
from gal_det.pipeline.preprocessing import Preprocessing
from gal_det.serving.guards import Limits

T = TypeVar("T")
_LONGEST_SIDE = 65_535  # as in JPEG


class Worker:
    def __init__(self, predictor: Predictor, limits: Limits) -> None:
        self.predictor, self._limits = predictor, limits
        self._thread = ThreadPoolExecutor(1)

    def checked(self, content: bytes, name: str | None) -> InMemory:
        """Refuse an image that is too large, from its header alone."""
        image = InMemory.of(content, name)
        size = read_header(image).size
        about = f"{image} has {size[0]}x{size[1]} pixels"
        if math.prod(size) > self._limits.pixels or max(size) > _LONGEST_SIDE:
            limit = f"{self._limits.pixels:,}, and {_LONGEST_SIDE:,} on a side"
            raise HTTPException(413, f"{about}. The limit is {limit}.")
        if self.predictor.task == "detection":
            tiles = Preprocessing.of(self.predictor.facts["preprocessing"]).inputs_of(size)
            if tiles > self._limits.tiles:
                limit = f"The limit is {self._limits.tiles:,}."
                raise HTTPException(413, f"{about}, which make {tiles:,} tiles. {limit}")
        return image

    async def run(self, work: Callable[[], T]) -> T:
        return await asyncio.wrap_future(self._thread.submit(work))
