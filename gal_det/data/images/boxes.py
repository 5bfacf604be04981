"""Images with boxes, whatever format they came in."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from PIL import Image

from gal_det.data.images.files import read_image
from gal_det.data.images.outline_column import OutlineColumn
from gal_det.data.splits.group_ids import groups_at, joined_groups
from gal_det.pipeline.preprocessing import Levels
from gal_det.structures.geometry import Size, from_xywh
from gal_det.structures.objects import Objects, ObjectShape

Id = int | str


@dataclass(frozen=True)
class BoxSet:
    """Columns of N images and M boxes. Arrays, so that loader workers share their memory.

    Boxes are as annotated, and may reach outside the image: training clips them, and scoring takes
    them as they are, as COCO's does.
    """

    files: np.ndarray  # (N,) see `pack_paths`
    image_ids: list[Id]
    sizes: np.ndarray  # (N, 2) the width and height that the boxes refer to
    images: np.ndarray  # (M,) each box's image, ascending
    boxes: np.ndarray  # (M, 4) x, y, width, height in pixels
    labels: np.ndarray  # (M,) indices into `class_names`
    crowd: np.ndarray  # (M,) regions that are neither trained on nor required
    areas: np.ndarray  # (M,)
    class_names: list[str]
    class_ids: list[Id]
    levels: Levels | None = None  # for images of more than 8 bits
    as_stored: bool = False  # the labelling tool ignored EXIF rotation
    outlines: OutlineColumn | None = None  # (M,) if any object was labelled with more than a box
    group_ids: np.ndarray | None = None  # (N,) equal for related images, once they are grouped
    # (N,) the names of the classes that each is labelled for, or None where that is any class
    labelled_for: np.ndarray | None = None
    background: np.ndarray | None = None  # (N,) true for the images of `DATASETS.BACKGROUND`
    set_aside: np.ndarray | None = None  # (N,) true for those that are trained on only at the end
    extras: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)  # as in `Objects`

    def __len__(self) -> int:
        return len(self.files)

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.searchsorted(self.images, np.arange(len(self) + 1))

    def file(self, index: int) -> str:
        return os.fsdecode(self.files[index])

    def size(self, index: int) -> Size:
        return int(self.sizes[index, 0]), int(self.sizes[index, 1])

    def image(self, index: int, size: Size | None = None) -> Image.Image:
        return read_image(self.file(index), size, self.size(index), self.levels, self.as_stored)

    def rows_of(self, index: int) -> slice:
        """Return where an image's boxes lie in the columns."""
        index = range(len(self))[index]
        return slice(*self._starts[index : index + 2])

    def __getitem__(self, index: int) -> Objects:
        """Return one image's objects, with its crowd regions."""
        rows = self.rows_of(index)
        boxes = from_xywh(self.boxes[rows])
        objects = Objects(boxes, self.labels[rows], None, self.class_names, self.crowd[rows])
        for field, shapes in self.extras.items():
            objects = objects.with_shapes(field, shapes[rows])
        if self.outlines is None:
            return objects
        return objects.with_outlines([self.outlines[row] for row in range(rows.start, rows.stop)])

    @property
    def is_outlined(self) -> np.ndarray:
        """Tell which boxes have an outline."""
        return self.outlines.is_drawn if self.outlines else np.zeros(len(self.labels), bool)

    def without_outlines(self) -> "BoxSet":
        return replace(self, outlines=None)

    def without_shapes(self) -> "BoxSet":
        """Return it with only the boxes."""
        return replace(self, outlines=None, extras={})

    def shapes(self, field: str) -> np.ndarray:
        """Return each box's shape of one of the `extras`, which is None where it has none."""
        return self.extras[field] if field in self.extras else np.full(len(self.labels), None)

    def with_shapes(self, field: str, shapes: Sequence[ObjectShape | None]) -> "BoxSet":
        if not any(shapes):
            return self
        return replace(self, extras={**self.extras, field: np.fromiter(shapes, object)})

    @property
    def is_background(self) -> np.ndarray:
        return np.zeros(len(self), bool) if self.background is None else self.background

    @property
    def is_set_aside(self) -> np.ndarray:
        return np.zeros(len(self), bool) if self.set_aside is None else self.set_aside

    def without_background(self) -> "BoxSet":
        return (
            self.subset(np.flatnonzero(~self.is_background)) if self.is_background.any() else self
        )

    def each_labelled_for(self) -> np.ndarray:
        return np.full(len(self), None) if self.labelled_for is None else self.labelled_for

    def unlabelled(self, index: int) -> np.ndarray:
        """Tell for each class whether an image may show objects of it that have no label."""
        names = None if self.labelled_for is None else self.labelled_for[index]
        if names is None:
            return np.zeros(len(self.class_names), bool)
        return np.array([name not in names for name in self.class_names], bool)

    @cached_property
    def is_partly_labelled(self) -> bool:
        kinds = set() if self.labelled_for is None else set(self.labelled_for) - {None}
        return any(not names.issuperset(self.class_names) for names in kinds)

    def objects_per_image(self) -> np.ndarray:
        return np.bincount(self.images[~self.crowd], minlength=len(self))

    def keep_boxes(self, rows: np.ndarray) -> "BoxSet":
        columns = ("images", "boxes", "labels", "crowd", "areas")
        kept = {name: getattr(self, name)[rows] for name in columns}
        kept["extras"] = {field: shapes[rows] for field, shapes in self.extras.items()}
        return replace(self, **kept, outlines=self.outlines and self.outlines.at(rows))

    def subset(self, indices: np.ndarray) -> "BoxSet":
        """Return the images at these `indices`, in that order."""
        position = np.full(len(self), -1)
        position[indices] = np.arange(len(indices))
        rows = np.flatnonzero(position[self.images] >= 0)
        kept = self.keep_boxes(rows[np.argsort(position[self.images[rows]], kind="stable")])
        return replace(
            kept,
            files=self.files[indices],
            image_ids=[self.image_ids[i] for i in indices],
            sizes=self.sizes[indices],
            images=position[kept.images],
            group_ids=groups_at(self.group_ids, indices),
            labelled_for=None if self.labelled_for is None else self.labelled_for[indices],
            background=None if self.background is None else self.background[indices],
            set_aside=None if self.set_aside is None else self.set_aside[indices],
        )

    def with_classes(self, names: Sequence[str], ids: Sequence[Id]) -> "BoxSet":
        """Relabel the set, by name, to these classes followed by any others it has. It keeps its
        own category ids; `ids` are for the classes it lacks."""
        merged = [*names, *(name for name in self.class_names if name not in set(names))]
        position = {name: index for index, name in enumerate(merged)}
        known = dict(zip(names, ids, strict=True))
        known |= dict(zip(self.class_names, self.class_ids, strict=True))
        relabel = np.array([position[name] for name in self.class_names], dtype=np.int64)
        return replace(
            self,
            labels=relabel[self.labels],
            class_names=merged,
            class_ids=[known[name] for name in merged],
        )

    def join(self, other: "BoxSet") -> "BoxSet":
        """Return both sets' images. Image and category ids are renumbered where they would
        collide."""
        other = other.with_classes(self.class_names, self.class_ids)
        class_ids = self.class_ids + other.class_ids[len(self.class_ids) :]
        other = replace(other, images=other.images + len(self))
        columns = ("files", "sizes", "images", "boxes", "labels", "crowd", "areas")
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(self, name), getattr(other, name)]) for name in columns
        }
        if self.outlines or other.outlines:
            both = [x.outlines or OutlineColumn.empty(len(x.labels)) for x in (self, other)]
            joined["outlines"] = OutlineColumn.joined(both)
        fields = {**self.extras, **other.extras}
        joined["extras"] = {x: np.append(self.shapes(x), other.shapes(x)) for x in fields}
        if self.labelled_for is not None or other.labelled_for is not None:
            joined["labelled_for"] = np.append(self.each_labelled_for(), other.each_labelled_for())
        if self.background is not None or other.background is not None:
            joined["background"] = np.append(self.is_background, other.is_background)
        return replace(
            self,
            **joined,
            image_ids=_distinct(self.image_ids + other.image_ids),
            class_names=other.class_names,
            class_ids=_distinct(class_ids),
            as_stored=self.as_stored or other.as_stored,
            set_aside=None,
            group_ids=joined_groups(self.group_ids, other.group_ids),
        )


def _distinct(ids: list[Id]) -> list[Id]:
    return ids if len(set(ids)) == len(ids) else list(range(1, len(ids) + 1))


def is_visible(boxes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Tell which (M, 4) x, y, width, height boxes cover part of their (M, 2) image; 0 is any
    size."""
    start, extent = boxes[:, :2], boxes[:, 2:]
    return ((extent > 0) & (start + extent > 0) & ((start < sizes) | (sizes == 0))).all(axis=1)
