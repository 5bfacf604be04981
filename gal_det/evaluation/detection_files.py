"""The files that show a detector's test predictions."""

import os
from collections.abc import Sequence
from pathlib import Path

from gal_det.data.images.boxes import BoxSet
from gal_det.data.records import detection_records
from gal_det.files import write_json
from gal_det.reporting import pictures
from gal_det.structures.objects import Objects, Threshold

_SHOWN_IMAGES, _COLUMNS = 12, 4


def write_detections(
    data: BoxSet, found: Sequence[Objects], threshold: Threshold, folder: Path
) -> None:
    """Write all to `detections.json`, and draw those above the threshold in `samples.png`."""
    records = []
    for objects, image_id in zip(found, data.image_ids, strict=True):
        records += detection_records(objects, data.class_ids, image_id=image_id)
    write_json(folder / "detections.json", records, indent=None)
    tiles = []
    for index in pictures.spread(len(data), _SHOWN_IMAGES):
        image = pictures.fit(data.image(index), pictures.TILE)
        image = pictures.draw_objects(image, found[index].above(threshold), data.size(index))
        tiles.append((image, os.path.basename(data.file(index))))
    pictures.save_sheet(tiles, _COLUMNS, folder / "samples.png")
