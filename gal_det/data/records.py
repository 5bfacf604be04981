"""The types of what users get. At run time they are plain dicts."""

from collections.abc import Sequence
from typing import NotRequired, TypedDict, cast

from gal_det.data.images.boxes import Id
from gal_det.data.images.contours import rotated_box
from gal_det.data.images.outlines import Rle, rle_of_cutout
from gal_det.structures.geometry import Size, to_xywh
from gal_det.structures.objects import NO_TRACK, Objects
from gal_det.structures.outlines import Outline


class Origin(TypedDict):
    file_name: str | None  # None for an image in memory
    page: NotRequired[int]  # of a TIFF file that has several
    frame: NotRequired[int]  # of a video, from 0
    time: NotRequired[float]  # in seconds, where the frame has one


class Crossing(TypedDict):
    line: str
    direction: str


class DetectionRecord(Origin):
    image_id: Id
    category_id: Id
    category: str
    bbox: list[float]  # x, y, width, height in pixels
    score: float
    segmentation: NotRequired[Rle]  # this and the next two are of a model that gives masks
    area: NotRequired[int]  # the mask's pixels
    rotated_box: NotRequired[list[float]]  # centre, longer and shorter side, clockwise degrees
    corners: NotRequired[list[list[float]]]  # with `rotated_box`, of a model that learned those
    keypoints: NotRequired[list[float]]  # x, y and a score of each of its class's points in turn
    track_id: NotRequired[int | None]  # when tracking; None until the object was seen again
    crossings: NotRequired[list[Crossing]]  # the lines that it has crossed since its last record


class ClassRecord(Origin):
    category_id: int
    category: str
    score: float
    top5: dict[str, float]


RowRecord = dict[str, str | float]  # `file_name`, `row`, and each target by its name
Record = DetectionRecord | ClassRecord | RowRecord


def _of_mask(outline: Outline, size: Size) -> dict[str, object]:
    cutout = outline.cutout(size)
    return {
        "segmentation": rle_of_cutout(cutout, size),
        "area": int(cutout.pixels.sum()),
        "rotated_box": rotated_box(cutout),
    }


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
    for record, outline in zip(records, found.each_outline(), strict=True):
        if outline and found.image_size:
            record |= _of_mask(outline, found.image_size)
    for shapes in (found.extras or {}).values():
        for record, shape in zip(records, shapes, strict=True):
            record |= shape.record() if shape else {}
    if found.track_ids is not None:
        for record, key in zip(records, found.track_ids.tolist(), strict=True):
            record["track_id"] = None if key == NO_TRACK else key
    return cast(list[DetectionRecord], records)
