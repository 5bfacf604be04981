"""The types of what users get. At run time they are plain dicts."""

from collections.abc import Sequence
from typing import NotRequired, TypedDict, cast

from gal_det.data.images.boxes import Id
from gal_det.vision.geometry import to_xywh
from gal_det.vision.objects import Objects


class Origin(TypedDict):
    file_name: str | None  # None for an image in memory
    page: NotRequired[int]  # of a TIFF file that has several
    frame: NotRequired[int]  # of a video, from 0
    time: NotRequired[float]  # in seconds


class DetectionRecord(Origin):
    image_id: Id
    category_id: Id
    category: str
    bbox: list[float]  # x, y, width, height in pixels
    score: float


class ClassRecord(Origin):
    category_id: int
    category: str
    score: float
    top5: dict[str, float]


RowRecord = dict[str, str | float]  # `file_name`, `row`, and each target by its name
Record = DetectionRecord | ClassRecord | RowRecord


def detection_records(
    found: Objects, class_ids: Sequence[Id], **about: object
) -> list[DetectionRecord]:
    """Return a record of each detection, which begins with what is said `about` their image."""
    rows = zip(
        found.labels.tolist(),
        found.names,
        to_xywh(found.boxes).tolist(),
        found.confidence.tolist(),
        strict=True,
    )
    records = [
        {**about, "category_id": class_ids[label], "category": name, "bbox": box, "score": score}
        for label, name, box, score in rows
    ]
    return cast(list[DetectionRecord], records)
