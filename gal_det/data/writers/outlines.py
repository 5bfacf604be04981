"""An outline as each format that is written has it."""

import base64
import io

import numpy as np
from PIL import Image

from gal_det.data import brush
from gal_det.data.images.contours import as_one_ring
from gal_det.data.images.outlines import Polygons, rle_of, run_lengths
from gal_det.structures.geometry import Size
from gal_det.structures.outlines import Outline

_DIGITS = 3  # of a pixel


def _points(ring: np.ndarray) -> list[list[float]]:
    return ring.round(_DIGITS).tolist()


def for_coco(outline: Outline, size: Size) -> object:
    if isinstance(outline, Polygons):
        return [ring.round(_DIGITS).ravel().tolist() for ring in outline.rings]
    return rle_of(outline, size)


def for_yolo(outline: Outline, size: Size) -> list[float]:
    """Return one polygon in shares of the image, or nothing if the outline has no pixel in it."""
    ring = as_one_ring(outline, size)
    return [] if ring is None else (ring / size).clip(0, 1).ravel().tolist()


def for_labelme(outline: Outline, size: Size) -> list[dict[str, object]]:
    """Return the fields of a shape for each part. A mask's second point is its last pixel."""
    if isinstance(outline, Polygons):
        return [{"shape_type": "polygon", "points": _points(ring)} for ring in outline.rings]
    left, top, pixels = outline.cutout(size)
    if not pixels.size:
        return []
    height, width = pixels.shape
    Image.fromarray(pixels).convert("L").save(file := io.BytesIO(), "PNG")
    points = [[left, top], [left + width - 1, top + height - 1]]
    mask = base64.b64encode(file.getvalue()).decode()
    return [{"shape_type": "mask", "points": points, "mask": mask}]


def for_cvat(outline: Outline, size: Size) -> list[tuple[str, dict[str, str]]]:
    """Return the tag and the attributes of an element for each part."""
    if isinstance(outline, Polygons):
        texts = (";".join(f"{x},{y}" for x, y in _points(ring)) for ring in outline.rings)
        return [("polygon", {"points": text}) for text in texts]
    left, top, pixels = outline.cutout(size)
    height, width = pixels.shape
    lengths = ", ".join(map(str, run_lengths(pixels.ravel())))
    fields = {"rle": lengths, "left": left, "top": top, "width": width, "height": height}
    return [("mask", {name: str(value) for name, value in fields.items()})] if pixels.size else []


def for_label_studio(outline: Outline, size: Size) -> tuple[str, dict[str, object]]:
    """Return a region's kind and its value. Only brush strokes can have holes or several parts."""
    if isinstance(outline, Polygons) and len(outline.rings) == 1:
        return "polygon", {"points": (100 * outline.rings[0] / size).tolist(), "closed": True}
    return "brush", {"format": "rle", "rle": list(brush.encoded(outline.drawn(size)))}
