"""Detections as users get them: records and pictures."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import cast

from PIL import Image
from torch import Tensor

from gal_det.adapters.detection.found import Detect, Found
from gal_det.adapters.detection.preprocessing import Preprocessing
from gal_det.adapters.detection.resizing import read_resized
from gal_det.adapters.detection.tiles import Tiling, Window
from gal_det.adapters.drawings import Drawings
from gal_det.adapters.inputs import Inputs, Source, in_batches
from gal_det.adapters.pixels import as_tensor
from gal_det.adapters.records import DetectionRecord, Prediction, Query
from gal_det.data.images.boxes import BoxSet, Id
from gal_det.data.images.files import Size
from gal_det.files import write_json
from gal_det.reporting import fonts, pictures
from gal_det.weights.checkpoints import Facts

log = logging.getLogger(__name__)


def _records(
    found: Found, size: Size, names: Sequence[str], ids: Sequence[Id], **about: object
) -> list[DetectionRecord]:
    rows = zip(found.labels, found.pixels(size).tolist(), found.scores.tolist(), strict=True)
    records = [
        {**about, "category_id": ids[k], "category": names[k], "bbox": box, "score": score}
        for k, box, score in rows
    ]
    return cast(list[DetectionRecord], records)


def drawn(image: Image.Image, found: Found, names: Sequence[str]) -> Image.Image:
    labels = found.labels.tolist()
    texts = [
        f"{fonts.legible(names[k], k)} {score:.2f}"
        for k, score in zip(labels, found.scores, strict=True)
    ]
    return pictures.draw_boxes(image, found.corners, labels, texts, names)


def write_test_files(
    data: BoxSet, predictions: Sequence[Found], threshold: float, folder: Path
) -> None:
    """`detections.json` with all detections, and `samples.png` with those above the threshold."""
    records = []
    for index, found in enumerate(predictions):
        size, key = data.size(index), data.image_ids[index]
        records += _records(found, size, data.class_names, data.class_ids, image_id=key)
    write_json(folder / "detections.json", records, indent=None)
    tiles = []
    for index in pictures.spread(len(data), 12):
        image = pictures.fit(data.image(index), pictures.TILE)
        image = drawn(image, predictions[index].above(threshold), data.class_names)
        tiles.append((image, os.path.basename(data.file(index))))
    pictures.save_sheet(tiles, 4, folder / "samples.png")


def predictions(
    results: Iterable[tuple[Source, Found]],
    threshold: float,
    names: Sequence[str],
    ids: Sequence[Id],
    folder: Path | None,
    query: Query | None = None,
) -> Iterator[Prediction]:
    """The records of what was found in each image or frame; drawn too, if there is a folder."""
    best, query = 0.0, query or Query((), threshold)
    with Drawings(folder or Path(), "detections") as drawings:
        for number, (source, everything) in enumerate(results, 1):
            best, found = max(best, everything.scores.max(initial=0)), everything.above(threshold)
            if query.on_found:
                with query.about(source.origin["file_name"]):
                    query.on_found(source, everything)
            if folder is not None:
                with query.about(source.origin["file_name"]):
                    drawings.add(source, number, drawn(drawings.canvas(source), found, names))
            yield source.answer(
                _records(found, source.size, names, ids, image_id=number, **source.origin)
            )
    if best < threshold:
        log.info(
            "Nothing was found: the best score is %.3g, and the threshold %.3g. See --threshold.",
            *(best, threshold),
        )


def _cropped(image: Image.Image, window: Window) -> Tensor:
    return as_tensor(image.crop(window))


def predict_boxes(
    facts: Facts,
    detector: Callable[[bool], Detect],
    query: Query,
) -> Iterator[Prediction]:
    """`detector` is told whether there are many images. With tiles there is no limit on an image's
    detections, since a large one may hold thousands."""
    how = Preprocessing.of(facts["preprocessing"])
    sources = Inputs(query.inputs, how.levels, query.stride, query)
    detect = detector(sources.are_many)

    def whole(source: Source) -> Tensor:
        return read_resized(source.read, how.input_size(source.size), how.resizing)

    def in_tiles(tiling: Tiling) -> Iterator[tuple[Source, Found]]:
        for source in sources:
            with query.about(source.origin["file_name"]):
                crop = partial(_cropped, image := source.read())
                yield source, tiling.find(image.size, crop, detect, how.mean)

    results = in_tiles(how.tiling) if how.tiling else in_batches(sources, whole, detect, query)
    names, ids = facts["class_names"], facts["class_ids"]
    return predictions(results, query.threshold, names, ids, query.folder, query)
