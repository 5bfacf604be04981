"""The objects in one image."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from gal_det.structures import geometry
from gal_det.structures.arrays import Array, namespace
from gal_det.structures.geometry import Affine, Size
from gal_det.structures.outlines import Outline

UNUSED_CLASS = "N/A"  # the name of an output that stands for no class, as in COCO's DETR
_PER_OBJECT = ("boxes", "labels", "scores", "crowd", "outlines", "track_ids")
NO_TRACK = -1
Threshold = float | np.ndarray  # one for all classes, or one for each


class ObjectShape(Protocol):
    """What a per-object head gives for one object, such as its outline."""

    def moved(self, affine: Affine) -> Self: ...


@dataclass(frozen=True, eq=False)
class Objects:
    """Labelled or detected objects, with a row for each in every array.

    Indexing takes a number, a slice, a mask or a list of numbers, and always gives `Objects`:

        sure = objects[objects.scores > 0.8]
        for box, name in zip(sure.boxes, sure.names): ...
    """

    boxes: np.ndarray  # (n, 4) left, top, right and bottom, in pixels
    labels: np.ndarray  # (n,) indices into `class_names`
    scores: np.ndarray | None = None  # (n,) of detections, which come best first
    class_names: Sequence[str] = ()
    crowd: np.ndarray | None = None  # (n,) true for a region that is neither learned nor required
    outlines: np.ndarray | None = None  # (n,) an `Outline` each, or None for one with only a box
    image_size: Size | None = None  # where it is known, as it is of what a model has found
    track_ids: np.ndarray | None = None  # (n,) in a video: the same in every frame, or `NO_TRACK`
    # By field, the (n,) shapes of other heads than masks. Each also has a `record()` of its values,
    # and `strokes()`: the lines and the single points that draw it.
    extras: Mapping[str, np.ndarray] | None = None

    def __post_init__(self) -> None:
        for name in _PER_OBJECT:
            if (column := getattr(self, name)) is not None:
                object.__setattr__(self, name, np.asarray(column))
        if not self.boxes.size:
            object.__setattr__(self, "boxes", self.boxes.reshape(0, 4))
            object.__setattr__(self, "labels", self.labels.astype(np.int64))
        for name, column in self._columns().items():
            wanted = (self.labels.size, 4) if name == "boxes" else (self.labels.size,)
            if column.shape != wanted:
                raise ValueError(f"{name} must have the shape {wanted}, not {column.shape}")

    def _columns(self) -> dict[str, np.ndarray]:
        columns = {**{name: getattr(self, name) for name in _PER_OBJECT}, **(self.extras or {})}
        return {name: column for name, column in columns.items() if column is not None}

    def _with(self, **columns: np.ndarray) -> "Objects":
        own = {name: columns.pop(name) for name in _PER_OBJECT if name in columns}
        extras = {**(self.extras or {}), **columns}
        return replace(self, **own, extras=extras or None)  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, rows: int | slice | Sequence[int] | np.ndarray) -> "Objects":
        chosen = np.atleast_1d(np.arange(len(self))[rows])
        return self._with(**{name: column[chosen] for name, column in self._columns().items()})

    def __iter__(self) -> Iterator["Objects"]:
        return (self[row] for row in range(len(self)))

    @classmethod
    def joined(cls, parts: Sequence["Objects"]) -> "Objects":
        """Return the objects of one or more parts, which must have the same classes and arrays."""
        first = parts[0]
        for part in parts:
            has_same_classes = list(part.class_names) == list(first.class_names)
            if not has_same_classes or part._columns().keys() != first._columns().keys():
                raise ValueError("objects to be joined must have the same classes and arrays")
        each = [part._columns() for part in parts]
        return first._with(**{name: np.concatenate([x[name] for x in each]) for name in each[0]})

    @property
    def names(self) -> list[str]:
        """Return each object's class name."""
        return [self.class_names[label] for label in self.labels.tolist()]

    @property
    def confidence(self) -> np.ndarray:
        """Return the scores, or 1 for objects that have none."""
        return np.ones(len(self)) if self.scores is None else self.scores

    def reach(self, threshold: Threshold) -> np.ndarray:
        """Tell which score at least this."""
        return self.confidence >= (
            threshold[self.labels] if isinstance(threshold, np.ndarray) else threshold
        )

    def above(self, threshold: Threshold) -> "Objects":
        return self[self.reach(threshold)]

    def best_first(self) -> "Objects":
        return self[np.argsort(-self.confidence, kind="stable")]

    def to_supervision(self) -> Any:
        """Return them as `supervision.Detections`, with their masks and tracks if they have any."""
        try:
            supervision = import_module("supervision")
        except ImportError as error:
            raise ImportError("to_supervision needs: pip install supervision") from error
        return supervision.Detections(
            xyxy=self.boxes.astype(np.float32),
            mask=None if self.outlines is None else self.masks(),
            confidence=self.scores,
            class_id=self.labels,
            tracker_id=self.track_ids,
            data={"class_name": np.array(self.names, str)} if self.class_names else {},
        )

    def crowds(self) -> "Objects":
        return self[:0] if self.crowd is None else self[self.crowd]

    def without_crowds(self) -> "Objects":
        return self if self.crowd is None else self[~self.crowd]

    def moved(self, affine: Affine) -> "Objects":
        moved = replace(self, boxes=affine.of_boxes(self.boxes), image_size=None)
        for field, shapes in {"outlines": self.outlines, **(self.extras or {})}.items():
            if shapes is not None:
                moved = moved.with_shapes(field, [each and each.moved(affine) for each in shapes])
        return moved

    def with_shapes(
        self, field: str, shapes: Sequence[ObjectShape | None] | np.ndarray
    ) -> "Objects":
        return self._with(**{field: np.fromiter(shapes, object, len(shapes))})

    def shapes(self, field: str) -> np.ndarray:
        """Return each object's shape of one of the `extras`, which is None where it has none."""
        return (self.extras or {}).get(field, np.full(len(self), None))

    def having(self, field: str) -> "Objects":
        return self[np.array([each is not None for each in self.shapes(field)], bool)]

    def with_outlines(self, outlines: Sequence[Outline | None]) -> "Objects":
        return self.with_shapes("outlines", outlines)

    def each_outline(self) -> list[Outline | None]:
        """Return each object's outline, which is None where it has only a box."""
        return [None] * len(self) if self.outlines is None else self.outlines.tolist()

    def masks(self, size: Size | None = None) -> np.ndarray:
        """Return the outlines as (n, height, width) booleans, in an image of their own or this
        size. That takes a byte for each pixel and object; an outline's `cutout` takes far less."""
        size = size or self.image_size
        if size is None or self.outlines is None:
            raise ValueError("masks need objects with outlines, and their image's size")
        masks = np.zeros((len(self), size[1], size[0]), bool)
        for mask, outline in zip(masks, self.outlines, strict=True):
            if outline:
                cutout = outline.cutout(size)
                mask[cutout.window] = cutout.pixels
        return masks

    def resized(self, size: ArrayLike, new_size: ArrayLike) -> "Objects":
        """Return them as they lie once their image of `size` is resized."""
        return self.moved(Affine.resizing(size, new_size))

    def clipped(self, window: ArrayLike) -> "Objects":
        """Cut their boxes to a window's corners. Those outside it are left with no area. An outline
        stays whole, since the image that it is drawn on cuts it."""
        return self._with(boxes=geometry.clipped(self.boxes, window))


def is_valid(boxes: Array, scores: Array, labels: Array, class_names: Sequence[str]) -> Array:
    """Tell which of a detector's clipped boxes have an area, and are of a real class."""
    is_real = namespace(labels).asarray([name != UNUSED_CLASS for name in class_names])
    return is_real[labels] & geometry.has_area(boxes) & (scores >= 0)


def detections(
    outputs: Sequence[np.ndarray], size: ArrayLike, class_names: Sequence[str]
) -> list[Objects]:
    """Return each image's valid objects, from a detector's scores, labels and boxes for a batch.
    They are clipped to the images' `size`."""
    found = []
    for scores, labels, boxes in zip(*outputs, strict=True):
        objects = Objects(boxes, labels, scores, class_names).clipped(geometry.whole(size))
        found.append(objects[is_valid(objects.boxes, scores, labels, class_names)])
    return found
