"""Users' images, folders and videos as one stream, decoded ahead and in batches."""

import logging
import os
import re
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import groupby, islice
from pathlib import Path
from typing import TypeVar, cast

import numpy as np
from PIL import Image

from gal_det.data.facts import Facts
from gal_det.data.images import live, video
from gal_det.data.images.decoding import InMemory
from gal_det.data.images.downloads import STILL
from gal_det.data.images.files import Page, is_image, read_deep_values
from gal_det.data.images.labelled import unlabelled_arrays
from gal_det.data.reading.paths import walk
from gal_det.data.records import Origin
from gal_det.errors import some
from gal_det.inference.query import Query
from gal_det.inference.source import Source, image_inputs, origin
from gal_det.pipeline.batching import MOST_IMAGES, BatchLimits
from gal_det.pipeline.preprocessing import Levels, levels_of

log = logging.getLogger(__name__)

T = TypeVar("T")
_Part = Source | Iterator[Source]  # an image, or a video's frames

_STACK_AXES = 4  # of an array of frames
_STRICT = Query((), 0.0)
_TELL_EVERY = 5.0  # seconds


def _is_deep(path: str) -> bool:
    return read_deep_values(path) is not None


def is_iterable_of_frames(item: object) -> bool:
    if isinstance(item, np.ndarray):
        return item.ndim == _STACK_AXES
    return (
        isinstance(item, Iterable)
        and not isinstance(item, str | bytes | Mapping)
        and not hasattr(item, "shape")
    )


def _clips(path: str) -> list[str]:
    """Return the videos that a path stands for. A folder that has images stands for those."""
    if not os.path.isdir(path):
        return [path] if video.is_video(path) and os.path.isfile(path) else []
    files = list(walk(Path(path)))
    clips = list(filter(video.is_video, files))
    if clips and any(map(is_image, files)):
        log.warning("%s has images, so its %d videos are left out. Name them.", path, len(clips))
        return []
    return clips


def _in_recorded_order(parts: Sequence[_Part]) -> list[_Part]:
    """Order each run of one folder's files by the numbers in their names: 2 is before 10."""

    def folder(part: _Part) -> str | None:
        is_file = isinstance(part, Source) and type(part.item) in (str, Page)
        return os.path.dirname(str(cast(Source, part).item)) if is_file else None

    def numbered(part: _Part) -> list[str | int]:
        pieces = re.split(r"([0-9]+)", str(cast(Source, part).item))
        return [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)]

    ordered: list[_Part] = []
    for name, run in groupby(parts, folder):
        own = list(run)
        ordered += own if name is None else sorted(own, key=numbered)
    return ordered


