"""Outlines as labels have them, polygons and run lengths, and the way from any outline to COCO's
run lengths. faster-coco-eval does the rasterising, so the pixels are those of COCO's scoring."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypedDict

import numpy as np
from faster_coco_eval import mask as coco_masks

from gal_det.data.reading import limits
from gal_det.errors import UserError
from gal_det.structures.geometry import Affine, Size, from_xywh
from gal_det.structures.objects import Objects
from gal_det.structures.outlines import INSIDE, Cutout, Outline, Raster

_HAIR = 1e-9  # pixels, so that a point that was shifted rounds as it did before


class Rle(TypedDict):
    """COCO's compressed run lengths, down each column of a whole image."""

    size: list[int]  # height, width
    counts: str


def _as_text(rle: dict[str, object], size: Size) -> Rle:
    counts = rle["counts"]
    text = counts.decode() if isinstance(counts, bytes) else str(counts)
    return Rle(size=[size[1], size[0]], counts=text)


def rle_of_lengths(lengths: Sequence[int], size: Size) -> Rle:
    """Compress run lengths, of which the first is outside the object."""
    width, height = size
    plain = {"size": [height, width], "counts": list(lengths)}
    return _as_text(coco_masks.frPyObjects(plain, height, width), size)


def run_lengths(flat: np.ndarray) -> list[int]:
    """Return the lengths of the runs in a row of booleans. The first run is a false one."""
    changes = np.flatnonzero(np.diff(flat, prepend=False))
    return np.diff(changes, prepend=0, append=len(flat)).tolist()


def check_mask_size(width: float, height: float) -> None:
    if abs(width * height) > limits.PIXELS:
        raise UserError(
            f"A mask in the labels spans {width:,}x{height:,} pixels, over the limit of"
            f" {limits.PIXELS:,}. Mend or remove it."
        )


def read_rle(value: dict[str, object]) -> Rle | None:
    """Return either kind of COCO's run lengths as the compressed one, or None if it is damaged."""
    try:
        height, width = map(int, value["size"])  # type: ignore[call-overload]
    except (KeyError, TypeError, ValueError, OverflowError):
        return None
    check_mask_size(width, height)
    try:
        counts = value["counts"]
        if min(height, width) <= 0:
            return None
        if isinstance(counts, list):
            is_whole = sum(counts) == height * width and min(counts) >= 0
            return rle_of_lengths(counts, (width, height)) if is_whole else None
        rle = _as_text(value, (width, height))
        coco_masks.decode(rle)
        return rle
    except (KeyError, TypeError, ValueError, OverflowError, RuntimeError):
        return None


def rle_of_cutout(cutout: Cutout, size: Size) -> Rle:
    """Encode a cutout for its image, without ever holding all of that image's pixels."""
    width, height = size
    edges = np.diff(cutout.pixels.T, axis=1, prepend=False, append=False)
    columns, rows = np.nonzero(edges)
    places = (columns + cutout.left) * height + rows + cutout.top
    # A run that goes on from the foot of one column to the head of the next has no edge there.
    places, times = np.unique(places, return_counts=True)
    places = places[(times == 1) & (places < width * height)]
    return rle_of_lengths(np.diff(places, prepend=0, append=width * height).tolist(), size)


@dataclass(frozen=True, eq=False)
class Polygons(Outline):
    """The union of one or more polygons."""

    rings: Sequence[np.ndarray]  # (points, 2) each

    @property
    def box(self) -> np.ndarray:
        points = np.concatenate(self.rings)
        return np.concatenate([points.min(axis=0), points.max(axis=0)])

    def moved(self, affine: Affine) -> "Polygons":
        return Polygons([affine.of_points(ring) for ring in self.rings])

    def rle(self, size: Size) -> Rle:
        reach = limits.OUTLINE_REACH * max(size)  # the rasteriser walks along every edge
        flat = [ring.clip(-reach, reach).ravel().tolist() for ring in self.rings]
        parts = coco_masks.frPyObjects(flat, size[1], size[0])
        return _as_text(coco_masks.merge(parts), size)

    def drawn(self, size: Size) -> np.ndarray:
        nudged = Polygons([ring + _HAIR for ring in self.rings])
        return coco_masks.decode(nudged.rle(size)).astype(bool)


class Runs(Raster):
    """A mask as it was labelled. Its content is COCO's compressed run lengths."""

    @classmethod
    def of_rle(cls, rle: Rle, corner: tuple[int, int] = (0, 0)) -> "Runs":
        height, width = rle["size"]
        return cls(rle["counts"].encode(), (width, height), Affine.shifting(corner))

    @classmethod
    def of_cutout(cls, cutout: Cutout) -> "Runs":
        left, top, pixels = cutout.trimmed()
        size = pixels.shape[1], pixels.shape[0]
        return cls.of_rle(rle_of_cutout(Cutout(0, 0, pixels), size), (left, top))

    @property
    def own_rle(self) -> Rle:
        return Rle(size=[self.size[1], self.size[0]], counts=self.content.decode())

    @cached_property
    def box(self) -> np.ndarray:
        return self.placing.of_boxes(from_xywh(np.array([coco_masks.toBbox(self.own_rle)])))[0]

    def levels(self) -> np.ndarray:
        return np.ascontiguousarray(coco_masks.decode(self.own_rle)) * np.uint8(INSIDE)


def rle_of(outline: Outline, size: Size) -> Rle:
    """Encode an outline for an image of this size."""
    if isinstance(outline, Polygons):
        return outline.rle(size)
    if isinstance(outline, Runs) and outline.size == size and outline.placing.is_identity:
        return outline.own_rle
    return rle_of_cutout(outline.cutout(size), size)


def rles_of(objects: Objects) -> list[Rle]:
    """Encode the outlines of objects that know their image's size, and that all have one."""
    assert objects.image_size
    return [rle_of(outline, objects.image_size) for outline in objects.each_outline() if outline]


def area_of(rle: Rle) -> int:
    return int(coco_masks.area(rle))


def box_as_outline(corners: np.ndarray) -> Polygons:
    return Polygons([corners[[0, 1, 2, 1, 2, 3, 0, 3]].reshape(4, 2)])


def union(parts: Sequence[Outline]) -> Outline:
    """Return one object's parts as one outline."""
    polygons = [part for part in parts if isinstance(part, Polygons)]
    if len(polygons) == len(parts):
        return Polygons([ring for part in polygons for ring in part.rings])
    return Runs.of_cutout(painted_over(parts, ()))


def painted_over(parts: Sequence[Outline], holes: Sequence[Outline]) -> Cutout:
    """Return the pixels of the parts that none of the holes covers."""
    boxes = np.array([part.box for part in parts]).clip(min=0)
    right, bottom = np.ceil(boxes[:, 2:].max(axis=0)).tolist()
    left, top = np.floor(boxes[:, :2].min(axis=0)).tolist()
    check_mask_size(right - left, bottom - top)
    size = int(right - left), int(bottom - top)
    pixels = np.zeros(size[::-1], bool)
    for outlines, value in ((parts, True), (holes, False)):
        for outline in outlines:
            own = outline.moved(Affine.shifting((-left, -top))).cutout(size)
            pixels[own.window][own.pixels] = value
    return Cutout(int(left), int(top), pixels)
