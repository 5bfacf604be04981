"""Objects as Label Studio's regions."""

from collections.abc import Iterator, Mapping
from itertools import repeat

import numpy as np

from gal_det.data.writers import keypoints, outlines
from gal_det.structures.geometry import Size
from gal_det.structures.keypoints import KEYPOINTS
from gal_det.structures.objects import Objects

# By kind of region, the name of its tag in the labelling config that we write.
TAGS = {"rectangle": "label", "polygon": "polygon", "brush": "brush", "keypoint": "keypoint"}
Region = dict[str, object]


def _rectangle(corners: np.ndarray, size: Size) -> dict[str, object]:
    (x, y), (right, bottom) = (100 * corners.round(6).reshape(2, 2) / size).tolist()
    return {"x": x, "y": y, "width": right - x, "height": bottom - y, "rotation": 0}


def regions_of(
    objects: Objects, size: Size, tags: Mapping[str, str] = TAGS, image_tag: str = "image"
) -> Iterator[Region]:
    """Give a region for each object, followed by those of its points. An object whose kind of
    region has no tag becomes a rectangle."""

    def region(key: str, kind: str, value: Mapping[str, object]) -> Region:
        about = {"id": key, "type": f"{kind}labels", "from_name": tags[kind], "to_name": image_tag}
        sizes = {"image_rotation": 0, "original_width": size[0], "original_height": size[1]}
        return {**about, **sizes, "value": value}

    scores = repeat(None) if objects.scores is None else objects.scores.round(4).tolist()
    columns = objects.names, objects.boxes, objects.each_outline(), objects.shapes(KEYPOINTS)
    for number, (name, box, outline, points, score) in enumerate(
        zip(*columns, scores, strict=False)
    ):
        kind = "rectangle"
        value = _rectangle(box, size)
        if outline and (own := outlines.for_label_studio(outline, size, tags)):
            kind, value = own
        if kind in tags:
            scored = {} if score is None else {"score": score}
            yield region(f"box{number}", kind, {**value, f"{kind}labels": [name]}) | scored
        if points and "keypoint" in tags:
            parent = {"parentID": f"box{number}"} if kind in tags else {}
            for place, value in enumerate(keypoints.for_label_studio(points, size)):
                yield region(f"box{number}_{place}", "keypoint", value) | parent
