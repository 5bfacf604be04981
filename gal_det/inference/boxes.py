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
from gal_det.reporting.pictures import draw_line, draw_objects
from gal_det.vision.batching import MOST_IMAGES
from gal_det.vision.geometry import ious
from gal_det.vision.looking import ImageDetections
from gal_det.vision.objects import Objects
from gal_det.vision.outlining import outlined
from gal_det.vision.preprocessing import Preprocessing
from gal_det.vision.resizing import read_at_size
from gal_det.vision.running import detecting
from gal_det.vision.tiles import Tiling

log = logging.getLogger(__name__)

_SAME_OBJECT = 0.7  # the IoU above which two boxes lie on one object
_MUCH_LARGER = 4  # times the side of the input, and of the training images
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
        for source, found in batched(sources, at_input_size, detect, backend.limits, query):
            yield source, found.resized(how.input_size(source.size), source.size)


class _Finishing:
    """What a model does after its detector: the second look, and the masks."""

    def __init__(self, backend: Backend, how: Preprocessing, are_many: bool) -> None:
        self._how, self._limits = how, backend.limits
        self._weight = backend.facts.get("second_look_weight", 0.0)
        self._look = backend.look(are_many) if how.uses_look(self._weight) else None
        self._outliner = backend.outliner(are_many) if how.mask_size else None

    def __call__(self, firsts: Sequence[tuple[Source, Objects]], query: Query) -> _Results:
        """Finish what the detector found in a few sources. Their crops may share batches."""
        if not (self._look or self._outliner):
            yield from ((source, _wanted(found, query)) for source, found in firsts)
            return
        sources, detections = [], []
        for source, found in firsts:
            with query.about(source.origin["file_name"]):
                image = source.read(self._how.look_size(source.size))
                found = found.resized(source.size, image.size)
                detections.append(ImageDetections(image, found, self._how.inputs_of(source.size)))
                sources.append(source)
        if not sources:
            return
        with query.about(names_of(sources)):
            detections = self._with_masks(self._corrected(detections, query), query)
            for source, (image, found, _) in zip(sources, detections, strict=True):
                yield source, found.resized(image.size, source.size)

    def _corrected(self, detections: list[ImageDetections], query: Query) -> list[ImageDetections]:
        """Return the wanted objects, after the second look if there is one."""
        objects = [each.found for each in detections]
        if self._how.looking and self._look:
            opinions = self._how.looking.opinions(detections, self._look, self._limits)
            objects = [each.joined(self._weight, self._how.kept) for each in opinions]
        pairs = zip(detections, objects, strict=True)
        return [each._replace(found=_wanted(found, query)) for each, found in pairs]

    def _with_masks(self, detections: list[ImageDetections], query: Query) -> list[ImageDetections]:
        if not self._outliner:
            return detections
        how = self._how
        shown = [each._replace(found=each.found.above(query.threshold)) for each in detections]
        masked = outlined(
            shown, self._outliner, how.mask_size, how.boxes_from_masks, self._limits, how.kept
        )
        results = []
        for each, own in zip(detections, masked, strict=True):
            rest = each.found[~each.found.reach(query.threshold)]
            found = Objects.joined([own, rest.with_outlines([None] * len(rest))])
            results.append(each._replace(found=found.best_first()))
        return results


def _wanted(found: Objects, query: Query) -> Objects:
    """Keep one box for each object, and only some classes, where the query asks for that."""
    if query.one_box or query.track:
        is_shown = found.reach(query.threshold)
        shown = found[is_shown].without_rivals(_SAME_OBJECT)
        rest = found[~is_shown]
        is_free = ious(rest.boxes, shown.boxes).max(axis=1, initial=0) <= _SAME_OBJECT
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
    get masks. With tiles there is no limit on their number, since a large image may hold thousands.
    """
    how = Preprocessing.of(backend.facts["preprocessing"])
    finished = _Finishing(backend, how, sources.are_many)
    firsts = _first_looks(sources, backend, how, query)
    # A live frame must not wait for the next, and images that need tiles are large.
    may_wait = backend.limits.mixes_images and not (sources.is_live or how.tiling)
    has_told = False
    while group := list(islice(firsts, MOST_IMAGES if may_wait else 1)):
        for source, found in finished(group, query):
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
