"""Detections as users get them: records and pictures."""

import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from PIL import Image

from gal_det.adapters import fonts, pictures
from gal_det.adapters.detection.found import Found
from gal_det.adapters.drawings import Drawings
from gal_det.adapters.records import Prediction
from gal_det.adapters.sources import Source
from gal_det.data.boxes import BoxSet, Id
from gal_det.data.images import Size
from gal_det.files import write_json

log = logging.getLogger(__name__)


def _records(
    found: Found, size: Size, names: Sequence[str], ids: Sequence[Id], **about: object
) -> list[Any]:
    rows = zip(found.labels, found.pixels(size).tolist(), found.scores.tolist(), strict=True)
    return [
        {**about, "category_id": ids[k], "category": names[k], "bbox": box, "score": score}
        for k, box, score in rows
    ]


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
) -> Iterator[Prediction]:
    """The records of what was found in each image or frame; drawn too, if there is a folder."""
    best = 0.0
    with Drawings(folder or Path(), "detections") as drawings:
        for number, (source, everything) in enumerate(results, 1):
            best, found = max(best, everything.scores.max(initial=0)), everything.above(threshold)
            if folder is not None:
                drawings.add(source, number, drawn(drawings.canvas(source), found, names))
            yield source.answer(
                _records(found, source.size, names, ids, image_id=number, **source.origin)
            )
    if best < threshold:
        log.info(
            "Nothing was found: the best score is %.3g, and the threshold %.3g. See --threshold.",
            *(best, threshold),
        )
