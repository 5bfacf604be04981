"""`predict --labels`: detections as a data set to correct, and the order to review it in."""

import os
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.contours import for_editing
from gal_det.data.images.files import pack_paths
from gal_det.data.images.outline_column import packed
from gal_det.data.images.outlines import Polygons
from gal_det.data.images.results import Results
from gal_det.data.writers.convert import is_plain_picture, write_labels, write_picture
from gal_det.data.writers.label_files import Part, image_folder
from gal_det.files import csv_text, filling, free_stem, write_text
from gal_det.inference.source import Source
from gal_det.structures.geometry import Size, ious
from gal_det.structures.keypoints import KEYPOINTS
from gal_det.structures.objects import UNUSED_CLASS, Objects, Threshold
from gal_det.structures.rotated import ROTATED


class Doubt(NamedTuple):
    weight: float  # roughly the corrections that the image needs
    reason: str


def doubt_about(found: Objects, threshold: Threshold) -> Doubt:
    """Weigh an image's boxes: 1 at the threshold, and 0 where the model is sure either way."""
    found = found.above(threshold / 2)
    least = threshold[found.labels] if isinstance(threshold, np.ndarray) else threshold
    below = found.confidence / np.maximum(least, 1e-6)
    above = (1 - found.confidence) / np.maximum(1 - least, 1e-6)
    closeness = np.minimum(below, above) ** 2
    is_shown = found.reach(threshold)
    rivals = (ious(found.boxes, found.boxes) > 0.7) & (found.labels[:, None] != found.labels)
    is_mixed = np.tril(rivals).any(axis=1)
    is_close = (closeness > 0.5) & ~is_mixed
    counts = {
        "boxes just above the threshold": (is_close & is_shown).sum(),
        "possible objects just below it": (is_close & ~is_shown).sum(),
        "objects that may be of two classes": is_mixed.sum(),
    }
    reasons = [] if is_shown.any() else ["nothing found"]
    reasons += [f"{what}: {number}" for what, number in counts.items() if number]
    weight = float(closeness.sum()) + (not is_shown.any())
    return Doubt(weight, "; ".join(reasons) or "no box is near the threshold")


def as_labels(found: Objects, size: Size) -> Objects:
    """Return detections with outlines that people can correct. A rotated box is one of those."""
    if len(found.having(ROTATED)):
        return found.with_outlines([Polygons([each.corners]) for each in found.shapes(ROTATED)])
    if found.outlines is None:
        return found
    return found.with_outlines([each and for_editing(each, size) for each in found.outlines])


class _Entry(NamedTuple):
    origin: str
    size: Size
    found: Objects
    doubt: Doubt


@dataclass
class Prelabels:
    """Images are copied as they come, and `finish` writes the labels of those."""

    format: str
    folder: Path
    class_names: list[str]
    threshold: Threshold
    _entries: dict[str, _Entry] = field(default_factory=dict)
    _stems: set[str] = field(default_factory=set)
    _claim: ExitStack = field(default_factory=ExitStack)

    def __post_init__(self) -> None:
        self._claim.enter_context(filling(self.folder / "labels"))

    def add_objects(self, source: Source, found: Objects) -> None:
        stem, suffix = os.path.splitext(os.path.basename(source.origin["file_name"] or "image"))
        part = source.origin.get("frame", source.origin.get("page"))
        stem = os.fsencode(stem)[:200].decode(errors="ignore") + (
            "" if part is None else f"_{part}"
        )
        stem = free_stem(stem.strip() or "image", self._stems)  # readers strip names
        file = source.item if isinstance(source.item, str) and part is None else None
        name = stem + (suffix if file and is_plain_picture(file) else ".jpg")
        place = self.folder / "labels" / image_folder(self.format, "train") / name
        write_picture(file, source.read, place)
        self._stems.add(stem.casefold())
        shown = as_labels(found.above(self.threshold), source.size)
        doubt = doubt_about(found, self.threshold)
        self._entries[name] = _Entry(source.origin["file_name"] or "", source.size, shown, doubt)

    def _part(self) -> Part:
        entries = self._entries.values()
        known = [k for k, name in enumerate(self.class_names) if name != UNUSED_CLASS]
        found = Results.of([each.found for each in entries])
        boxes = found.boxes.round(2)
        outlines = packed([x for each in entries for x in each.found.each_outline()])
        areas = [outlines.area(row) for row in range(len(boxes))]
        data = BoxSet(
            files=pack_paths(self._entries),
            image_ids=[*range(1, len(entries) + 1)],
            sizes=np.array([each.size for each in entries]),
            images=found.images,
            boxes=boxes,
            labels=np.searchsorted(known, found.labels),
            crowd=np.zeros(len(boxes), bool),
            areas=np.where(outlines.is_drawn, areas, boxes[:, 2] * boxes[:, 3]),
            class_names=[self.class_names[k] for k in known],
            class_ids=[*range(1, len(known) + 1)],
            outlines=outlines if outlines.is_drawn.any() else None,
        )
        points = [x for each in entries for x in each.found.shapes(KEYPOINTS)]
        data = data.with_shapes(KEYPOINTS, points)
        return Part(data, [*self._entries], found.scores.astype(float), ["labels"] * len(data))

    def finish(self) -> None:
        with self._claim:
            if self._entries:
                self._write()

    def _write(self) -> None:
        write_labels(self.format, {"train": self._part()}, self.folder / "labels")
        rows: list[tuple[object, ...]] = [("image", "source", "boxes", "doubt", "reason")]
        for name, each in sorted(self._entries.items(), key=lambda pair: -pair[1].doubt.weight):
            weight, reason = each.doubt
            rows.append((name, each.origin, len(each.found), round(weight, 2), reason))
        write_text(self.folder / "review.csv", csv_text(rows))
