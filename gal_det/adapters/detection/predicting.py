"""Detections as users get them: records and pictures."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from PIL import Image

from gal_det.adapters import fonts, pictures
from gal_det.adapters.detection.found import Found
from gal_det.adapters.pixels import origin
from gal_det.data.boxes import BoxSet, Id
from gal_det.data.decoding import Levels
from gal_det.data.images import Size, read_header, read_image
from gal_det.files import write_json

_LARGEST_PICTURE = 4096


def _records(
    found: Found, size: Size, names: Sequence[str], ids: Sequence[Id], **about: Id | None
) -> list[dict[str, Any]]:
    rows = zip(found.labels, found.pixels(size).tolist(), found.scores.tolist(), strict=True)
    return [
        {**about, "category_id": ids[k], "category": names[k], "bbox": box, "score": score}
        for k, box, score in rows
    ]


def _drawn(image: Image.Image, found: Found, names: Sequence[str]) -> Image.Image:
    labels = found.labels.tolist()
    texts = [
        f"{fonts.legible(names[k], k)} {score:.2f}"
        for k, score in zip(labels, found.scores, strict=True)
    ]
    return pictures.draw_boxes(image, found.corners, labels, texts)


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
        drawn = _drawn(image, predictions[index].above(threshold), data.class_names)
        tiles.append((drawn, os.path.basename(data.file(index))))
    pictures.save_sheet(tiles, 4, folder / "samples.png")


def predict_images(
    items: Sequence[str | Image.Image],
    find: Callable[[str | Image.Image, Size], Found],
    names: Sequence[str],
    ids: Sequence[Id],
    folder: Path | None,
    levels: Levels | None = None,
) -> list[dict[str, Any]]:
    """The records of what `find` finds in each file or image; drawn too, if there is a folder."""
    records: list[dict[str, Any]] = []
    taken: set[str] = set()
    for number, item in enumerate(items, 1):
        name = item if isinstance(item, str) else None
        size = read_header(item).size if isinstance(item, str) else item.size
        found = find(item, size)
        records += _records(found, size, names, ids, image_id=number, **origin(item))
        if folder is not None:
            stem = Path(name or "image").stem
            stem += f"_{number}" if stem.casefold() in taken else ""
            taken.add(stem.casefold())
            side = min(max(*size, pictures.TILE), _LARGEST_PICTURE)
            image = pictures.fit(
                read_image(item, levels=levels) if isinstance(item, str) else item, side
            )
            pictures.save_image(_drawn(image, found, names), folder / f"{stem}_detections.jpg")
    return records
