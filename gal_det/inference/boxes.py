"""Detections as users get them: objects, records and pictures."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from gal_det.data.facts import Facts
from gal_det.data.images.boxes import Id
from gal_det.data.records import Crossing, detection_records
from gal_det.inference.backends import Backend
from gal_det.inference.drawings import Crops, Drawings
from gal_det.inference.inputs import Inputs, batched, names_of
from gal_det.inference.query import Prediction, Query, prediction_for
from gal_det.inference.source import Source
from gal_det.inference.tracking import Tracking
from gal_det.pipeline.batching import MOST_IMAGES
from gal_det.pipeline.nms import nms, overlaps
from gal_det.pipeline.pipeline import ImageDetections, Pipeline
from gal_det.pipeline.preprocessing import Preprocessing
from gal_det.pipeline.resizing import read_at_size
from gal_det.reporting.pictures import draw_line, draw_objects
from gal_det.structures.objects import Objects

log = logging.getLogger(__name__)

_SAME_OBJECT = 0.7  # the IoU above which two boxes lie on one object
_MUCH_LARGER = 4  # times the side of the input, and of the training images
_Results = Iterator[tuple[Source, Objects]]


def _detected(sources: Inputs, pipeline: Pipeline, query: Query) -> _Results:
    """Give each source with the detector's objects in it."""
    how = pipeline.how

    def at_input_size(source: Source) -> np.ndarray:
        return read_at_size(source.read, how.input_size(source.size), how.resizing, pipeline.resize)

    if how.tiling:
        for source in sources:
            with query.about(source.origin["file_name"]):
                yield source, pipeline.detect_in_tiles(source.read())
        return
    for source, found in batched(sources, at_input_size, pipeline.detect, pipeline.limits, query):
        yield source, found.resized(how.input_size(source.size), source.size)


def _finished(
    firsts: Sequence[tuple[Source, Objects]], pipeline: Pipeline, query: Query
) -> _Results:
    """Finish what the detector found in a few sources. Their crops may share batches."""
    if not pipeline.needs_crops:
        yield from firsts
        return
    sources, detections = [], []
    for source, found in firsts:
        with query.about(source.origin["file_name"]):
            image = source.read(pipeline.how.look_size(source.size))
            found = found.resized(source.size, image.size)
            detections.append(ImageDetections(image, found, pipeline.how.inputs_of(source.size)))
            sources.append(source)
    if not sources:
        return
    labels = np.arange(len(pipeline.class_names))
    is_wanted = np.isin(labels, labels if query.labels is None else query.labels)
    with query.about(names_of(sources)):
        threshold = np.where(is_wanted, query.threshold, np.inf)
        finished = pipeline.finish(detections, threshold, query.least_score)
        for source, each, own in zip(sources, detections, finished, strict=True):
            yield source, own.objects.resized(each.image.size, source.size)


def _wanted(found: Objects, query: Query) -> Objects:
    """Keep one box for each object, and only some classes, where the query asks for that."""
    if query.one_box or query.track:
        is_shown = found.reach(query.threshold)
        shown = nms(found[is_shown], _SAME_OBJECT)
        rest = found[~is_shown]
        is_free = overlaps(rest, shown).max(axis=1, initial=0) <= _SAME_OBJECT
        found = Objects.joined([shown, rest[is_free]]).best_first()
    return found if query.labels is None else found[np.isin(found.labels, query.labels)]


def _tells_of_shrinking(source: Source, how: Preprocessing, facts: Facts, is_empty: bool) -> bool:
    """Warn of an image that is shrunk far more than the training images were. Where their size is
    not known, warn only if nothing was found in it."""
    seen = source.size if how.tiling else how.input_size(source.size)
    trained = facts.get("longest_trained_side", 0)
    is_shrunk = max(source.size) >= _MUCH_LARGER * max(*seen, trained) and bool(trained or is_empty)
    if is_shrunk:
        log.warning(
            "%s has %dx%d pixels, and the model sees it at %dx%d. If it shows much more than the"
            " training images did, its objects are too small there: give a --config-file with"
            " INPUT.TILE.SIZE, or cut it up.",
            *(source.origin["file_name"] or "The image", *source.size, *seen),
        )
    return is_shrunk


def objects_in(sources: Inputs, backend: Backend, query: Query) -> _Results:
    """Give each source's detections of any score, in its own pixels. Only those above the threshold
    go through the per-object heads, and only those that matter through the refiner."""
    networks = backend.networks(sources.are_many)
    pipeline = Pipeline(backend.facts, networks, backend.resize, backend.limits)
    how = pipeline.how
    firsts = _detected(sources, pipeline, query)
    # A live frame must not wait for the next, and images that need tiles are large.
    may_wait = backend.limits.mixes_images and not (sources.is_live or how.tiling)
    has_told = False
    while group := list(islice(firsts, MOST_IMAGES if may_wait else 1)):
        for source, found in _finished(group, pipeline, query):
            found = _wanted(found, query)
            if query.outline:
                found = query.outline(source.read(), found, query.threshold)
            is_empty = not len(found.above(query.threshold))
            has_told = has_told or _tells_of_shrinking(source, how, backend.facts, is_empty)
            yield source, replace(found, image_size=source.size)


def answers(
    results: Iterable[tuple[Source, Objects]], class_ids: Sequence[Id], query: Query
) -> Iterator[Prediction]:
    """Give the records of each image or frame. If the query has a folder, draw and crop them."""
    best = None
    has_found = False
    tracking = Tracking(query) if query.track else None
    crops = None
    with tracking or nullcontext(), Drawings(query.folder or Path(), "detections") as drawings:
        for number, (source, everything) in enumerate(results, 1):
            crossings: list[list[Crossing]] = []
            if tracking:
                everything, crossings = tracking.followed(source, everything)
            best = max(best or 0.0, everything.confidence.max(initial=0))
            found = everything.above(query.threshold)
            has_found |= bool(len(found))
            about = partial(query.about, source.origin["file_name"])
            if query.on_objects:
                with about():
                    query.on_objects(source, everything)
            if query.folder is not None and query.crops:
                with about():
                    crops = crops or Crops(query.folder / "crops", found.class_names)
                    crops.add(source, number, found)
            if query.folder is not None and query.draws:
                with about():
                    picture = draw_objects(drawings.canvas(source), found, source.size)
                    for line in query.lines:
                        draw_line(
                            picture, np.array([line.start, line.end]) / source.size, line.name
                        )
                    drawings.add(source, number, picture)
            records = detection_records(found, class_ids, image_id=number, **source.origin)
            for record, own in zip(records, crossings, strict=False):
                if own:
                    record["crossings"] = own
            yield prediction_for(source, records)
    if best is not None and not has_found:
        log.info(
            "Nothing was found: the best score is %.3g, and the threshold %.3g. See --threshold.",
            best,
            np.median(query.threshold),
        )


def predict(backend: Backend, query: Query) -> Iterator[Prediction]:
    sources = Inputs.of(query, backend.facts)
    return answers(objects_in(sources, backend, query), backend.facts["class_ids"], query)
