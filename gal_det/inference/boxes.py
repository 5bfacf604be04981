"""Detections as users get them: objects, records and pictures."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from gal_det.data.images.boxes import Id
from gal_det.data.records import detection_records
from gal_det.inference.backends import Backend
from gal_det.inference.drawings import Drawings
from gal_det.inference.inputs import Inputs, batched
from gal_det.inference.query import Prediction, Query, prediction_for
from gal_det.inference.source import Source
from gal_det.reporting.pictures import draw_objects
from gal_det.vision.objects import Objects
from gal_det.vision.outlining import outlined
from gal_det.vision.preprocessing import Preprocessing
from gal_det.vision.resizing import read_at_size
from gal_det.vision.running import detecting
from gal_det.vision.tiles import Tiling

log = logging.getLogger(__name__)

_Results = Iterator[tuple[Source, Objects]]


def _first_looks(sources: Inputs, backend: Backend, how: Preprocessing, query: Query) -> _Results:
    detect = detecting(backend.runner(sources.are_many), backend.facts["class_names"])

    def at_input_size(source: Source) -> np.ndarray:
        return read_at_size(source.read, how.input_size(source.size), how.resizing, backend.resize)

    def in_tiles(source: Source, tiling: Tiling) -> Objects:
        image = source.read()
        return tiling.objects_in(
            image.size,
            lambda window: np.array(image.crop(window)),
            detect,
            how.mean,
            backend.resize,
        )

    if how.tiling:
        for source in sources:
            with query.about(source.origin["file_name"]):
                yield source, in_tiles(source, how.tiling)
    else:
        for source, found in batched(sources, at_input_size, detect, query):
            yield source, found.resized(how.input_size(source.size), source.size)


class _Finishing:
    """What a model does after its detector: the second look, and the masks."""

    def __init__(self, backend: Backend, how: Preprocessing, are_many: bool) -> None:
        self._how = how
        self._weight = backend.facts.get("second_look_weight", 0.0)
        self._look = backend.look(are_many) if how.looking and self._weight else None
        self._outliner = backend.outliner(are_many) if how.mask_size else None

    def __call__(self, source: Source, found: Objects, threshold: float) -> Objects:
        how = self._how
        if not (self._look or self._outliner):
            return found
        image = source.read(how.look_size(source.size))
        found = found.resized(source.size, image.size)
        if how.looking and self._look:
            opinions = how.looking.opinions(image, found, self._look, how.inputs_of(source.size))
            found = opinions.joined(self._weight)
        if self._outliner:
            shown = outlined(image, found.above(threshold), self._outliner, how.mask_size)
            found = found.with_outlines(shown.each_outline() + [None] * (len(found) - len(shown)))
        return found.resized(image.size, source.size)


def objects_in(sources: Inputs, backend: Backend, query: Query) -> _Results:
    """Give each source's detections of any score, in its own pixels. Only those above the threshold
    get masks. With tiles there is no limit on their number, since a large image may hold thousands.
    """
    how = Preprocessing.of(backend.facts["preprocessing"])
    finished = _Finishing(backend, how, sources.are_many)
    for source, found in _first_looks(sources, backend, how, query):
        with query.about(source.origin["file_name"]):
            yield source, replace(finished(source, found, query.threshold), image_size=source.size)


def answers(
    results: Iterable[tuple[Source, Objects]], class_ids: Sequence[Id], query: Query
) -> Iterator[Prediction]:
    """Give the records of each image or frame, and draw them if the query has a folder."""
    best = 0.0
    with Drawings(query.folder or Path(), "detections") as drawings:
        for number, (source, everything) in enumerate(results, 1):
            best = max(best, everything.confidence.max(initial=0))
            found = everything.above(query.threshold)
            if query.on_objects:
                with query.about(source.origin["file_name"]):
                    query.on_objects(source, everything)
            if query.folder is not None:
                with query.about(source.origin["file_name"]):
                    picture = draw_objects(drawings.canvas(source), found, source.size)
                    drawings.add(source, number, picture)
            records = detection_records(found, class_ids, image_id=number, **source.origin)
            yield prediction_for(source, records)
    if best < query.threshold:
        log.info(
            "Nothing was found: the best score is %.3g, and the threshold %.3g. See --threshold.",
            best,
            query.threshold,
        )


def predict(backend: Backend, query: Query) -> Iterator[Prediction]:
    sources = Inputs.of(query, backend.facts)
    return answers(objects_in(sources, backend, query), backend.facts["class_ids"], query)
