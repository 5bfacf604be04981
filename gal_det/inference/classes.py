"""Classes as users get them: records, a sheet of the first images, and captioned videos."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from gal_det.data.records import ClassRecord
from gal_det.inference.backends import Backend
from gal_det.inference.drawings import Drawings
from gal_det.inference.inputs import Inputs, batched
from gal_det.inference.query import Prediction, Query, prediction_for
from gal_det.inference.source import Source
from gal_det.pipeline.networks import MAIN, channels_first
from gal_det.pipeline.resizing import centre_crop
from gal_det.reporting import fonts, pictures

_WHOLE = np.array([[0.0, 0, 1, 1]])
_SHEET_IMAGES, _SHEET_COLUMNS, _SHEET_PIXELS = 48, 8, 160


def _record(source: Source, scores: np.ndarray, names: Sequence[str]) -> ClassRecord:
    labels = np.argsort(-scores, kind="stable")[:5].tolist()
    return {
        **source.origin,
        "category_id": labels[0],
        "category": names[labels[0]],
        "score": float(scores[labels[0]]),
        "top5": {names[label]: float(scores[label]) for label in labels},
    }


def answers(
    results: Iterable[tuple[Source, np.ndarray]], names: Sequence[str], query: Query
) -> Iterator[Prediction]:
    """Give the record of each image or frame, and draw them if the query has a folder."""
    folder = query.folder if query.draws else None
    tiles: list[tuple[Image.Image, str]] = []
    with Drawings(folder or Path(), "predictions") as drawings:
        for number, (source, scores) in enumerate(results, 1):
            record = _record(source, scores, names)
            label = record["category_id"]
            caption = f"{record['score']:.2f} {fonts.legible(names[label], label)}"
            if folder is not None and "frame" in record:
                with query.about(source.origin["file_name"]):
                    image = pictures.draw_boxes(drawings.canvas(source), _WHOLE, [label], [caption])
                    drawings.add(source, number, image)
            elif folder is not None and len(tiles) < _SHEET_IMAGES:
                tiles.append((pictures.fit(source.read(), _SHEET_PIXELS), caption))
            yield prediction_for(source, [record])
    if folder is not None and tiles:
        pictures.save_sheet(tiles, _SHEET_COLUMNS, folder / "predictions.png")


def predict(backend: Backend, query: Query) -> Iterator[Prediction]:
    how = backend.facts["preprocessing"]
    sources = Inputs.of(query, backend.facts)
    run = backend.networks(sources.are_many)[MAIN]

    def cropped(source: Source) -> np.ndarray:
        return centre_crop(source.read(), how["size"], how["centre_crop"])

    def scores(pixels: np.ndarray) -> list[np.ndarray]:
        return list(run(channels_first(pixels))[0])

    results = batched(sources, cropped, scores, backend.limits, query)
    return answers(results, backend.facts["class_names"], query)