class Inputs:
    """Every input is checked at once, rather than after an hour's predictions."""

    def __init__(
        self,
        inputs: Sequence[object],
        levels: Levels | None,
        stride: int = 1,
        query: Query = _STRICT,
    ) -> None:
        self._parts: list[_Part] = []
        self.is_live = False  # some frames are yet to be made, so none is waited for early
        self._stride, self._query, self.count = stride, query, 0
        for place, given in enumerate(inputs, 1):
            if isinstance(given, bytes | bytearray | InMemory):  # its name is never a path
                self._add(Source(x, origin(x), levels) for x in image_inputs([given]))
                continue
            path = os.fspath(given) if isinstance(given, str | os.PathLike) else ""
            with query.about(path):
                if live.is_live(given) or is_iterable_of_frames(given):
                    self.is_live = True
                    self._parts.append(self._arriving(given, place, levels))
                elif clips := path and _clips(path):
                    self._add_clips(clips)
                elif path.lower().endswith(".npz"):
                    arrays = enumerate(unlabelled_arrays(Path(path), levels))
                    self._add(Source(Image.fromarray(a), origin(f"{path}[{i}]")) for i, a in arrays)
                else:
                    images = image_inputs([given], levels, query.on_failure)
                    self._add(Source(image, origin(image), levels) for image in images)
        if query.track:
            self._parts = _in_recorded_order(self._parts)
        files = (part.item for part in self._parts if isinstance(part, Source))
        paths = (
            f for f in files if isinstance(f, str) and not f.lower().endswith((".jpg", ".jpeg"))
        )
        for deep in () if levels else islice(filter(_is_deep, islice(paths, 200)), 1):
            log.warning(
                "%s has a bit depth over 8, and the model was trained on 8 bits, so 65,535 counts"
                " as white. If it looks dark that way, scale it to 8 bits yourself.",
                deep,
            )

    @classmethod
    def of(cls, query: Query, facts: Facts) -> "Inputs":
        """Return the query's inputs, as a model with these facts reads them."""
        levels = levels_of(facts["preprocessing"].get("levels", ()))
        return cls(query.inputs, levels, query.stride, query)

    def _add_clips(self, clips: list[str]) -> None:
        for clip in clips:
            with self._query.about(clip):
                self.count += len(range(0, video.count_frames(clip), self._stride))
                self._parts.append(self._frames_of(clip))

    def _frames_of(self, clip: str) -> Iterator[Source]:
        with self._query.about(clip):
            for number, seconds, image in video.read_frames(clip, self._stride):
                yield Source(image, {"file_name": clip, "frame": number, "time": seconds})

    def _arriving(self, given: object, place: int, levels: Levels | None) -> Iterator[Source]:
        if live.is_live(given):
            name = live.name_of(given, place)
            with self._query.about(name):
                arriving = live.live_frames(given, self._stride, name, self._query.on_gap)
                for number, seconds, image in arriving:
                    moment = Origin(file_name=name, frame=number, time=seconds)
                    yield Source(image, Origin(file_name=name) if number == STILL else moment)
            return
        frames = islice(enumerate(cast(Iterable[object], given)), 0, None, self._stride)
        for number, frame in frames:
            for item in image_inputs([frame], levels):
                is_file = isinstance(item, str) and not isinstance(item, InMemory)
                yield Source(
                    item, origin(item) if is_file else Origin(file_name=None, frame=number), levels
                )

    def _add(self, sources: Iterable[Source]) -> None:
        for source in sources:
            self._parts.append(source)
            self.count += 1

    @property
    def are_many(self) -> bool:
        """Tell whether there are enough inputs to repay preparing a faster model."""
        return self.count >= 32 or not all(isinstance(part, Source) for part in self._parts)

    def _all(self) -> Iterator[Source]:
        for part in self._parts:
            if isinstance(part, Source):
                yield part
            else:
                yield from part

    def __iter__(self) -> Iterator[Source]:
        started = told = time.monotonic()
        for done, source in enumerate(self._all()):
            if (now := time.monotonic()) - told > _TELL_EVERY:
                told, total = now, f" of {self.count:,}" if self.count > done else ""
                log.info("%s%s images, %.1f a second", f"{done:,}", total, done / (now - started))
            yield source


def _ahead(
    sources: Iterable[Source], prepare: Callable[[Source], np.ndarray], query: Query
) -> Iterator[tuple[Source, np.ndarray]]:
    def taken() -> Iterator[tuple[Source, np.ndarray]]:
        source, pixels = pending.popleft()
        with query.about(source.origin["file_name"]):
            yield source, pixels.result()

    with ThreadPoolExecutor(2) as pool:
        pending: deque[tuple[Source, Future[np.ndarray]]] = deque()
        for source in sources:
            pending.append((source, pool.submit(prepare, source)))
            if len(pending) > MOST_IMAGES:
                yield from taken()
        while pending:
            yield from taken()


def names_of(sources: Iterable[Source]) -> str:
    return some(dict.fromkeys(source.origin["file_name"] for source in sources))


def batched(
    sources: Iterable[Source],
    prepare: Callable[[Source], np.ndarray],
    infer: Callable[[np.ndarray], Sequence[T]],
    limits: BatchLimits,
    query: Query = _STRICT,
) -> Iterator[tuple[Source, T]]:
    """Give each source's result. `prepare` gives its (H, W, 3) pixels, and neighbours of one size
    share a batch, so that nothing is padded. A live source's frames are answered one by one."""
    if isinstance(sources, Inputs) and sources.is_live:
        for source in sources:
            with query.about(source.origin["file_name"]):
                yield source, infer(prepare(source)[None])[0]
        return
    for shape, alike in groupby(_ahead(sources, prepare, query), key=lambda pair: pair[1].shape):
        while batch := list(islice(alike, limits.images((shape[1], shape[0])))):
            own, pixels = zip(*batch, strict=True)
            with query.about(names_of(own)):
                yield from zip(own, infer(np.stack(pixels)), strict=True)
