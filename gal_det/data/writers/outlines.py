"""An outline as each format that is written has it."""

import base64
import io
from collections.abc import Collection

import numpy as np
from PIL import Image

from gal_det.data import brush
from gal_det.data.images.contours import as_one_ring
from gal_det.data.images.outlines import Polygons, rle_of, run_lengths
from gal_det.data.images.rectangles import exact_rectangle
from gal_det.structures.geometry import Size
from gal_det.structures.outlines import Outline
from gal_det.structures.rotated import RotatedBox, as_numbers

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
    if (corners := exact_rectangle(outline)) is not None:
        x, y, length, breadth, degrees = as_numbers(corners)
        ends = x - length / 2, y - breadth / 2, x + length / 2, y + breadth / 2, degrees % 360
        names = "xtl", "ytl", "xbr", "ybr", "rotation"
        return [("box", {name: f"{end:.4f}" for name, end in zip(names, ends, strict=True)})]
    if isinstance(outline, Polygons):
        texts = (";".join(f"{x},{y}" for x, y in _points(ring)) for ring in outline.rings)
        return [("polygon", {"points": text}) for text in texts]
    left, top, pixels = outline.cutout(size)
    height, width = pixels.shape
    lengths = ", ".join(map(str, run_lengths(pixels.ravel())))
    fields = {"rle": lengths, "left": left, "top": top, "width": width, "height": height}
    return [("mask", {name: str(value) for name, value in fields.items()})] if pixels.size else []


def for_label_studio(
    outline: Outline, size: Size, kinds: Collection[str]
) -> tuple[str, dict[str, object]] | None:
    """Return a region's kind, if one of these `kinds` suits, and its value. Only brush strokes can
    have holes or several parts. A rectangle turns about its first corner."""
    if (corners := exact_rectangle(outline)) is not None and "rectangle" in kinds:
        numbers = np.array(as_numbers(corners))
        x, y = (100 * RotatedBox.of_numbers(numbers).corners[0] / size).tolist()
        width, height = (100 * numbers[2:4] / size).tolist()
        turn = float(numbers[4] % 360)
        return "rectangle", {"x": x, "y": y, "width": width, "height": height, "rotation": turn}
    is_simple = isinstance(outline, Polygons) and len(outline.rings) == 1
    if "brush" in kinds and not (is_simple and "polygon" in kinds):
        return "brush", {"format": "rle", "rle": list(brush.encoded(outline.drawn(size)))}
    if "polygon" in kinds and (ring := as_one_ring(outline, size)) is not None:
        return "polygon", {"points": (100 * ring / size).tolist(), "closed": True}
    return None
